// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The inode numbers that users see, which stay with a file when a new version takes its place.
//!
//! They are ext4's own numbers, permuted: the old inode and the new one trade theirs. So no two
//! files share one, all fit in 32 bits, and nothing needs to be undone when an inode is freed.

use super::store::Store;
use super::table::{Batch, Bytes, Table};
use crate::base::error::{Error, Result};
use crate::base::listing::Listing;
use crate::base::platform::{Disk, DiskOps, Guard, Handle, Inode, InodeOps, Mutex, Rank, Vec};
use crate::base::posix::{Entry, EntrySink};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

const SHARD_BITS: u32 = 16;
const LISTED_AT_ONCE: usize = 1024;

/// What is known of one number.
#[derive(Clone, Copy)]
struct Row {
    /// The number that users see for the ext4 inode with this number.
    shown: u32,
    /// The ext4 inode that users see under this number.
    holder: u32,
    /// While the inode has the first generation, it shows the second.
    generations: (u32, u32),
}

struct Permutation<'a> {
    table: &'a mut Table,
    disk: &'a Disk,
}

impl Permutation<'_> {
    /// Both numbers are stored XORed with the row's own, so that a hole is the identity.
    fn row(&mut self, number: u32) -> Result<Row> {
        let all = u128::from_le_bytes(self.table.get(self.disk, (0, number.into()))?);
        let [shown, holder, real, alias] = [0, 32, 64, 96].map(|shift| (all >> shift) as u32);
        Ok(Row { shown: shown ^ number, holder: holder ^ number, generations: (real, alias) })
    }

    fn change(&mut self, number: u32, change: impl FnOnce(&mut Row)) -> Result {
        let mut row = self.row(number)?;
        change(&mut row);
        let words = [row.generations.1, row.generations.0, row.holder ^ number, row.shown ^ number];
        let bytes: Bytes =
            words.iter().fold(0, |all, &word| (all << 32) | u128::from(word)).to_le_bytes();
        self.table.set((0, number.into()), bytes)
    }

    fn shown(&mut self, real: Handle) -> Result<Handle> {
        let Row { shown, generations, .. } = self.row(real.number)?;
        let generation =
            if generations.0 == real.generation { generations.1 } else { real.generation };
        Ok(Handle { number: shown, generation })
    }

    fn assign(&mut self, real: Handle, shown: Handle) -> Result {
        let generations = (real.generation, shown.generation);
        self.change(real.number, |row| (row.shown, row.generations) = (shown.number, generations))?;
        self.change(shown.number, |row| row.holder = real.number)
    }
}

pub(crate) struct Numbers {
    table: Mutex<Table>,
    /// Until some file has had a second inode, nothing is looked up.
    used: AtomicBool,
}

/// Two inodes that are about to trade numbers. No number can be looked up meanwhile.
pub(crate) struct NumberSwap<'a> {
    table: Guard<'a, Table>,
    disk: &'a Disk,
    pairs: [(Handle, Handle); 2],
}

impl NumberSwap<'_> {
    /// Swaps the numbers. It does no I/O and needs no memory.
    pub(crate) fn conclude(&mut self) -> Result {
        let mut permutation = Permutation { table: &mut self.table, disk: self.disk };
        self.pairs.iter().try_for_each(|&(real, shown)| permutation.assign(real, shown))
    }
}

impl Numbers {
    pub(crate) fn open(store: &Store) -> Result<Numbers> {
        Ok(Numbers {
            table: Mutex::new(Table::new(&store.numbers, SHARD_BITS), Rank::Numbers)?,
            used: AtomicBool::new(Listing::of(&store.numbers).next(&store.disk)?.is_some()),
        })
    }

    pub(crate) fn shown(&self, disk: &Disk, inode: &Inode) -> Result<Handle> {
        match self.used.load(SeqCst) {
            true => Permutation { table: &mut self.table.lock(), disk }.shown(inode.handle()),
            false => Ok(inode.handle()),
        }
    }

