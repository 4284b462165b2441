// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The change log: the ids of files, in the order of their changes. An entry is stale once the
//! index gives its file a later position.

use crate::base::codec::Decoder;
use crate::base::error::Result;
use crate::base::platform::{Disk, Vec};
use crate::model::ids::{Dot, FileId, WriterId};
use crate::physical::disk::shadow::Shadow;
use crate::physical::disk::spool::Spool;
use crate::physical::disk::store::{own_file, Store};
use core::ops::Range;

const FILE: &[u8] = b"log";
const ENTRY: u64 = 24;
/// Entries are read this many at a time.
pub(super) const CHUNK: u64 = 128;

/// A position, and the file that was logged there.
pub(crate) type LogEntry = (u64, FileId);

pub(super) struct Log(Spool);

pub(super) fn pack((position, FileId(dot)): LogEntry) -> [u8; ENTRY as usize] {
    let mut bytes = [0; ENTRY as usize];
    for (field, value) in bytes.chunks_exact_mut(8).zip([position, dot.writer.0, dot.counter]) {
        field.copy_from_slice(&value.to_le_bytes());
    }
    bytes
}

fn unpack(bytes: &[u8]) -> Result<LogEntry> {
    let mut input = Decoder::new(bytes);
    let (position, writer) = (input.fixed()?, WriterId(input.fixed()?));
    Ok((position, FileId(Dot { counter: input.fixed()?, writer })))
}

impl Log {
    pub(super) fn open(store: &Store) -> Result<Log> {
        Spool::open(&store.disk, &own_file(&store.disk, &store.private, FILE)?).map(Log)
    }

    /// Makes `fresh` the log's file, and returns the spool to go on in.
    pub(super) fn install(store: &Store, fresh: &mut Shadow) -> Result<Spool> {
        let spool = Spool::open(&store.disk, fresh.inode())?;
        fresh.install(&store.private, FILE).map(|()| spool)
    }

    pub(super) fn spool(&mut self) -> &mut Spool {
        &mut self.0
    }

    pub(super) fn len(&self) -> u64 {
        self.0.len() / ENTRY
    }

    /// How many entries are in its file.
    pub(super) fn flushed(&self) -> u64 {
        self.0.flushed() / ENTRY
    }

    pub(super) fn append(&mut self, entry: LogEntry) -> Result {
        self.0.append(&pack(entry))
    }

    pub(super) fn entry(&self, number: u64) -> Result<LogEntry> {
        let mut bytes = [0; ENTRY as usize];
        self.0.read(number * ENTRY, &mut bytes).and_then(|()| unpack(&bytes))
    }

    /// Up to a chunk of the entries with these numbers.
    pub(super) fn read(&self, numbers: Range<u64>) -> Result<Vec<LogEntry>> {
        let count = numbers.end.min(self.len()).saturating_sub(numbers.start).min(CHUNK);
        let (mut bytes, mut entries) = (Vec::new(), Vec::with_capacity(count as usize)?);
        bytes.resize((count * ENTRY) as usize, 0)?;
        self.0.read(numbers.start * ENTRY, &mut bytes)?;
        bytes.chunks(ENTRY as usize).try_for_each(|it| entries.push(unpack(it)?))?;
        Ok(entries)
    }

    /// The number of the first entry after `position`. Zeros that a crash left count as later.
    pub(super) fn after(&self, position: u64) -> Result<u64> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low + (high - low) / 2;
            if (1..=position).contains(&self.entry(middle)?.0) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }

    /// Cuts off whatever a crash left partly written after the entries up to `position`, and
    /// returns the last position that is left.
    pub(super) fn trim(&mut self, disk: &Disk, position: u64) -> Result<u64> {
        let mut end = self.after(position)?;
        let mut last = end.checked_sub(1).map_or(Ok(0), |it| self.entry(it).map(|it| it.0))?;
        while end < self.len() {
            match self.entry(end)?.0 {
                next if next > last && next < Dot::MAX_COUNTER / 2 => (last, end) = (next, end + 1),
                _ => break,
            }
        }
        self.0.truncate(disk, end * ENTRY).map(|()| last)
    }
}
