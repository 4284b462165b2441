// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A kernel-TLS socket, taken over from the daemon.
//!
//! The network's waits cannot be frozen. So only a connection's own threads, which the freezer
//! passes over and which touch no disk, may send or receive.

mod keys;

use crate::base::error::{Error, Result};
use crate::base::platform::SocketOps;
use crate::linux::c;
use crate::linux::ffi::{self, check, check_size, zeroed};
use core::sync::atomic::{AtomicBool, Ordering};
use keys::{Keys, MAX_RECORDS};

// Unless a user is waiting, only these timeouts detect a dead link: the first on a busy connection,
// and the keepalives on an idle one.
const UNACKNOWLEDGED_MS: i32 = 8000;
const KEEPALIVE_IDLE_SECONDS: i32 = 25;
const KEEPALIVE_INTERVAL_SECONDS: i32 = 2;
/// TCP counts its one timeout from the last packet received, so under the short one a connection
/// would end at the first unanswered keepalive. This leaves time for five.
const RESTING_MS: i32 = (KEEPALIVE_IDLE_SECONDS + 5 * KEEPALIVE_INTERVAL_SECONDS) * 1000;

/// A connected socket. `O_NONBLOCK` belongs to its file, and so has no effect here.
pub struct Socket {
    /// Kept alive by a counted reference to its file.
    socket: *mut c::socket,
    ended: AtomicBool,
    resting: AtomicBool,
    /// For sending and for receiving.
    keys: Option<[Keys; 2]>,
    records_per_key: u64,
}

// SAFETY: A socket does its own locking, and belongs to no thread.
unsafe impl Send for Socket {}
// SAFETY: As above.
unsafe impl Sync for Socket {}

impl Socket {
    fn set_tcp_option(&self, option: i32, value: i32) -> Result {
        let (size, value) = (size_of_val(&value) as u32, (&raw const value).cast());
        // SAFETY: The socket is alive, and the value is only read, during the call.
        check(unsafe { c::set_socket_option(self.socket, c::SOL_TCP, option, value, size) })
    }

    fn renew_sending_key_if_due(&self) -> Result {
        // SAFETY: The socket is alive and has TLS. Only this thread sends.
        unsafe {
            if c::tls_records_sent((*self.socket).sk) < self.records_per_key {
                return Ok(());
            }
            let [sending, _] = self.keys.as_ref().ok_or(Error::ENOTCONN)?;
            self.transfer(1, |_| keys::send_update(self.socket))?;
            sending.advance(self.socket)
        }
    }

    /// Reads a record that is not data, and returns whether the stream goes on under a new key.
    fn follow_key_update(&self) -> bool {
        let Some([_, receiving]) = &self.keys else { return false };
        // SAFETY: The socket is alive and has TLS.
        unsafe { keys::receive_update(self.socket) && receiving.advance(self.socket).is_ok() }
    }

    /// Calls `step` with the number of bytes moved so far, until all `length` have been.
    fn transfer(&self, length: usize, mut step: impl FnMut(usize) -> i32) -> Result {
        let mut done = 0;
        while done < length {
            if self.ended.load(Ordering::Relaxed) {
                return Err(Error::ENOTCONN);
            }
            match check_size(step(done) as isize) {
                Ok(moved @ 1..) => done += moved,
                // A timeout left on the socket, or a signal, which must not cut a frame short.
                // SAFETY: Both only concern the current task, which may sleep.
                Err(Error::EAGAIN | Error::EINTR) => unsafe {
                    if c::being_killed() {
                        self.shut_down();
                        return Err(Error::EINTR);
                    }
                    c::schedule_timeout_killable(1);
                },
                // The end, a reset, or a TLS alert.
                _ => self.shut_down(),
            }
        }
        Ok(())
    }
}