    /// The inode of the disk that shows this handle, in the store or not; or `ESTALE`.
    pub(crate) fn find(&self, disk: &Disk, shown: Handle) -> Result<Inode> {
        let mut table = self.table.lock();
        let mut permutation = Permutation { table: &mut table, disk };
        let number = permutation.row(shown.number)?.holder;
        let (real, alias) = permutation.row(number)?.generations;
        let real = Handle {
            number,
            generation: if alias == shown.generation { real } else { shown.generation },
        };
        if permutation.shown(real)? != shown {
            return Err(Error::ESTALE);
        }
        disk.find(real)
    }

    #[inline(never)]
    pub(crate) fn begin_swap<'a>(
        &'a self,
        disk: &'a Disk,
        inodes: [&Inode; 2],
    ) -> Result<NumberSwap<'a>> {
        let (mut table, [a, b]) = (self.table.lock(), inodes.map(InodeOps::handle));
        self.used.store(true, SeqCst);
        let mut permutation = Permutation { table: &mut table, disk };
        let pairs = [(a, permutation.shown(b)?), (b, permutation.shown(a)?)];
        for number in pairs.iter().flat_map(|(real, shown)| [real.number, shown.number]) {
            permutation.change(number, |_| ())?;
        }
        Ok(NumberSwap { table, disk, pairs })
    }

    pub(crate) fn unwritten(&self) -> usize {
        self.table.lock().unwritten()
    }

    /// `None` if there is nothing to write.
    pub(crate) fn begin_batch(&self) -> Result<Option<Batch>> {
        let mut table = self.table.lock();
        table.is_dirty().then(|| table.begin_batch()).transpose()
    }

    pub(crate) fn write_batch(&self, disk: &Disk, batch: &Batch) -> Result {
        batch.write(disk).map(|()| self.table.lock().end_batch())
    }

    /// Counts the inodes that a crash or damage has left without a number of their own. With
    /// `repair`, it gives them the numbers that are left without an inode.
    #[inline(never)]
    pub(crate) fn review(&self, disk: &Disk, repair: bool) -> Result<usize> {
        let (mut table, mut inodes, mut numbers) = (self.table.lock(), Vec::new(), Vec::new());
        table.visit(disk, &mut |table, (family, number)| {
            let (0, Ok(number)) = (family, u32::try_from(number)) else { return Ok(()) };
            let mut permutation = Permutation { table, disk };
            let Row { shown, holder, .. } = permutation.row(number)?;
            if permutation.row(shown)?.holder != number {
                inodes.push(number)?;
            }
            if permutation.row(holder)?.shown != number {
                numbers.push(number)?;
            }
            Ok(())
        })?;
        let (mut permutation, handle) =
            (Permutation { table: &mut table, disk }, |&number| Handle { number, generation: 0 });
        for (real, shown) in inodes.iter().zip(numbers.iter()).filter(|_| repair) {
            permutation.assign(handle(real), handle(shown))?;
        }
        Ok(inodes.len())
    }

    /// As [`DiskOps::read_dir`], with the numbers that users see. It may stop short of the end.
    pub(crate) fn read_dir(
        &self,
        disk: &Disk,
        dir: &Inode,
        position: u64,
        sink: EntrySink<'_>,
    ) -> Result<u64> {
        if !self.used.load(SeqCst) {
            return disk.read_dir(dir, position, sink);
        }
        let (mut entries, mut names, mut outcome) = (Vec::new(), Vec::new(), Ok(()));
        let end = disk.read_dir(dir, position, &mut |entry| {
            if entries.len() >= LISTED_AT_ONCE {
                return false;
            }
            let span = names.len()..names.len() + entry.name.len();
            outcome = names
                .extend_from_slice(entry.name)
                .and_then(|()| entries.push((span, Entry { name: b"", ..entry })));
            outcome.is_ok()
        })?;
        outcome?;
        let mut table = self.table.lock();
        let mut permutation = Permutation { table: &mut table, disk };
        for (_, entry) in entries.iter_mut() {
            entry.number = permutation.row(entry.number as u32)?.shown.into();
        }
        drop(table);
        let refused = entries.iter().find(|(span, entry)| {
            !sink(Entry { name: names.get(span.clone()).unwrap_or_default(), ..*entry })
        });
        Ok(refused.map_or(end, |(_, entry)| entry.position))
    }
}
