// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Records which parts of a file are written, with no lock and no allocation.
//!
//! Each doubling of the offset, an *octave*, has as many chunks as the first, so a chunk is 4 KiB
//! or about 1/32,768 of its offset. A write beyond the bitmap counts up to the file's end.

use super::deltas::MIN_SIZE;
use crate::base::error::Result;
use crate::base::platform::{boxed, Box, Once, Vec};
use crate::model::ranges::Ranges;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

const CHUNK_BITS: u32 = 15;
const FIRST_SHIFT: u32 = 12;
/// Enough for ext4's largest file.
const OCTAVES: usize = 18;
/// Each chunk has a bit for each [`Consumer`].
const CHUNKS_PER_WORD: u64 = 32;
const FIRST_READERS_BITS: u64 = 0x5555_5555_5555_5555;

/// The readers of the bitmap. Each is told of every write once.
#[derive(Clone, Copy)]
pub(crate) enum Consumer {
    Publisher,
    Mirror,
}

pub(crate) struct Written {
    tails: [AtomicU64; 2],
    octaves: Once<Box<[Once<Vec<AtomicU64>>; OCTAVES]>>,
}

fn octave_of(offset: u64) -> usize {
    (offset >> (FIRST_SHIFT + CHUNK_BITS)).checked_ilog2().map_or(0, |log| log as usize + 1)
}

/// An octave's first offset, and the logarithm of its chunks' size.
fn geometry(octave: usize) -> (u64, u32) {
    let shift = FIRST_SHIFT + octave.saturating_sub(1) as u32;
    (u64::from(octave > 0) << (shift + CHUNK_BITS), shift)
}

impl Written {
    pub(crate) fn new() -> Written {
        Written { tails: [u64::MAX; 2].map(AtomicU64::new), octaves: Once::new() }
    }

    fn bits(&self, octave: usize) -> Option<&Vec<AtomicU64>> {
        self.octaves.as_ref()?.get(octave)?.as_ref()
    }

    /// Makes bits for a file of this size, and for it to grow.
    #[inline(never)]
    pub(crate) fn cover(&self, size: u64) -> Result {
        if size >= MIN_SIZE && self.octaves.as_ref().is_none() {
            self.octaves.populate(boxed(core::array::from_fn(|_| Once::new()))?);
        }
        let needed = self.octaves.as_ref().into_iter().flat_map(|all| all.iter());
        for octave in needed.take(octave_of(size.saturating_mul(2)) + 1) {
            if octave.as_ref().is_none() {
                let words = (1 << CHUNK_BITS) / CHUNKS_PER_WORD as usize;
                let mut bits = Vec::with_capacity(words)?;
                (0..words).try_for_each(|_| bits.push(AtomicU64::new(0)))?;
                octave.populate(bits);
            }
        }
        Ok(())
    }

    /// Records a write. An `end` of `u64::MAX` means the end of the file.
    #[inline]
    pub(crate) fn note(&self, mut start: u64, end: u64) {
        while start < end {
            let octave = octave_of(start);
            let Some(bits) = self.bits(octave).filter(|_| end != u64::MAX) else {
                for tail in self.tails.iter().filter(|tail| start < tail.load(SeqCst)) {
                    tail.fetch_min(start, SeqCst);
                }
                return;
            };
            let (base, shift) = geometry(octave);
            let (first, last) = ((start - base) >> shift, (end - 1 - base) >> shift);
            let count = (last - first + 1).min(CHUNKS_PER_WORD - first % CHUNKS_PER_WORD);
            let mask = (u64::MAX >> (64 - 2 * count)) << (first % CHUNKS_PER_WORD * 2);
            let word = bits.get((first / CHUNKS_PER_WORD) as usize);
            if let Some(word) = word.filter(|word| word.load(SeqCst) & mask != mask) {
                word.fetch_or(mask, SeqCst);
            }
            start = base + ((first + count) << shift);
        }
    }

    /// What has been written since this reader last asked, apart from appends. A write that is
    /// under way may be missed for good, unless the result is given back.
    #[inline(never)]
    pub(crate) fn take(&self, reader: Consumer) -> Ranges {
        let mut ranges = Ranges::starting_at(self.tails[reader as usize].swap(u64::MAX, SeqCst));
        let own = FIRST_READERS_BITS << reader as u32;
        for octave in 0..OCTAVES {
            let (base, shift) = geometry(octave);
            let words = self.bits(octave).into_iter().flatten().zip(0u64..);
            for (word, index) in words.filter(|(word, _)| word.load(SeqCst) & own != 0) {
                let set = word.fetch_and(!own, SeqCst) & own;
                for chunk in (0..CHUNKS_PER_WORD).filter(|chunk| (set >> (2 * chunk)) & 3 != 0) {
                    let start = base + ((index * CHUNKS_PER_WORD + chunk) << shift);
                    if ranges.add(start..start + (1 << shift)).is_err() {
                        ranges.add_from(start);
                    }
                }
            }
        }
        ranges
    }

    pub(crate) fn give_back(&self, ranges: &Ranges) {
        ranges.within(u64::MAX).for_each(|run| self.note(run.start, run.end));
    }
}
