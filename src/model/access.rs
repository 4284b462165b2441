// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Merges what decides who may use a file: its mode, its access ACL and its owner.
//!
//! A change replaces those that its maker had seen. Where several are concurrent, the owner and the
//! ACL with the greatest stamps win, under a mode that grants no more than any of the changes did.

use super::ids::Dot;
use super::mark::MarkFields;
use super::record::{Properties, Record, RecordFields};
use super::version::{Lineage, VersionVector};
use crate::base::codec::{checksum, coded_struct, TryClone};
use crate::base::error::Result;
use crate::base::platform::{insert_sorted, Vec};
use crate::base::posix::ACCESS_ACL;

const STICKY: u16 = 0o1000;
/// The tags of an ACL's entries.
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const OWNING_GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;
const ACL_HEADER: usize = 4;
const ACL_ENTRY: usize = 8;

/// The most that one setting of mode, ACL and owner grants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Limit {
    pub dot: Dot,
    pub permissions: u16,
    /// A digest of whom the bits for the group and for others apply to.
    pub audience: u64,
    /// The permission bits that every user but the owner has.
    pub common: u16,
}
coded_struct!(Limit { dot, permissions, audience, common });

/// What a mark's stamps do not tell of its mode, ACL and owner. Most have none.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct AccessHistory {
    /// Earlier changes by other replicas, which the stamps do not imply.
    pub seen: VersionVector,
    /// The concurrent changes that no later one has replaced, in order, if there are several.
    pub limits: Vec<Limit>,
}
coded_struct!(AccessHistory { seen, limits });

/// The entries of an ACL, in the form that `getxattr` gives, that the mode does not repeat.
fn group_entries(properties: &Properties) -> impl Iterator<Item = &[u8]> {
    let acl = properties.xattr(ACCESS_ACL).and_then(|acl| acl.get(ACL_HEADER..));
    let entries = acl.unwrap_or_default().chunks_exact(ACL_ENTRY);
    entries.filter(|it| matches!(it, [NAMED_USER | OWNING_GROUP | NAMED_GROUP, ..]))
}

/// The permission bits of the most restrictive of those entries.
fn least_entry(properties: &Properties) -> u16 {
    group_entries(properties).filter_map(|it| it.get(2)).fold(0o7, |all, &it| all & u16::from(it))
}

fn audience(properties: &Properties) -> u64 {
    group_entries(properties).fold(properties.owner.gid.into(), |sum, it| sum ^ checksum(it))
}

impl Limit {
    pub fn of(dot: Dot, properties: &Properties) -> Limit {
        let permissions = properties.permissions;
        let common = permissions & (permissions >> 3) & least_entry(properties);
        Limit { dot, permissions, audience: audience(properties), common }
    }

    /// Narrows `permissions` to this limit, for a file with the group and the ACL of `properties`.
    pub fn apply(&self, permissions: u16, properties: &Properties) -> u16 {
        let mut allowed = self.permissions;
        if self.audience != audience(properties) {
            allowed &= 0o7700 | ((self.common & 0o7) * 0o11);
        }
        let narrowed = (permissions & allowed) | ((permissions | self.permissions) & STICKY);
        // Linux reads no ACL whose mask is empty, so those whom it shuts out would count as others.
        match narrowed & 0o070 {
            0 => narrowed & (0o7770 | least_entry(properties)),
            _ => narrowed,
        }
    }
}

impl Properties {
    /// Does what `chmod` does, to the ACL too.
    pub fn set_permissions(&mut self, permissions: u16) {
        self.permissions = permissions;
        let acl = self.xattrs.iter_mut().find(|it| *it.name == *ACCESS_ACL);
        let entries = acl.and_then(|it| it.value.get_mut(ACL_HEADER..)).unwrap_or_default();
        // ext4 keeps no ACL without a mask.
        for entry in entries.chunks_exact_mut(ACL_ENTRY) {
            match entry {
                [OWNER, _, bits, ..] => *bits = (permissions >> 6) as u8 & 0o7,
                [MASK, _, bits, ..] => *bits = (permissions >> 3) as u8 & 0o7,
                [OTHERS, _, bits, ..] => *bits = permissions as u8 & 0o7,
                _ => {}
            }
        }
    }
}

impl MarkFields {
    pub fn access_stamps(&self) -> [Dot; 2] {
        [self.stamps.permissions, self.stamps.owner]
    }

    /// Whether this change of mode, ACL or owner has gone into the mark.
    pub fn has_seen_access(&self, dot: Dot, lineage: &Lineage) -> bool {
        self.access_stamps().iter().any(|&stamp| lineage.covers(stamp, dot))
            || self.access.seen.covers(dot, lineage)
    }

    /// Records that a new change of mode, ACL or owner replaces those with the stamps `before`.
    pub fn supersede_access(&mut self, before: [Dot; 2], lineage: &Lineage) -> Result {
        if before == self.access_stamps() {
            return Ok(());
        }
        self.access.limits.clear();
        self.see_access(&before, lineage)
    }

    /// Adds `changes` to `seen`, and keeps only the dots that no other implies.
    fn see_access(&mut self, changes: &[Dot], lineage: &Lineage) -> Result {
        let (stamps, mut seen) = (self.access_stamps(), VersionVector::default());
        for &dot in self.access.seen.dots().iter().chain(changes) {
            if !stamps.iter().any(|&stamp| lineage.covers(stamp, dot)) {
                seen.add(dot, lineage)?;
            }
        }
        self.access.seen = seen;
        Ok(())
    }
}

impl Record {
    fn limits(&self) -> Result<Vec<Limit>> {
        let mut limits = self.mark.access.limits.try_clone()?;
        if limits.is_empty() {
            let latest = self.mark.stamps.permissions.max(self.mark.stamps.owner);
            limits.push(Limit::of(latest, &self.properties))?;
        }
        Ok(limits)
    }

    /// Completes a merge of `sides`. `self` already has the attributes with the greatest stamps.
    #[inline(never)]
    pub(super) fn merge_access(&mut self, sides: [&Record; 2], lineage: &Lineage) -> Result {
        let RecordFields { mark, properties } = &mut **self;
        let [ours, theirs] = sides;
        mark.see_access(theirs.mark.access.seen.dots(), lineage)?;
        mark.see_access([ours, theirs].map(|it| it.mark.access_stamps()).as_flattened(), lineage)?;
        if ours.is_bare() || theirs.is_bare() {
            let whole = if ours.is_bare() { theirs } else { ours };
            mark.access.limits = whole.mark.access.limits.try_clone()?;
            return Ok(());
        }
        let mut limits: Vec<Limit> = Vec::new();
        for (side, other) in [(ours, theirs), (theirs, ours)] {
            let others = other.limits()?;
            for limit in side.limits()? {
                let stands = others.iter().any(|it| it.dot == limit.dot)
                    || !other.mark.has_seen_access(limit.dot, lineage);
                if stands && !limits.contains(&limit) {
                    insert_sorted(&mut limits, limit, |a, b| a < b)?;
                }
            }
        }
        match &*limits {
            [] => {}
            [only] => properties.set_permissions(only.permissions),
            all => {
                let all = all.iter().fold(0o7777 & !STICKY, |left, it| it.apply(left, properties));
                properties.set_permissions(all);
            }
        }
        mark.access.limits = if limits.len() > 1 { limits } else { Vec::new() };
        Ok(())
    }
}
