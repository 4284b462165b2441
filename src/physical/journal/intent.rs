// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The journal's records. Each is spelt out as a file name.

use crate::base::codec::{checksum, copy_of};
use crate::base::error::Result;
use crate::base::platform::{Handle, Vec};
use crate::base::posix::is_file_name;
use crate::base::text::{parse_hex, Text};
use crate::model::ids::{Dot, FileId, WriterId};

/// How many consecutive counters of one writer make a range of file ids.
pub(crate) const RANGE: u64 = 1024;
/// A longer entry does not fit in a record's name, and is recorded by its directory.
pub(super) const MAX_ENTRY: usize = 200;

/// Says where recovery must look.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Intent {
    /// A file may have been put under one name of a directory. It holds a hash of the name.
    Entry(Handle, u64),
    /// The same for any name.
    Directory(Handle),
    /// The file's mark, names or contents may have changed.
    File(FileId),
    /// The same for any file in the range that starts with this id.
    Files(FileId),
    /// A file in this directory may have been overwritten, with no trace but in its contents.
    OverwritesIn(FileId),
    /// The same for a file in the range that starts with this id.
    OverwritesOf(FileId),
    /// The table of inode numbers may be half written.
    Numbers,
}

pub(super) fn range_of(FileId(dot): FileId) -> FileId {
    FileId(Dot { counter: dot.counter - dot.counter % RANGE, ..dot })
}

impl Intent {
    /// The record's name. `entry` is the name that an [`Intent::Entry`] is about.
    pub(super) fn file_name(self, entry: &[u8]) -> Result<Vec<u8>> {
        let of_handle = |it: Handle| (it.number.into(), it.generation.into());
        let of_id = |FileId(dot): FileId| (dot.writer.0, dot.counter);
        let (word, (first, second)) = match self {
            Intent::Entry(dir, _) => ("entry", of_handle(dir)),
            Intent::Directory(dir) => ("directory", of_handle(dir)),
            Intent::File(id) => ("file", of_id(id)),
            Intent::Files(id) => ("files", of_id(id)),
            Intent::OverwritesIn(id) => ("overwrites_in", of_id(id)),
            Intent::OverwritesOf(id) => ("overwrites_of", of_id(id)),
            Intent::Numbers => ("numbers", (0, 0)),
        };
        let text = Text::of(format_args!("{word}-{first:x}-{second:x}-")).whole()?;
        let mut name = copy_of(text.as_bytes())?;
        if matches!(self, Intent::Entry(..)) {
            name.extend_from_slice(entry)?;
        }
        Ok(name)
    }

    /// The intent with this name, and the entry that it is about, if any.
    pub(super) fn parse(name: &[u8]) -> Option<(Intent, &[u8])> {
        let mut fields = name.splitn(4, |&byte| byte == b'-');
        let (word, first, second) =
            (fields.next()?, parse_hex(fields.next()?)?, parse_hex(fields.next()?)?);
        let entry = fields.next()?;
        let id = (second <= Dot::MAX_COUNTER)
            .then_some(FileId(Dot { writer: WriterId(first), counter: second }));
        let dir =
            || Some(Handle { number: first.try_into().ok()?, generation: second.try_into().ok()? });
        let intent = match word {
            b"entry" if is_file_name(entry) => Intent::Entry(dir()?, checksum(entry)),
            b"directory" => Intent::Directory(dir()?),
            b"file" => Intent::File(id?),
            b"files" => Intent::Files(id?),
            b"overwrites_in" => Intent::OverwritesIn(id?),
            b"overwrites_of" => Intent::OverwritesOf(id?),
            b"numbers" => Intent::Numbers,
            _ => return None,
        };
        Some((intent, entry))
    }
}
