// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds a file by its id: flat, sparse files of slots, for each writer and 2^20 of its counters.

use super::store::Store;
use crate::codec::Decoder;
use crate::error::{Error, Result, Unless};
use crate::platform::{DiskFile, DiskFileOps, DiskOps, Handle, Map, Vec};
use crate::replication::ids::{Dot, FileId, WriterId};
use crate::text::Text;

const SLOT: usize = 16;
const SHARD_BITS: u32 = 20;
const PAGE: usize = 4096;
const OPEN_SHARDS: usize = 8;
const DEAD: u64 = 1 << 63;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Location {
    Inode(Handle),
    /// The offset of its tombstone.
    Grave(u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot {
    /// Of the file's latest entry in the change log.
    pub(super) position: u64,
    pub(super) location: Location,
}

fn pack(slot: Option<Slot>) -> [u8; SLOT] {
    let (position, location) = match slot {
        None => (0, 0),
        Some(Slot { position, location: Location::Grave(offset) }) => (position | DEAD, offset),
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
        _ => Location::Grave(location),
    };
    Ok((position != 0).then_some(Slot { position: position & !DEAD, location }))
}

type Shard = (WriterId, u64);

fn address(FileId(Dot { counter, writer }): FileId) -> (Shard, u64) {
    ((writer, counter >> SHARD_BITS), (counter & ((1 << SHARD_BITS) - 1)) * SLOT as u64)
}

#[derive(Default)]
pub(super) struct Index {
    unwritten: Map<(Shard, u64), Option<Slot>>,
    shards: Shards,
}

#[derive(Default)]
struct Shards(Vec<(Shard, DiskFile)>);

impl Shards {
    fn open(&mut self, store: &Store, shard: Shard, create: bool) -> Result<&DiskFile> {
        if !self.0.iter().any(|(open, _)| *open == shard) {
            let name = Text::of(format_args!("{}-{:x}", shard.0, shard.1)).whole()?;
            let inode = match create {
                true => store.file(&store.index, name.as_bytes())?,
                false => store.disk.lookup(&store.index, name.as_bytes())?,
            };
            self.0.truncate(OPEN_SHARDS - 1);
            self.0.insert(0, (shard, store.disk.open(&inode, true, None)?))?;
        }
        self.0.iter().find(|(open, _)| *open == shard).map(|(_, file)| file).ok_or(Error::EIO)
    }
}

impl Index {
    pub(super) fn get(&mut self, store: &Store, id: FileId) -> Result<Option<Slot>> {
        let (shard, offset) = address(id);
        if let Some(slot) = self.unwritten.get(&(shard, offset)) {
            return Ok(*slot);
        }
        let mut bytes = [0; SLOT];
        if let Some(file) = self.shards.open(store, shard, false).unless(Error::ENOENT)? {
            file.read_at(offset, &mut bytes)?;
        }
        unpack(&bytes)
    }

    pub(super) fn set(&mut self, id: FileId, slot: Option<Slot>) -> Result {
        self.unwritten.insert(address(id), slot)
    }

    pub(super) fn unwritten(&self) -> usize {
        self.unwritten.len()
    }

    /// Writes each changed page once.
    pub(super) fn flush(&mut self, store: &Store) -> Result {
        let page_of = |&(shard, offset): &(Shard, u64)| (shard, offset & !(PAGE as u64 - 1));
        let mut page = Vec::new();
        let mut slots = self.unwritten.iter().peekable();
        while let Some((shard, start)) = slots.peek().map(|(address, _)| page_of(address)) {
            page.clear();
            page.resize(PAGE, 0)?;
            let file = self.shards.open(store, shard, true)?;
            file.read_at(start, &mut page)?;
            while let Some((address, slot)) = slots.next_if(|(it, _)| page_of(it) == (shard, start))
            {
                let at = (address.1 - start) as usize;
                page.get_mut(at..at + SLOT).ok_or(Error::EIO)?.copy_from_slice(&pack(*slot));
            }
            file.write_at(start, &page)?;
        }
        drop(slots);
        self.unwritten = Map::new();
        Ok(())
    }

    pub(super) fn clear(&mut self, store: &Store) -> Result {
        *self = Index::default();
        store.empty(&store.index)
    }
}
