// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The parts of a file in which one state of it may differ from another.

use crate::base::codec::{Coded, Decoder, Encoder, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;
use core::ops::Range;

/// With more runs than this, the nearest are joined.
pub const MAX_RUNS: usize = 1 << 15;

/// A set of byte ranges. The default is the whole file.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Ranges {
    /// Sorted, disjoint, and none is empty.
    runs: Vec<(u64, u64)>,
    /// Everything from this offset on is included too.
    tail: u64,
}

impl Ranges {
    pub fn starting_at(tail: u64) -> Ranges {
        Ranges { runs: Vec::new(), tail }
    }

    pub fn none() -> Ranges {
        Ranges::starting_at(u64::MAX)
    }

    pub fn tail(&self) -> u64 {
        self.tail
    }

    /// How many runs it has before its tail.
    pub fn count(&self) -> usize {
        self.runs.len()
    }

    /// Adds all from `offset` on.
    pub fn add_from(&mut self, offset: u64) {
        self.tail = self.tail.min(offset);
    }

    /// Takes the tail away, and returns where that began.
    pub fn take_tail(&mut self) -> u64 {
        let tail = core::mem::replace(&mut self.tail, u64::MAX);
        self.runs.retain(|run| run.0 < tail);
        self.runs.last_mut().into_iter().for_each(|last| last.1 = last.1.min(tail));
        tail
    }

    /// Adds a run that starts no earlier than any before it.
    pub fn add(&mut self, Range { start, end }: Range<u64>) -> Result {
        if self.runs.len() >= MAX_RUNS {
            self.thin_out();
        }
        match self.runs.last_mut() {
            _ if start >= end => {}
            Some(last) if start <= last.1 => last.1 = last.1.max(end),
            _ => self.runs.push((start, end))?,
        }
        Ok(())
    }

    fn thin_out(&mut self) {
        let mut gap = 1u64;
        while self.runs.len() > MAX_RUNS * 3 / 4 {
            gap = gap.saturating_mul(2);
            let mut last = 0;
            for index in 1..self.runs.len() {
                if self.runs[index].0 - self.runs[last].1 <= gap {
                    self.runs[last].1 = self.runs[index].1;
                } else {
                    last += 1;
                    self.runs[last] = self.runs[index];
                }
            }
            self.runs.truncate(last + 1);
        }
    }

    pub fn joined(&self, other: &Ranges) -> Result<Ranges> {
        let mut all = Ranges::starting_at(self.tail.min(other.tail));
        let (mut ours, mut theirs) = (self.runs.iter().peekable(), other.runs.iter().peekable());
        while let Some(&(start, end)) = ours
            .next_if(|run| theirs.peek().is_none_or(|next| run <= next))
            .or_else(|| theirs.next())
        {
            all.add(start..end)?;
        }
        Ok(all)
    }

    /// The first run, or part of one, at or after `offset`. The tail does not count.
    pub fn next_run(&self, offset: u64) -> Option<Range<u64>> {
        let &(start, end) = self.runs.get(self.runs.partition_point(|run| run.1 <= offset))?;
        Some(start.max(offset)..end.min(self.tail)).filter(|it| !it.is_empty())
    }

    /// The same, tail included, in a file of this size.
    pub fn next(&self, offset: u64, size: u64) -> Option<Range<u64>> {
        let Range { start, end } = self.next_run(offset).unwrap_or(offset.max(self.tail)..size);
        Some(start..end.min(size)).filter(|it| !it.is_empty())
    }

    /// The first range from `offset` on that is not in the set.
    pub fn next_gap(&self, mut offset: u64, size: u64) -> Option<Range<u64>> {
        loop {
            match self.next(offset, size) {
                Some(run) if run.start == offset => offset = run.end,
                run => {
                    return Some(offset..run.map_or(size, |it| it.start))
                        .filter(|it| !it.is_empty())
                }
            }
        }
    }

    pub fn within(&self, size: u64) -> impl Iterator<Item = Range<u64>> + '_ {
        core::iter::successors(self.next(0, size), move |run| self.next(run.end, size))
    }

    /// How many bytes they cover, in a file of this size.
    pub fn weight(&self, size: u64) -> u64 {
        self.within(size).map(|run| run.end - run.start).sum()
    }
}

impl TryClone for Ranges {
    fn try_clone(&self) -> Result<Ranges> {
        self.joined(&Ranges::none())
    }
}

/// Each run is the gap before it and its length.
impl Coded for Ranges {
    fn put(&self, out: &mut Encoder) -> Result {
        let mut offset = 0;
        self.runs.len().put(out)?;
        for &(start, end) in &self.runs {
            out.number(start - offset)?;
            out.number(end - start)?;
            offset = end;
        }
        out.number(self.tail)
    }

    fn get(input: &mut Decoder<'_>) -> Result<Ranges> {
        let (mut ranges, mut offset) = (Ranges::none(), 0u64);
        for _ in 0..Some(input.get()?).filter(|&count| count <= MAX_RUNS).ok_or(Error::EBADMSG)? {
            let start = offset.checked_add(input.number()?).ok_or(Error::EBADMSG)?;
            offset = start.checked_add(input.number()?).ok_or(Error::EBADMSG)?;
            ranges.add(start..offset)?;
        }
        ranges.tail = input.number()?;
        Ok(ranges)
    }
}
