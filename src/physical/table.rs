// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A directory of flat, sparse files of 16-byte slots. Changes wait in memory, so that they can
//! be made on a full disk.

use super::walk::Listing;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Disk, DiskFile, DiskFileOps, DiskOps, Inode, InodeOps, Map, Vec};
use crate::base::posix::{Kind, NewFile};
use crate::base::text::Text;
use crate::model::ids::Dot;

const SLOT: usize = 16;
const PAGE: usize = 4096;
const OPEN_SHARDS: usize = 8;
/// Slots are read and cached this many at a time, since neighbours tend to be wanted together.
const LINE: usize = 32;
const LINES: usize = 64;

/// One that was never set is zero.
pub(super) type Bytes = [u8; SLOT];

/// A family of slots, and a slot's number in it.
pub(super) type Address = (u64, u64);

/// A family, and a file's number in it.
type Shard = (u64, u64);

pub(super) struct Table {
    /// How many bits of a slot's number lie within one file.
    bits: u32,
    unwritten: Map<(Shard, u64), Bytes>,
    /// What the files hold. Each line has one place here, by its offset.
    lines: Vec<Line>,
    shards: Shards,
}

#[derive(Clone, Copy)]
struct Line {
    start: Option<(Shard, u64)>,
    slots: [Bytes; LINE],
}

struct Shards {
    dir: Inode,
    /// Each with whether it is writable.
    open: Vec<(Shard, bool, DiskFile)>,
}

impl Shards {
    /// Only for `writing` is a file made, or opened in a way that a read-only disk would refuse.
    fn open(&mut self, disk: &Disk, shard: Shard, writing: bool) -> Result<&DiskFile> {
        let serves = |(open, writable, _): &(Shard, bool, DiskFile)| {
            *open == shard && (*writable || !writing)
        };
        if !self.open.iter().any(serves) {
            let name = Text::of(format_args!("{:016x}-{:x}", shard.0, shard.1)).whole()?;
            let inode = match disk.lookup(&self.dir, name.as_bytes()) {
                Err(Error::ENOENT) if writing => {
                    disk.create(&self.dir, name.as_bytes(), &NewFile::private(Kind::Regular))?
                }
                found => found?,
            };
            self.open.retain(|(open, ..)| *open != shard);
            self.open.truncate(OPEN_SHARDS - 1);
            self.open.insert(0, (shard, writing, disk.open(&inode, writing, None)?))?;
        }
        self.open.iter().find(|it| serves(it)).map(|(.., file)| file).ok_or(Error::EIO)
    }
}

impl Table {
    pub(super) fn new(dir: &Inode, bits: u32) -> Table {
        Table {
            bits,
            unwritten: Map::new(),
            lines: Vec::new(),
            shards: Shards { dir: dir.clone(), open: Vec::new() },
        }
    }

    fn locate(&self, (family, number): Address) -> (Shard, u64) {
        ((family, number >> self.bits), (number & ((1 << self.bits) - 1)) * SLOT as u64)
    }

    pub(super) fn get(&mut self, disk: &Disk, address: Address) -> Result<Bytes> {
        let (shard, offset) = self.locate(address);
        if let Some(bytes) = self.unwritten.get(&(shard, offset)) {
            return Ok(*bytes);
        }
        let (number, within) = (offset as usize / SLOT / LINE, offset as usize / SLOT % LINE);
        if self.lines.is_empty() {
            self.make_lines()?;
        }
        let line = self.lines.get_mut(number % LINES).ok_or(Error::EIO)?;
        let start = (number * LINE * SLOT) as u64;
        if line.start != Some((shard, start)) {
            line.start = None;
            let bytes = line.slots.as_flattened_mut();
            let file = self.shards.open(disk, shard, false).unless(Error::ENOENT)?;
            let length = file.map_or(Ok(0), |file| file.read_at(start, bytes))?;
            bytes.get_mut(length..).unwrap_or_default().fill(0);
            line.start = Some((shard, start));
        }
        line.slots.get(within).copied().ok_or(Error::EIO)
    }

    #[inline(never)]
    fn make_lines(&mut self) -> Result {
        self.lines.resize(LINES, Line { start: None, slots: [[0; SLOT]; LINE] })
    }

    /// Until the next flush, setting the same slot again cannot fail.
    pub(super) fn set(&mut self, address: Address, bytes: Bytes) -> Result {
        let place = self.locate(address);
        match self.unwritten.get_mut(&place) {
            Some(slot) => *slot = bytes,
            None => self.unwritten.insert(place, bytes)?,
        }
        Ok(())
    }

    pub(super) fn unwritten(&self) -> usize {
        self.unwritten.len()
    }

    /// Writes each changed page once.
    pub(super) fn flush(&mut self, disk: &Disk) -> Result {
        let page_of = |&(shard, offset): &(Shard, u64)| (shard, offset & !(PAGE as u64 - 1));
        if self.unwritten.is_empty() {
            return Ok(());
        }
        self.lines.iter_mut().for_each(|line| line.start = None);
        let mut page = Vec::new();
        let mut slots = self.unwritten.iter().peekable();
        while let Some((shard, start)) = slots.peek().map(|(address, _)| page_of(address)) {
            page.clear();
            page.resize(PAGE, 0)?;
            let file = self.shards.open(disk, shard, true)?;
            file.read_at(start, &mut page)?;
            while let Some((address, slot)) = slots.next_if(|(it, _)| page_of(it) == (shard, start))
            {
                let at = (address.1 - start) as usize;
                page.get_mut(at..at + SLOT).ok_or(Error::EIO)?.copy_from_slice(slot);
            }
            file.write_at(start, &page)?;
        }
        drop(slots);
        self.unwritten = Map::new();
        Ok(())
    }

    /// Visits every slot that is set in the files.
    pub(super) fn visit(
        &mut self,
        disk: &Disk,
        visit: &mut dyn FnMut(&mut Table, Address) -> Result,
    ) -> Result {
        let (mut listing, mut page) = (Listing::of(&self.shards.dir), Vec::new());
        self.lines = Vec::new();
        page.resize(PAGE, 0)?;
        while let Some(name) = listing.next(disk)? {
            let Some(Dot { writer, counter }) = Dot::parse(&name) else { continue };
            let inode = disk.lookup(&self.shards.dir, &name)?;
            let Some(first) =
                counter.checked_mul(1 << self.bits).filter(|_| inode.kind() == Kind::Regular)
            else {
                continue;
            };
            let file = disk.open(&inode, false, None)?;
            for start in (0..1u64 << self.bits).step_by(PAGE / SLOT) {
                let length = file.read_at(start * SLOT as u64, &mut page)?;
                let slots = page.get(..length).unwrap_or_default().chunks(SLOT).zip(start..);
                for (_, number) in slots.filter(|(slot, _)| slot.iter().any(|&byte| byte != 0)) {
                    visit(self, (writer.0, first | number))?;
                }
            }
        }
        Ok(())
    }

    /// Forgets what is in memory. The caller empties the directory.
    pub(super) fn reset(&mut self) {
        (self.unwritten, self.lines, self.shards.open) = (Map::new(), Vec::new(), Vec::new());
    }
}
