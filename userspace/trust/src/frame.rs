// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Messages between programs: a length of four bytes, and that much JSON.

use std::io::{Read, Write};

use anyhow::{ensure, Context, Result};
use serde::de::DeserializeOwned;
use serde::Serialize;

pub const LARGEST: usize = 32 << 10;

pub fn write(to: &mut impl Write, message: &impl Serialize) -> Result<()> {
    let body = serde_json::to_vec(message)?;
    ensure!(body.len() <= LARGEST, "a message is too long to send");
    let length = u32::try_from(body.len())?.to_be_bytes();
    Ok(to.write_all(&[&length, &body[..]].concat())?)
}

pub fn read<T: DeserializeOwned>(from: &mut impl Read) -> Result<T> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let length = usize::try_from(u32::from_be_bytes(length))?;
    ensure!(length <= LARGEST, "its message is too long");
    let mut body = vec![0; length];
    from.read_exact(&mut body)?;
    // The parser's complaint would quote the sender's text at any length.
    let message = serde_json::from_slice(&body).ok();
    message.context("its message makes no sense; install the same release on both hosts")
}

#[cfg(test)]
mod tests {
    use ficus_common::name::Name;

    use super::*;

    #[test]
    fn a_message_is_read_to_its_end_and_no_further() {
        let mut bytes = Vec::new();
        write(&mut bytes, &"beta").unwrap();
        bytes.extend(b"rest");
        let mut unread = &bytes[..];
        assert_eq!(read::<Name>(&mut unread).unwrap().as_str(), "beta");
        assert_eq!(unread, b"rest");
    }

    #[test]
    fn overlong_and_invalid_messages_are_refused() {
        let complaint = |mut bytes: &[u8]| read::<Name>(&mut bytes).unwrap_err().to_string();
        assert!(complaint(b"\xff\xff\xff\xff").contains("too long"));
        assert!(complaint(b"\0\0\0\x05\"a b\"").contains("no sense"));
    }
}