impl SocketOps for Socket {
    fn from_descriptor(descriptor: u32) -> Result<Self> {
        let descriptor = i32::try_from(descriptor).map_err(|_| Error::EBADF)?;
        let mut code = 0;
        // SAFETY: The lookup takes a reference to the socket's file. Once TLS is on a socket, it
        // stays, with its context.
        unsafe {
            let socket = c::sockfd_lookup(descriptor, &mut code);
            if socket.is_null() {
                let closed = ffi::error(code as isize) == Error::EBADF;
                return Err(if closed { Error::EBADF } else { Error::EINVAL });
            }
            let held = Socket {
                socket,
                ended: AtomicBool::new(false),
                resting: AtomicBool::new(true),
                keys: None,
                records_per_key: MAX_RECORDS,
            };
            let sk = (*socket).sk;
            if sk.is_null() || ffi::bytes(c::tcp_ulp_name(sk)) != b"tls" || !c::tls_is_duplex(sk) {
                return Err(Error::EINVAL);
            }
            held.set_tcp_option(c::TCP_KEEPIDLE, KEEPALIVE_IDLE_SECONDS)?;
            held.set_tcp_option(c::TCP_KEEPINTVL, KEEPALIVE_INTERVAL_SECONDS)?;
            Ok(held)
        }
    }

    fn renew_keys(&mut self, [sending, receiving]: [&[u8; 32]; 2], records: u64) -> Result {
        // SAFETY: The socket is alive and has TLS in both directions.
        let keys = |is_sending, secret| unsafe { Keys::new(self.socket, is_sending, secret) };
        self.keys = Some([keys(true, sending)?, keys(false, receiving)?]);
        self.records_per_key = records.clamp(1, MAX_RECORDS);
        Ok(())
    }

    fn rest(&self) {
        if !self.resting.swap(true, Ordering::Relaxed) {
            // Only a value out of range is refused.
            let _ = self.set_tcp_option(c::TCP_USER_TIMEOUT, RESTING_MS);
        }
    }

    fn send(&self, parts: &[&[u8]], more: bool) -> Result {
        if self.resting.swap(false, Ordering::Relaxed) {
            self.set_tcp_option(c::TCP_USER_TIMEOUT, UNACKNOWLEDGED_MS)?;
        }
        self.renew_sending_key_if_due()?;
        let last = parts.iter().rposition(|part| !part.is_empty()).filter(|_| !more);
        for (index, part) in parts.iter().enumerate() {
            let more = if Some(index) == last { 0 } else { c::MSG_MORE };
            self.transfer(part.len(), |done| {
                let rest = part.get(done..).unwrap_or_default();
                let mut message = zeroed!(c::msghdr { msg_flags: c::MSG_NOSIGNAL | more });
                let mut vector =
                    c::kvec { iov_base: rest.as_ptr().cast_mut().cast(), iov_len: rest.len() };
                // SAFETY: The socket is alive, and `rest` is only read, during the call.
                unsafe { c::kernel_sendmsg(self.socket, &mut message, &mut vector, 1, rest.len()) }
            })?;
        }
        Ok(())
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        self.transfer(buffer.len(), |done| loop {
            let rest = buffer.get_mut(done..).unwrap_or_default();
            let (mut message, flags) = (zeroed!(c::msghdr {}), c::MSG_WAITALL as i32);
            let mut vector = c::kvec { iov_base: rest.as_mut_ptr().cast(), iov_len: rest.len() };
            // SAFETY: The socket is alive, and `rest` is written only during the call.
            let received = unsafe {
                c::kernel_recvmsg(self.socket, &mut message, &mut vector, 1, rest.len(), flags)
            };
            // A record that is not data fails a read that has no room for its type, and stays.
            if received != -c::EIO || !self.follow_key_update() {
                return received;
            }
        })
    }

    fn shut_down(&self) {
        if !self.ended.swap(true, Ordering::Relaxed) {
            // SAFETY: The socket is alive.
            unsafe { c::kernel_sock_shutdown(self.socket, c::SHUT_RDWR) };
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { c::fput((*self.socket).file) };
    }
}
