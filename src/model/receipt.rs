// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What ties a second-class replica's events to those under which a writer has adopted them.
//!
//! A receipt is saved in the mark with the event that it is for, and travels with it. So no crash
//! and no lost message can separate the two, and the second-class replica may hear from any writer.

use super::ids::Dot;
use super::mark::{Mark, Name, MAX_LINKS};
use super::version::{Lineage, VersionVector};
use crate::base::codec::{coded_enum, coded_struct};
use crate::base::error::Result;
use crate::base::platform::Vec;

/// How many receipts a mark keeps besides those of its present names. An event whose receipt has
/// gone before its maker saw it is adopted again, which can make a needless conflict copy.
const KEPT: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Adopted {
    Name,
    Version,
}
coded_enum!(Adopted { Name = 0, Version = 1 });

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Receipt {
    pub adopted: Dot,
    pub original: Dot,
    pub event: Adopted,
}
coded_struct!(Receipt { adopted, original, event });

/// In order of adoption.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Receipts(Vec<Receipt>);
coded_struct!(Receipts { 0 });

impl Receipts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, event: Adopted) -> impl Iterator<Item = &Receipt> {
        self.0.iter().filter(move |it| it.event == event)
    }

    pub fn latest(&self) -> Dot {
        self.0.last().map_or(Dot::ZERO, |it| it.adopted)
    }

    pub fn footprint(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// Whether a replica could have sent these.
    pub fn is_sound(&self) -> bool {
        self.0.len() <= 4 * MAX_LINKS
            && self.0.is_sorted_by(|a, b| a < b)
            && self.0.iter().all(|it| it.original < it.adopted && it.original.writer.0 != 0)
    }

    pub fn add(&mut self, receipt: Receipt) -> Result {
        self.0.binary_search(&receipt).map_or_else(|at| self.0.insert(at, receipt), |_| Ok(()))
    }

    pub fn join(&mut self, other: &Receipts) -> Result {
        other.0.iter().try_for_each(|&receipt| self.add(receipt))
    }

    pub fn trim(&mut self, names: &[Name]) {
        let Some(&oldest) = self.0.iter().rev().nth(KEPT - 1) else { return };
        let is_named = |dot| names.binary_search_by_key(&dot, |name| name.dot).is_ok();
        self.0.retain(|it| *it >= oldest || (it.event == Adopted::Name && is_named(it.adopted)));
    }

    /// Extends a removal of original versions to the adopted ones.
    pub fn extend_removal(&self, removed: &mut VersionVector, lineage: &Lineage) -> Result {
        for receipt in self.of(Adopted::Version) {
            if removed.covers(receipt.original, lineage) {
                removed.add(receipt.adopted, lineage)?;
            }
        }
        Ok(())
    }
}

/// Corrects the merged `names` of two marks where one name has both its original and its adopted
/// dot. The adopted one replaces the original, and is dropped if the original has been removed.
pub(super) fn identify_names(names: &mut Vec<Name>, sides: [&Mark; 2], lineage: &Lineage) {
    fn find(names: &[Name], dot: Dot) -> Option<usize> {
        names.binary_search_by_key(&dot, |name| name.dot).ok()
    }
    let receipts = sides.into_iter().flat_map(|side| side.receipts.of(Adopted::Name));
    for &Receipt { original, adopted, .. } in receipts {
        let known = sides.iter().any(|side| side.history.covers(adopted, lineage));
        let removed = sides.iter().any(|side| {
            side.history.covers(original, lineage)
                && [original, adopted].iter().all(|&dot| find(&side.names, dot).is_none())
        });
        for (dot, goes) in [(original, known), (adopted, removed)] {
            if let Some(index) = find(names, dot).filter(|_| goes) {
                names.remove(index);
            }
        }
    }
}
