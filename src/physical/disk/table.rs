// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A directory of flat, sparse files of 16-byte slots. Changes wait in memory, so that they can
//! be made on a full disk.

use super::store::own_file;
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{
    share, Arc, Disk, DiskFile, DiskFileOps, DiskOps, Inode, InodeOps, Map, Once, Vec,
};
use crate::base::posix::Kind;
use crate::base::text::Text;
use crate::model::ids::Dot;
use core::mem::take;

const SLOT: usize = 16;
const PAGE: usize = 4096;
const OPEN_SHARDS: usize = 8;
/// Slots are read and cached this many at a time, since neighbours tend to be wanted together.
const LINE: usize = 32;
const LINES: usize = 64;

/// A slot's value. One that was never set is zero.
pub(crate) type Bytes = [u8; SLOT];

/// A family of slots, and a slot's number in it.
pub(crate) type Address = (u64, u64);

/// A family, and a file's number in it.
type Shard = (u64, u64);

/// By shard and offset.
type Slots = Map<(Shard, u64), Bytes>;

/// Changes that are taken from a table at one moment, and written later without its owner's lock.
pub(crate) struct Batch {
    slots: Arc<Once<Slots>>,
    dir: Inode,
}

pub(crate) struct Table {
    /// How many bits of a slot's number lie within one file.
    bits: u32,
    unwritten: Slots,
    /// The changes that a [`Batch`] is writing, or has failed to.
    writing: Option<Arc<Once<Slots>>>,
    /// A cache of the files. Each line has one place in it, chosen by its offset.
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
    open: Vec<(Shard, DiskFile)>,
}

fn shard_name((family, number): Shard) -> Result<Text> {
    Text::of(format_args!("{family:016x}-{number:x}")).whole()
}

impl Shards {
    /// Opens it for reading.
    fn open(&mut self, disk: &Disk, shard: Shard) -> Result<&DiskFile> {
        if self.open.iter().all(|it| it.0 != shard) {
            let inode = disk.lookup(&self.dir, shard_name(shard)?.as_bytes())?;
            let file = disk.open(&inode, false, None)?;
            self.open.truncate(OPEN_SHARDS - 1);
            self.open.insert(0, (shard, file))?;
        }
        self.open.iter().find(|it| it.0 == shard).map(|(_, file)| file).ok_or(Error::EIO)
    }
}

impl Table {
    pub(crate) fn new(dir: &Inode, bits: u32) -> Table {
        Table {
            bits,
            unwritten: Map::new(),
            writing: None,
            lines: Vec::new(),
            shards: Shards { dir: dir.clone(), open: Vec::new() },
        }
    }

    fn locate(&self, (family, number): Address) -> (Shard, u64) {
        ((family, number >> self.bits), (number & ((1 << self.bits) - 1)) * SLOT as u64)
    }

    pub(crate) fn get(&mut self, disk: &Disk, address: Address) -> Result<Bytes> {
        let (shard, offset) = self.locate(address);
        let writing = || Once::as_ref(self.writing.as_ref()?)?.get(&(shard, offset));
        if let Some(bytes) = self.unwritten.get(&(shard, offset)).or_else(writing) {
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
            let file = self.shards.open(disk, shard).unless(Error::ENOENT)?;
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

    /// Until the next batch, setting the same slot again cannot fail.
    pub(crate) fn set(&mut self, address: Address, bytes: Bytes) -> Result {
        let place = self.locate(address);
        match self.unwritten.get_mut(&place) {
            Some(slot) => *slot = bytes,
            None => self.unwritten.insert(place, bytes)?,
        }
        Ok(())
    }

    pub(crate) fn unwritten(&self) -> usize {
        self.unwritten.len()
    }

    /// Whether a batch would have anything to write.
    pub(crate) fn is_dirty(&self) -> bool {
        !self.unwritten.is_empty() || self.writing.is_some()
    }

    /// Takes the changes so far. Only one batch may be under way.
    pub(crate) fn begin_batch(&mut self) -> Result<Batch> {
        for (place, bytes) in
            self.writing.iter().flat_map(|failed| Once::as_ref(failed)).flat_map(Map::iter)
        {
            if self.unwritten.get(place).is_none() {
                self.unwritten.insert(*place, *bytes)?;
            }
        }
        // The memory is got first, since failing must not lose the changes.
        let slots = share(Once::new())?;
        slots.populate(take(&mut self.unwritten));
        self.writing = Some(slots.clone());
        Ok(Batch { slots, dir: self.shards.dir.clone() })
    }

    /// Says that the batch has been written.
    pub(crate) fn end_batch(&mut self) {
        self.lines.iter_mut().for_each(|line| line.start = None);
        self.writing = None;
    }

    /// Visits every slot that is set in the files.
    pub(crate) fn visit(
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
    pub(crate) fn reset(&mut self) {
        (self.unwritten, self.lines, self.shards.open) = (Map::new(), Vec::new(), Vec::new());
        self.writing = None;
    }
}

impl Batch {
    /// Writes each changed page once, and waits until all are on the device.
    #[inline(never)]
    pub(crate) fn write(&self, disk: &Disk) -> Result {
        let page_of = |&(shard, offset): &(Shard, u64)| (shard, offset & !(PAGE as u64 - 1));
        let mut slots = Once::as_ref(&self.slots).into_iter().flat_map(Map::iter).peekable();
        let (mut page, mut written) = (Vec::new(), Vec::new());
        while let Some((shard, _)) = slots.peek().map(|(place, _)| page_of(place)) {
            let inode = own_file(disk, &self.dir, shard_name(shard)?.as_bytes())?;
            let file = disk.open(&inode, true, None)?;
            while let Some(next) = slots.peek().map(|it| page_of(it.0)).filter(|it| it.0 == shard) {
                page.clear();
                page.resize(PAGE, 0)?;
                file.read_at(next.1, &mut page)?;
                while let Some((place, slot)) = slots.next_if(|(it, _)| page_of(it) == next) {
                    let at = (place.1 - next.1) as usize;
                    page.get_mut(at..at + SLOT).ok_or(Error::EIO)?.copy_from_slice(slot);
                }
                file.write_at(next.1, &page)?;
            }
            written.push(inode)?;
        }
        disk.start_writeback(&written);
        written.iter().try_for_each(|inode| disk.finish_writeback(inode))
    }
}
