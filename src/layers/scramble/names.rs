// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A name is stored as `~` followed by the name with its letters rotated by 13.

use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;
use crate::base::posix::{is_file_name, NAME_MAX};

const PREFIX: u8 = b'~';

/// It is its own inverse.
fn rotate(text: &mut [u8]) {
    for byte in text {
        match byte.to_ascii_lowercase() {
            b'a'..=b'm' => *byte += 13,
            b'n'..=b'z' => *byte -= 13,
            _ => {}
        }
    }
}

pub(super) fn rotated(text: &[u8]) -> Result<Vec<u8>> {
    let mut copy = copy_of(text)?;
    rotate(&mut copy);
    Ok(copy)
}

pub(super) fn encode(name: &[u8]) -> Result<Vec<u8>> {
    if name.len() >= NAME_MAX {
        return Err(Error::ENAMETOOLONG);
    }
    let mut stored = rotated(name)?;
    stored.insert(0, PREFIX).map(|()| stored)
}

/// `None` if this layer cannot have made the name. A peer or a lower mount can store any.
pub(super) fn decode_into<'a>(stored: &'a [u8], buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    if matches!(stored, b"." | b"..") {
        return Some(stored);
    }
    let rest = stored.strip_prefix(&[PREFIX]).filter(|rest| is_file_name(rest))?;
    let name = buffer.get_mut(..rest.len())?;
    name.copy_from_slice(rest);
    rotate(name);
    Some(name)
}

pub(super) fn decode(stored: &[u8]) -> Result<Vec<u8>> {
    copy_of(decode_into(stored, &mut copy_of(stored)?).ok_or(Error::ENOENT)?)
}
