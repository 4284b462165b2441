// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A kernel-TLS socket, taken over from the daemon.

use crate::error::{Error, Result};
use crate::linux::c;
use crate::linux::ffi::{self, check_size, zeroed};
use crate::platform::SocketOps;
use core::sync::atomic::{AtomicBool, Ordering};

/// A connected socket. `O_NONBLOCK` belongs to its file, and so has no effect here.
pub struct Socket {
    /// Kept alive by a counted reference to its file.
    socket: *mut c::socket,
    ended: AtomicBool,
}

// SAFETY: A socket does its own locking, and belongs to no thread.
unsafe impl Send for Socket {}
// SAFETY: As above.
unsafe impl Sync for Socket {}

impl Socket {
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
                // The end, a reset, or a TLS record other than data, such as an alert.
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
            let held = Socket { socket, ended: AtomicBool::new(false) };
            let sk = (*socket).sk;
            if sk.is_null() || ffi::bytes(c::tcp_ulp_name(sk)) != b"tls" || !c::tls_is_duplex(sk) {
                return Err(Error::EINVAL);
            }
            Ok(held)
        }
    }

    fn send(&self, parts: &[&[u8]], more: bool) -> Result {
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
        self.transfer(buffer.len(), |done| {
            let rest = buffer.get_mut(done..).unwrap_or_default();
            let (mut message, flags) = (zeroed!(c::msghdr {}), c::MSG_WAITALL as i32);
            let mut vector = c::kvec { iov_base: rest.as_mut_ptr().cast(), iov_len: rest.len() };
            // SAFETY: The socket is alive, and `rest` is written only during the call.
            unsafe {
                c::kernel_recvmsg(self.socket, &mut message, &mut vector, 1, rest.len(), flags)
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
