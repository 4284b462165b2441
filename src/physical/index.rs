// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds a file by its id: flat, sparse files of slots, for each writer and 2^20 of its counters.

use super::store::Store;
use super::table::{Bytes, Table};
use crate::base::codec::Decoder;
use crate::base::error::Result;
use crate::base::platform::Handle;
use crate::model::ids::FileId;

const SHARD_BITS: u32 = 20;
const DEAD: u64 = 1 << 63;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Location {
    Inode(Handle),
    /// The offset of its tombstone.
    Tombstone(u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot {
    /// Of the file's latest entry in the change log.
    pub(super) position: u64,
    pub(super) location: Location,
}

fn pack(slot: Option<Slot>) -> Bytes {
    let (position, location) = match slot {
        None => (0, 0),
        Some(Slot { position, location: Location::Tombstone(offset) }) => (position | DEAD, offset),
        Some(Slot { position, location: Location::Inode(handle) }) => {
            (position, (u64::from(handle.generation) << 32) | u64::from(handle.number))
        }
    };
    ((u128::from(location) << 64) | u128::from(position)).to_le_bytes()
}

fn unpack(bytes: &[u8]) -> Result<Option<Slot>> {
    let mut input = Decoder::new(bytes);
    let (position, location) = (input.fixed()?, input.fixed()?);
    let location = match position & DEAD {
        0 => {
            Location::Inode(Handle { number: location as u32, generation: (location >> 32) as u32 })
        }
        _ => Location::Tombstone(location),
    };
    Ok((position != 0).then_some(Slot { position: position & !DEAD, location }))
}

pub(super) struct Index(Table);

impl Index {
    pub(super) fn new(store: &Store) -> Index {
        Index(Table::new(&store.index, SHARD_BITS))
    }

    pub(super) fn get(&mut self, store: &Store, FileId(dot): FileId) -> Result<Option<Slot>> {
        unpack(&self.0.get(&store.disk, (dot.writer.0, dot.counter))?)
    }

    pub(super) fn set(&mut self, FileId(dot): FileId, slot: Option<Slot>) -> Result {
        self.0.set((dot.writer.0, dot.counter), pack(slot))
    }

    pub(super) fn unwritten(&self) -> usize {
        self.0.unwritten()
    }

    pub(super) fn flush(&mut self, store: &Store) -> Result {
        self.0.flush(&store.disk)
    }

    pub(super) fn clear(&mut self, store: &Store) -> Result {
        self.0.reset();
        store.empty(&store.index)
    }
}
