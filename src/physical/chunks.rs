// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The parts of a file that have been written.

use crate::error::Result;
use crate::platform::Vec;
use core::ops::Range;

const MIN_SHIFT: u32 = 12;
/// A larger file has larger chunks, so that the bits take 128 KiB at most.
const MAX_CHUNKS: u64 = 1 << 20;

/// By default, the whole file.
#[derive(Default)]
pub(super) struct Chunks {
    shift: u32,
    bits: Vec<u64>,
    /// All from here on counts as written, whatever the bits say.
    pub(super) tail: u64,
}

impl Chunks {
    pub(super) fn none_below(size: u64) -> Result<Chunks> {
        let shift = (size / MAX_CHUNKS).checked_ilog2().map_or(0, |log| log + 1).max(MIN_SHIFT);
        let mut bits = Vec::new();
        bits.resize((size >> shift) as usize / 64 + 1, 0)?;
        Ok(Chunks { shift, bits, tail: size })
    }

    /// It needs no memory.
    pub(super) fn add(&mut self, start: u64, end: u64) {
        if end >= self.tail {
            self.tail = self.tail.min(start);
        } else if start < end {
            for chunk in start >> self.shift..=(end - 1) >> self.shift {
                self.bits
                    .get_mut(chunk as usize / 64)
                    .into_iter()
                    .for_each(|word| *word |= 1 << (chunk % 64));
            }
        }
    }

    /// About how many bytes they cover, in a file of this size.
    pub(super) fn weight(&self, size: u64) -> u64 {
        let chunks: u64 = self.bits.iter().map(|word| u64::from(word.count_ones())).sum();
        (chunks << self.shift).saturating_add(size.saturating_sub(self.tail))
    }

    /// What lies from `offset` on of the first written chunk that does, short of the tail.
    pub(super) fn next(&self, offset: u64) -> Option<Range<u64>> {
        let first = offset >> self.shift;
        let mut words = self.bits.iter().zip(0u64..).skip(first as usize / 64);
        let chunk = words.find_map(|(&word, index)| {
            let word =
                if index == first / 64 { word >> (first % 64) << (first % 64) } else { word };
            (word != 0).then(|| index * 64 + u64::from(word.trailing_zeros()))
        })?;
        Some(offset.max(chunk << self.shift)..self.tail.min((chunk + 1) << self.shift))
            .filter(|it| !it.is_empty())
    }
}
