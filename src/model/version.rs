// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Version vectors, and the lineage of writers that keeps them short.
//!
//! Each attach of a replica is a new writer that carries on from one dot of the one before. A dot
//! therefore stands for its whole line of ancestors, and a vector needs one entry for each line,
//! however often replicas restart. A restored or cloned disk starts a branch, whose dots cover
//! nothing that the other branch did after they parted.

use super::ids::{Dot, ReplicaId, WriterId};
use crate::base::codec::{coded_struct, Coded, Decoder, Encoder, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Writer {
    pub id: WriterId,
    pub replica: ReplicaId,
    /// The last event that it inherits, or zero.
    pub parent: Dot,
}
coded_struct!(Writer { id, replica, parent });

/// Every known writer of a volume, in order of id.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Lineage(Vec<Writer>);
coded_struct!(Lineage { 0 });

impl Lineage {
    pub fn writers(&self) -> &[Writer] {
        &self.0
    }

    pub fn writer(&self, id: WriterId) -> Option<&Writer> {
        self.0.get(self.0.binary_search_by_key(&id, |writer| writer.id).ok()?)
    }

    /// Returns whether the writer was new.
    pub fn add(&mut self, writer: Writer) -> Result<bool> {
        match self.0.binary_search_by_key(&writer.id, |known| known.id) {
            Ok(_) => Ok(false),
            Err(index) => self.0.insert(index, writer).map(|()| true),
        }
    }

    /// The dot with this counter in the line that leads to `head`.
    pub fn ancestor(&self, head: Dot, counter: u64) -> Dot {
        let mut at = head;
        while let Some(parent) = self.parent(at).filter(|parent| parent.counter >= counter) {
            at = parent;
        }
        Dot { counter, writer: at.writer }
    }

    /// Whether `dot` is `have` or lies in the line that leads to it.
    pub fn covers(&self, have: Dot, dot: Dot) -> bool {
        let mut at = Some(have);
        while let Some(here) = at.filter(|here| here.counter >= dot.counter) {
            if here.writer == dot.writer || dot.counter == 0 {
                return true;
            }
            at = self.parent(here);
        }
        false
    }

    /// The last counter of `writer`'s in the line that leads to `have`, or zero.
    pub fn reach(&self, have: Dot, writer: WriterId) -> u64 {
        self.line(have).find(|dot| dot.writer == writer).map_or(0, |dot| dot.counter)
    }

    /// `head`, and then the last dot of each earlier writer in the line that leads to it.
    pub fn line(&self, head: Dot) -> impl Iterator<Item = Dot> + '_ {
        core::iter::successors(Some(head), |&dot| self.parent(dot))
    }

    /// Counters fall strictly along a line, so no table from a peer can make a walk endless.
    fn parent(&self, dot: Dot) -> Option<Dot> {
        let parent = self.writer(dot.writer)?.parent;
        (parent.counter != 0 && parent.counter < dot.counter).then_some(parent)
    }
}

/// A set of events, held as the latest dot of each line, in order.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct VersionVector(Vec<Dot>);

impl VersionVector {
    /// More lines than any real volume has; it bounds the work that a peer can cause.
    pub const MAX_ENTRIES: usize = 4096;
    /// What comes from peers stops here, so that there is always room for local events.
    pub const MAX_RECEIVED: usize = Self::MAX_ENTRIES / 2;

    pub fn of(dot: Dot) -> Result<Self> {
        let mut dots = Vec::with_capacity(1)?;
        dots.push(dot)?;
        Ok(VersionVector(dots))
    }

    pub fn dots(&self) -> &[Dot] {
        &self.0
    }

    pub fn latest(&self) -> Dot {
        self.0.last().copied().unwrap_or_default()
    }

    pub fn covers(&self, dot: Dot, lineage: &Lineage) -> bool {
        dot.counter == 0 || self.0.iter().any(|&have| lineage.covers(have, dot))
    }

    pub fn dominates(&self, other: &VersionVector, lineage: &Lineage) -> bool {
        other.0.iter().all(|&dot| self.covers(dot, lineage))
    }

    /// Returns whether the dot was new.
    pub fn add(&mut self, dot: Dot, lineage: &Lineage) -> Result<bool> {
        if self.covers(dot, lineage) {
            return Ok(false);
        } else if self.0.len() >= Self::MAX_ENTRIES {
            return Err(Error::EOVERFLOW);
        }
        self.0.insert(self.0.partition_point(|&have| have < dot), dot)?;
        self.0.retain(|&have| have == dot || !lineage.covers(dot, have));
        Ok(true)
    }

    /// Returns whether anything was new.
    pub fn join(&mut self, other: &VersionVector, lineage: &Lineage) -> Result<bool> {
        let grew =
            other.0.iter().try_fold(false, |grew, &dot| Ok(self.add(dot, lineage)? || grew))?;
        (!grew || self.0.len() <= Self::MAX_RECEIVED).then_some(grew).ok_or(Error::EOVERFLOW)
    }
}

impl Coded for VersionVector {
    fn put(&self, out: &mut Encoder) -> Result {
        self.0.put(out)
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        let dots: Vec<Dot> = input.get()?;
        let sound = dots.len() <= Self::MAX_ENTRIES && dots.is_sorted_by(|a, b| a < b);
        sound.then_some(VersionVector(dots)).ok_or(Error::EBADMSG)
    }
}

impl TryClone for VersionVector {
    fn try_clone(&self) -> Result<Self> {
        self.0.try_clone().map(VersionVector)
    }
}
