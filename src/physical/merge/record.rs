// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Merges one record from a peer into the replica.

use crate::api::layer::Happening;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, InodeOps, Map, Vec};
use crate::base::posix::{AttributeChange, Kind};
use crate::model::exchange::Change;
use crate::model::guest::Guest;
use crate::model::ids::{Dot, FileId, WriterId};
use crate::model::mark::{Mark, Version};
use crate::model::policy::POLICY_XATTR;
use crate::model::record::{Properties, Record};
use crate::model::version::VersionVector;
use crate::physical::disk::object::Object;
use crate::physical::disk::properties;
use crate::physical::disk::shadow::Shadow;
use crate::physical::namespace::entries::Spot;
use crate::physical::namespace::keeping::Parting;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::{Found, Tree};

/// More events than any volume sees. A peer that is further ahead could use up the counters.
const MAX_CLOCK_JUMP: u64 = 1 << 40;

/// What to do about a record that the tree cannot take as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resolve {
    /// Nothing: records still to come may clear the way.
    Wait,
    /// All of the peer's state is at hand, so the conflict is real, unless a pending record ends it.
    Repair,
    /// The pending records all wait for each other.
    Insist,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Merged,
    /// Merge it again with a shadow that holds its contents.
    NeedsContents,
    /// All is merged but the contents, which are being written here or there.
    ContentsWait,
    Blocked,
}

/// A peer's records that are not merged yet.
#[derive(Default)]
pub struct Backlog {
    pub changes: Map<FileId, Change>,
    /// The peer's writer.
    pub source: WriterId,
    /// Present if the peer is second-class, so that they are to be adopted.
    pub guest: Option<Guest>,
    /// The places of new files whose contents are still to come.
    awaited: Map<(FileId, u64), ()>,
}

impl Backlog {
    /// Keeps whatever is at the file's places from being removed before it can be replaced.
    pub fn await_contents(&mut self, id: FileId) -> Result {
        let mut names =
            self.changes.get(&id).into_iter().flat_map(|change| &change.record.mark.names);
        names.try_for_each(|name| self.awaited.insert(name.place.digest(), ()))
    }
}

/// The setting of one merge.
pub(crate) struct Merge<'a> {
    pub(crate) resolve: Resolve,
    pub(crate) pending: &'a Backlog,
    /// A file that a pending record will move may be put aside until then.
    pub(crate) makes_way: bool,
    /// It is part of a pass, at whose end directories take their times.
    in_pass: bool,
    /// The directory being emptied.
    pub(crate) dying: Option<FileId>,
    /// Files that have just lost their names, and may turn out to be no conflict.
    pub(crate) losers: Vec<FileId>,
}

impl Merge<'_> {
    pub(crate) fn new(resolve: Resolve, pending: &Backlog) -> Merge<'_> {
        Merge {
            resolve,
            makes_way: resolve > Resolve::Wait,
            pending,
            in_pass: false,
            dying: None,
            losers: Vec::new(),
        }
    }
}

impl Replica {
    pub fn merge(
        &self,
        change: &Change,
        shadow: Option<Shadow>,
        pending: &Backlog,
        resolve: Resolve,
    ) -> Result<Outcome> {
        shadow.iter().try_for_each(Shadow::settle)?;
        let mut tree = self.lock_sound()?;
        let head = tree.replica.catalog.head();
        // A read-only replica could send no repair, so it waits for the writers' own.
        let mut merge =
            Merge::new(if self.is_read_only() { Resolve::Wait } else { resolve }, pending);
        (merge.makes_way, merge.in_pass) = (resolve > Resolve::Wait, true);
        let outcome = tree.take_in(change, shadow, &mut merge);
        if tree.replica.catalog.head() != head {
            self.stats.records_merged.add(1);
            self.invalidate();
        }
        drop(tree);
        self.deliver_notices();
        outcome
    }
}

