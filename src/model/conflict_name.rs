// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The name under which a version sits beside the plain one: `STEM.ficus-conflict-HOST-ID.EXT`.

use super::ids::{FileId, Label};
use crate::base::codec::{checksum, copy_of, encode};
use crate::base::error::Result;
use crate::base::platform::Vec;
use crate::base::posix::NAME_MAX;
use crate::base::text::Text;

const MAX_EXTENSION: usize = 32;

/// A conflict copy's name, the same on every replica. Each `attempt` gives another, in case a
/// user's file has the name.
pub fn conflict_name(
    original: &[u8],
    host: Option<Label>,
    id: FileId,
    attempt: u32,
) -> Result<Vec<u8>> {
    let hash = checksum(&encode(&id)?);
    let tag = ((hash >> 32) as u32 ^ hash as u32).wrapping_add(attempt);
    let infix = match host {
        Some(host) => Text::of(format_args!(".ficus-conflict-{host}-{tag:08x}")),
        None => Text::of(format_args!(".ficus-conflict-{tag:08x}")),
    }
    .whole()?;
    let dot = original.iter().rposition(|&byte| byte == b'.');
    let dot = dot.filter(|&dot| dot > 0 && original.len() - dot <= MAX_EXTENSION);
    let (stem, extension) = original.split_at(dot.unwrap_or(original.len()));

    let mut name = copy_of(shorten(stem, NAME_MAX - infix.as_bytes().len() - extension.len()))?;
    name.extend_from_slice(infix.as_bytes())?;
    name.extend_from_slice(extension)?;
    Ok(name)
}

/// Cuts to at most `room` bytes, and not in the middle of a UTF-8 character.
fn shorten(text: &[u8], room: usize) -> &[u8] {
    let starts_character = |&end: &usize| text.get(end).is_none_or(|byte| byte & 0xc0 != 0x80);
    let end = (room.saturating_sub(3)..=room).rev().find(starts_character).unwrap_or(room);
    text.get(..end).unwrap_or(text)
}
