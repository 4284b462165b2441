// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The key updates of TLS 1.3 (RFC 8446, 4.6.3 and 7.2), which kernel TLS leaves to a socket's
//! owner.

use crate::base::error::{Error, Result};
use crate::base::platform::{Mutex, Rank};
use crate::linux::c;
use crate::linux::ffi::{check, zeroed};

/// Half of what one AES-GCM key may safely protect, so that no frame carries a key past that.
pub(super) const MAX_RECORDS: u64 = 1 << 23;

const HANDSHAKE_RECORD: u8 = 22;
/// A KeyUpdate that asks for none in return, since each side counts its own records.
const KEY_UPDATE: [u8; 5] = [24, 0, 0, 1, 0];

// Each is an HkdfLabel with no context, and the number of HKDF's first and only block.
const NEXT_SECRET: &[u8] = b"\0\x20\x11tls13 traffic upd\0\x01";
const KEY: &[u8] = b"\0\x10\x09tls13 key\0\x01";
const NONCE: &[u8] = b"\0\x0c\x08tls13 iv\0\x01";

type Secret = [u8; 32];

fn expand(secret: &Secret, label: &[u8]) -> Secret {
    let mut block = [0; 32];
    // SAFETY: Each pointer comes with its length, and the output has the hash's size.
    unsafe {
        let (key, data) = (secret.as_ptr(), label.as_ptr());
        c::hmac_sha256_usingrawkey(key, secret.len(), data, label.len(), block.as_mut_ptr());
    }
    block
}

fn keys_of(secret: &Secret, info: c::tls_crypto_info) -> c::tls12_crypto_info_aes_gcm_128 {
    let mut keys = zeroed!(c::tls12_crypto_info_aes_gcm_128 { info: info });
    let nonce = keys.salt.iter_mut().chain(&mut keys.iv);
    nonce.zip(expand(secret, NONCE)).for_each(|(to, byte)| *to = byte);
    keys.key.iter_mut().zip(expand(secret, KEY)).for_each(|(to, byte)| *to = byte);
    keys
}

/// The control message that gives a record's type.
#[repr(C)]
struct RecordType {
    header: c::cmsghdr,
    value: u8,
}

/// Has `call` send or receive one record of `body`. Returns its length or error, and its type.
fn with_record_type(
    body: &mut [u8],
    value: u8,
    call: impl FnOnce(&mut c::msghdr, &mut c::kvec) -> i32,
) -> (i32, u8) {
    let header = c::cmsghdr {
        cmsg_len: size_of::<c::cmsghdr>() + 1,
        cmsg_level: c::SOL_TLS,
        cmsg_type: c::TLS_SET_RECORD_TYPE,
    };
    let (mut control, mut message) = (RecordType { header, value }, zeroed!(c::msghdr {}));
    // SAFETY: `control` outlives the message's use.
    unsafe { c::set_control(&mut message, (&raw mut control).cast(), size_of::<RecordType>()) };
    let mut vector = c::kvec { iov_base: body.as_mut_ptr().cast(), iov_len: body.len() };
    (call(&mut message, &mut vector), control.value)
}

/// The traffic secret of one direction of a socket.
pub(super) struct Keys {
    sending: bool,
    secret: Mutex<Secret>,
}

impl Keys {
    /// # Safety
    ///
    /// `socket` is alive and has kernel TLS in both directions, here and in each call below.
    pub(super) unsafe fn new(
        socket: *mut c::socket,
        sending: bool,
        secret: &Secret,
    ) -> Result<Keys> {
        // SAFETY: The caller's promise. Every cipher's keys lie in one union, which starts zeroed.
        let present = unsafe { &*c::tls_keys((*socket).sk, sending) };
        let derived = keys_of(secret, present.info);
        if (derived.key, derived.salt, derived.iv) != (present.key, present.salt, present.iv) {
            return Err(Error::EINVAL);
        }
        Ok(Keys { sending, secret: Mutex::new(*secret, Rank::Leaf)? })
    }

    /// Gives the socket the next key, whose records are counted from zero.
    pub(super) unsafe fn advance(&self, socket: *mut c::socket) -> Result {
        let mut secret = self.secret.lock();
        *secret = expand(&secret, NEXT_SECRET);
        // SAFETY: The caller's promise.
        let keys = keys_of(&secret, unsafe { (*c::tls_keys((*socket).sk, self.sending)).info });
        drop(secret);
        let (option, size) = (if self.sending { c::TLS_TX } else { c::TLS_RX }, size_of_val(&keys));
        // SAFETY: The caller's promise; `keys` is only read, during the call.
        check(unsafe {
            c::set_socket_option(socket, c::SOL_TLS, option, (&raw const keys).cast(), size as u32)
        })
    }
}

/// Tells the peer that the next record has the next key. Returns 1, or else as `sendmsg` does.
pub(super) unsafe fn send_update(socket: *mut c::socket) -> i32 {
    let (sent, _) = with_record_type(&mut { KEY_UPDATE }, HANDSHAKE_RECORD, |message, vector| {
        message.msg_flags = c::MSG_NOSIGNAL;
        // SAFETY: The caller's promise; the vector is only read, during the call.
        unsafe { c::kernel_sendmsg(socket, message, vector, 1, KEY_UPDATE.len()) }
    });
    // A new record has room for all of it.
    sent.min(1)
}

/// Takes the record that is not data, and returns whether it was a key update.
pub(super) unsafe fn receive_update(socket: *mut c::socket) -> bool {
    let mut body = [0; KEY_UPDATE.len()];
    let (length, kind) = with_record_type(&mut body, 0, |message, vector| {
        // SAFETY: The caller's promise; the vector is written only during the call.
        unsafe { c::kernel_recvmsg(socket, message, vector, 1, KEY_UPDATE.len(), 0) }
    });
    (length as usize, kind, body) == (KEY_UPDATE.len(), HANDSHAKE_RECORD, KEY_UPDATE)
}