impl Tree<'_> {
    pub(crate) fn check_clock(&self, clock: u64) -> Result {
        (clock.saturating_sub(self.replica.clock().now().counter) <= MAX_CLOCK_JUMP)
            .then_some(())
            .ok_or(Error::EBADMSG)
    }

    #[inline(always)]
    pub(crate) fn take_in(
        &mut self,
        change: &Change,
        shadow: Option<Shadow>,
        merge: &mut Merge<'_>,
    ) -> Result<Outcome> {
        self.check_clock(change.record.mark.clock())?;
        if let Some(outcome) = self.screen(&change.record.mark, merge)? {
            return Ok(outcome);
        }
        let (head, record) = (self.replica.catalog.head(), &change.record);
        self.observe(&record.mark);
        self.note_heard(record.mark.id)?;
        self.note_policy(record.properties.xattr(POLICY_XATTR));
        let outcome = self.merge_or_adopt(change, shadow, merge)?;
        if self.replica.catalog.head() != head && !self.replica.is_read_only() {
            self.review_conflicts(&record.mark, merge)?;
        }
        Ok(outcome)
    }

    pub(crate) fn merge(
        &mut self,
        change: &Change,
        shadow: Option<Shadow>,
        merge: &mut Merge<'_>,
    ) -> Result<Outcome> {
        let theirs = &change.record;
        match self.find(theirs.mark.id)? {
            Found::Live(Object { mark, .. }) | Found::Dead(Record { mark, .. })
                if mark.kind != theirs.mark.kind =>
            {
                Err(Error::EBADMSG)
            }
            Found::Live(object) => self.update(object, change, shadow, merge),
            Found::Dead(tombstone) => match self.merge_with_tombstone(&tombstone, theirs)? {
                Some(revived) => self.materialise(revived, change, shadow, merge),
                None => Ok(Outcome::Merged),
            },
            Found::Unknown if theirs.mark.id.is_fixed() => Err(self.mismatch()),
            Found::Unknown if theirs.mark.is_live() => {
                if self.remove_again(theirs, merge.pending.source)? {
                    return Ok(Outcome::Merged);
                }
                self.materialise(theirs.try_clone()?, change, shadow, merge)
            }
            Found::Unknown => self.take_tombstone(theirs).map(|()| Outcome::Merged),
        }
    }

    /// Keeps a peer's tombstone for an unknown file, unless it has been reclaimed here.
    #[inline(never)]
    fn take_tombstone(&mut self, theirs: &Record) -> Result {
        let (own, removal) = (self.replica.identity.replica, theirs.mark.history.latest());
        match self.replica.cursors.has_merged(own, removal, self.lineage()) {
            true => Ok(()),
            false => self.bury(&theirs.try_clone()?.into_tombstone()),
        }
    }

    /// Returns the file's record if it lives again.
    #[inline(never)]
    fn merge_with_tombstone(
        &mut self,
        tombstone: &Record,
        theirs: &Record,
    ) -> Result<Option<Record>> {
        let mut merged = tombstone.merged(theirs, self.lineage())?;
        if merged.mark.is_live() {
            self.replica.reclaimed.clear(theirs.mark.id)?;
            merged.mark.version = theirs.mark.version.try_clone()?;
            return Ok(Some(merged));
        }
        let mut merged = merged.into_tombstone();
        if theirs.mark.is_live() && theirs.mark.kind != Kind::Directory {
            // Its holder must still be able to tell that the remover had not seen a chmod.
            merged.mark.stamps = tombstone.mark.stamps.try_clone()?;
            merged.mark.access = tombstone.mark.access.try_clone()?;
        }
        // A restored or returning replica may have the file after others have reclaimed
        // its tombstone, so all must hear of the removal again.
        if merged != *tombstone || theirs.mark.is_live() {
            self.bury(&merged)?;
        }
        Ok(None)
    }

    /// Makes a file that this replica does not have.
    #[inline(never)]
    fn materialise(
        &mut self,
        mut record: Record,
        change: &Change,
        shadow: Option<Shadow>,
        merge: &mut Merge<'_>,
    ) -> Result<Outcome> {
        let mut names = record.mark.names.try_clone()?;
        let revived = self.recall(&mut record)?;
        if let Some(Object { inode, .. }) = &revived {
            if inode.has_writers() {
                return Ok(Outcome::Blocked);
            }
        } else if record.mark.kind == Kind::Regular && shadow.is_none() {
            if change.size.is_none() || record.mark.version.is_none() {
                return Ok(Outcome::ContentsWait);
            } else if self.wants(change, None, &names)? {
                let placeable = match merge.resolve {
                    Resolve::Wait => self.plan(&record.mark, None, &mut names, merge)?.is_some(),
                    _ => self.is_in_reach(&names, merge)?,
                };
                return Ok(if placeable { Outcome::NeedsContents } else { Outcome::Blocked });
            }
        }
        let Some(plan) = self.plan(&record.mark, None, &mut names, merge)? else {
            return Ok(Outcome::Blocked);
        };
        let mut shadow = match (&revived, shadow) {
            (Some(object), _) => Shadow::link(&self.store.shadows, &object.inode)?,
            (None, Some(shadow)) => shadow,
            (None, None) => self.empty_shadow(&record, change)?,
        };
        let Record { mark, mut properties } = record;
        let mut object = match revived {
            Some(object) => object.with_mark(mark),
            None => Object::of_shadow(&shadow, mark),
        };
        object.keep = object.keep.or(plan.inherited_keep());

        // Until all its links are made it claims only the first, or a crash would remove the rest.
        let history = (names.len() > 1).then(|| core::mem::take(&mut object.mark.history));
        let receipts = history.is_some().then(|| core::mem::take(&mut object.mark.receipts));
        object.mark.names.clear();
        if let Some(first) = names.first() {
            object.mark.names.push(first.try_clone()?)?;
            if history.is_some() {
                object.mark.history = VersionVector::of(first.dot)?;
            }
        }
        if merge.in_pass && object.mark.kind == Kind::Directory {
            let time = (object.mark.modified, properties.modified);
            self.defer_time(&object.inode, Dot::ZERO, time)?;
            properties.modified = self.disk.now();
        }
        self.dress(&mut object, &properties)?;

        let mut source = Vec::new();
        source.push(Spot::new(self.store.shadows.dir(), shadow.name()?)?)?;
        self.carry_out(&object.inode, source, &plan)?;
        shadow.installed();
        if let Some((history, receipts)) = history.zip(receipts) {
            (object.mark.history, object.mark.names) = (history, names);
            object.mark.receipts = receipts;
            object.save_after_change(self.store)?;
        }
        if object.open {
            self.touch(&object.inode);
        }
        self.release(object.mark.id)?;
        self.log(&object)?;
        self.bury_replaced(&mut object, plan)?;
        Ok(Outcome::Merged)
    }

    /// Gives a shadow its mark, while there is surely room for it, and its attributes.
    pub(crate) fn dress(&mut self, object: &mut Object, properties: &Properties) -> Result {
        object.received = true;
        // The mark sums up the time, so setting that first spares saving it twice.
        let time =
            AttributeChange { modified: Some(properties.modified), ..AttributeChange::default() };
        self.disk.set_attributes(&object.inode, &time)?;
        object.save_unseen(self.store)?;
        self.set_properties(&object.inode, properties)?;
        object.save_outline(self.store)
    }

    #[inline(never)]
    fn update(
        &mut self,
        mut object: Object,
        change: &Change,
        shadow: Option<Shadow>,
        merge: &mut Merge<'_>,
    ) -> Result<Outcome> {
        self.note_copies(&mut object)?;
        self.bequeath_limit(&object, &change.record.mark)?;
        self.limit_heirs(&object.mark, &change.record)?;
        let (ours, theirs) = (self.record(&object)?, &change.record.mark);
        let mut merged = ours.merged(&change.record, self.lineage())?;
        if object.has_private_names() {
            self.keep_hidden_names(&object, &mut merged.mark)?;
        }
        if !merged.mark.is_live() {
            return self.remove(object, merged, merge);
        }

        // The later version takes the name. Whoever holds the other sees to it that it is kept.
        let newer = theirs.version_dot() > ours.mark.version_dot();
        if let (Some(version), Some(twin)) = (&mut merged.mark.version, &theirs.version) {
            if version.dot == twin.dot {
                version.vector.join(&twin.vector, self.lineage())?;
            }
        }
        // The modification time goes with the contents, so stamps decide only within one version.
        let dated = if newer { &change.record } else { &merged };
        let time = (dated.mark.modified, dated.properties.modified);
        if theirs.version_dot() != ours.mark.version_dot()
            || self.is_dirty(&object.inode)
            || (theirs.kind == Kind::Regular && change.size.is_none())
        {
            (merged.mark.modified, merged.properties.modified) =
                (ours.mark.modified, ours.properties.modified);
        }
        let is_retimed = merged.mark.modified != ours.mark.modified;
        if theirs.kind == Kind::Directory && (merge.in_pass || !is_retimed) {
            merged.properties.modified = ours.properties.modified;
        }

        if merged != ours {
            let mut names = core::mem::take(&mut merged.mark.names);
            if let Some(name) = names.last().filter(|_| merge.resolve == Resolve::Insist) {
                self.undo_later_move(&object, name, merge)?;
            }
            let Some(plan) = self.plan_move(&object, &mut names, merge)? else {
                return Ok(Outcome::Blocked);
            };
            if newer
                && properties::differ_visibly(Kind::Directory, &ours.properties, &merged.properties)
            {
                self.remember_gate(&object);
            }
            if ours.properties != merged.properties {
                self.own_inode(&mut object)?;
                let access = |it: &Properties| (it.permissions, it.owner);
                if access(&ours.properties) != access(&merged.properties) {
                    object.save_before_access_change(self.store)?;
                }
                self.change_properties(&object.inode, &ours.properties, &merged.properties)?;
            }
            if theirs.kind == Kind::Directory && merge.in_pass && is_retimed {
                self.defer_time(&object.inode, ours.mark.modified, time)?;
            }
            merged.mark.names = names;
            self.move_object(&mut object, merged.mark, plan)?;
            if object.has_private_names() && self.withdraw_if_hidden(&mut object)? {
                return Ok(Outcome::Merged);
            }
            // Taking another file's place may have narrowed it.
            merged.properties.set_permissions(self.disk.attributes(&object.inode)?.permissions);
            if properties::differ_visibly(theirs.kind, &ours.properties, &merged.properties) {
                self.notice_all(Happening::Altered, &object);
            }
        }
        let same = theirs.version_dot() == object.mark.version_dot();
        let lacks = newer || (same && object.absent && change.size.is_some());
        // Contents that are here are kept up to date, and never traded for a name alone.
        let wanted =
            lacks && (!object.absent || self.wants(change, object.keep, &object.mark.names)?);
        let shadow = match shadow {
            _ if !newer && !wanted => return Ok(Outcome::Merged),
            _ if change.size.is_none() || self.is_busy(&object.inode) => {
                return Ok(Outcome::ContentsWait)
            }
            _ if newer && self.awaits_split(&object, theirs) => return Ok(Outcome::ContentsWait),
            Some(shadow) => shadow,
            None if !wanted => self.empty_shadow(&change.record, change)?,
            None if change.absent => return Ok(Outcome::ContentsWait),
            None => return Ok(Outcome::NeedsContents),
        };
        (merged.properties.modified, object.mark.modified) = (time.1, time.0);
        let version = if newer { &theirs.version } else { &object.mark.version };
        let version = version.try_clone()?.ok_or(Error::EBADMSG)?;
        self.take_version(object, version, &merged.properties, shadow)?;
        Ok(Outcome::Merged)
    }

    /// Whether this replica sees to it that the file's version is kept. Absent contents are left
    /// to whoever has them. But if they were written here, they are not let go until a holder has
    /// kept them: the next write here would pass for having replaced them.
    fn is_guardian(&self, object: &Object, merged: &Mark) -> bool {
        let now = self.replica.clock().now();
        let (version, lineage) = (object.mark.version_dot(), self.lineage());
        !object.absent || (lineage.covers(now, version) && !merged.split.covers(version, lineage))
    }

    /// Whether a concurrent version must wait until a holder has made this one a file of its own.
    fn awaits_split(&self, object: &Object, theirs: &Mark) -> bool {
        let replaces = |it: &Version| it.vector.covers(object.mark.version_dot(), self.lineage());
        object.absent
            && self.is_endangered(object, &object.mark)
            && !theirs.version.as_ref().is_some_and(replaces)
    }

    /// Whether the file has a version in our care that none of those who removed it had seen.
    pub(crate) fn is_endangered(&self, object: &Object, merged: &Mark) -> bool {
        merged.kind == Kind::Regular
            && self.is_guardian(object, merged)
            && !merged.removed.covers(merged.version_dot(), self.lineage())
    }

    /// Removes a file that has no name left.
    #[inline(never)]
    fn remove(
        &mut self,
        mut object: Object,
        mut merged: Record,
        merge: &mut Merge<'_>,
    ) -> Result<Outcome> {
        let name = object.mark.names.first().ok_or(Error::EUCLEAN)?.try_clone()?;
        if self.is_busy(&object.inode) || merge.pending.awaited.get(&name.place.digest()).is_some()
        {
            return Ok(Outcome::Blocked);
        }
        if self.is_endangered(&object, &merged.mark) {
            let rescued =
                merge.resolve > Resolve::Wait && self.rescue(&mut object, merged.mark, merge)?;
            return Ok(if rescued { Outcome::Merged } else { Outcome::Blocked });
        }
        if object.inode.kind() == Kind::Directory {
            if merge.makes_way {
                self.shed_entries(&object.inode)?;
            }
            let occupied = Listing::of(&object.inode).next(self.disk)?.is_some();
            if occupied
                && (merge.resolve == Resolve::Wait
                    || !self.evacuate(&object, merged.mark.successor, merge)?)
            {
                return Ok(Outcome::Blocked);
            }
            // Making room for what was in it may have renamed it.
            object = self.live(object.mark.id)?.ok_or(Error::EUCLEAN)?;
            merged.mark.former.get_or_insert(name.place);
        }
        // If this replica had merged the removal before, the file came back after its tombstone was
        // reclaimed. Others would not take that tombstone again, and could catch the file in turn.
        let (own, last) = (self.replica.identity.replica, merged.mark.history.latest());
        if !self.replica.is_read_only()
            && self.replica.cursors.has_merged(own, last, self.lineage())
        {
            merged.mark.history.add(self.tick(), self.lineage())?;
        }
        self.discard(object, merged)?;
        Ok(Outcome::Merged)
    }

    /// Unlinks every name of the object and records its tombstone.
    pub(crate) fn discard(&mut self, mut object: Object, record: Record) -> Result {
        let spots = self.spots_apart_from(&object, &[])?;
        let retained = self.retain(&object)?;
        self.midway |= retained;
        let parting = spots
            .first()
            .map(|it| Parting { names: spots.len(), ..Parting::removed(&it.dir, &it.name) });
        let staged = self.stage(&object.inode, parting);
        let removed = spots.iter().try_for_each(|spot| self.remove_entry(spot));
        self.add_to_history(staged);
        removed?;
        match retained {
            true => self.let_go(&object.inode),
            false => self.retire(&mut object),
        }
        self.bury_unless(object.ignored, &record.into_tombstone())
    }
}
