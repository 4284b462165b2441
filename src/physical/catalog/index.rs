// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds a file by its id: flat, sparse files of slots, for each writer and 2^20 of its counters.

use crate::base::codec::Decoder;
use crate::base::error::Result;
use crate::base::platform::Handle;
use crate::model::ids::FileId;
use crate::physical::disk::store::Store;
use crate::physical::disk::table::{Bytes, Table};

const SHARD_BITS: u32 = 20;
const DEAD: u64 = 1 << 63;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Location {
    Inode(Handle),
    /// The offset of its tombstone.
    Tombstone(u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slot {
    /// The position of the file's latest entry in the change log.
    pub(crate) position: u64,
    pub(crate) location: Location,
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

pub(crate) struct Index(Table);

impl Index {
    pub(crate) fn new(store: &Store) -> Index {
        Index(Table::new(&store.index, SHARD_BITS))
    }

    pub(crate) fn get(&mut self, store: &Store, FileId(dot): FileId) -> Result<Option<Slot>> {
        unpack(&self.0.get(&store.disk, (dot.writer.0, dot.counter))?)
    }

    pub(crate) fn set(&mut self, FileId(dot): FileId, slot: Option<Slot>) -> Result {
        self.0.set((dot.writer.0, dot.counter), pack(slot))
    }

    pub(crate) fn table(&mut self) -> &mut Table {
        &mut self.0
    }
}
