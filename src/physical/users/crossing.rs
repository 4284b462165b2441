// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows users' renames and links into and out of the patterns' reach.

use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{share, DiskOps, Handle, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::mark::Place;
use crate::model::pattern::{covers, is_pattern, Pattern, PatternId};
use crate::model::policy::Key::Consistency;
use crate::physical::disk::object::Object;
use crate::physical::disk::walk::Walk;
use crate::physical::namespace::ignored::Namer;
use crate::physical::namespace::memos::Departure;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// The publisher's ticks for which a file that is renamed aside stays ignored. Editors do that to the
/// old file while they save the new one.
pub(crate) const GRACE: u64 = 10;

impl Replica {
    /// Adds a pattern of paths that stay where they are made, or withdraws it. Fails with `EXDEV` if
    /// it matches the top of a strict tree.
    pub fn ignore(&self, pattern: &[u8], active: bool) -> Result {
        if active && is_pattern(pattern) && self.uses(Consistency) {
            self.check_spares_strict_tops(pattern)?;
        }
        let text = copy_of(pattern)?;
        self.decree(|roster, stamp| roster.ignored.set(Pattern { text, active, stamp }))?;
        self.publish_all()
    }

    #[inline(never)]
    fn check_spares_strict_tops(&self, pattern: &[u8]) -> Result {
        let mut walk = Walk::from(&self.store.root);
        while let Some(inode) = walk.next(&self.store)? {
            let is_strict = self.own_policy(&inode)?.is_strict();
            if let Some((dir, name)) = if is_strict { self.store.disk.place(&inode)? } else { None }
            {
                let path = self.lock()?.pattern_path(&dir, &name)?;
                if covers(pattern, &path, inode.kind() == Kind::Directory) {
                    return Err(Error::EXDEV);
                }
            }
        }
        Ok(())
    }
}

impl Tree<'_> {
    /// Called before a user's rename, whose target may be `replaced`, or is to be `swapped` with it.
    #[inline(never)]
    pub(crate) fn prepare_to_move(
        &mut self,
        moved: &mut Object,
        [from, to]: [(&Inode, &[u8]); 2],
        replaced: &mut Option<Object>,
        swapped: Option<&Inode>,
    ) -> Result {
        if let Some(inode) = swapped {
            let object = replaced.insert(self.adopt(inode)?);
            self.prepare_to_name(object, from)?;
        }
        self.prepare_to_name(moved, to)?;
        if let Some(replaced) = replaced {
            self.confine(replaced)?;
            self.bequeath_pattern(replaced, to.0, to.1)?;
        }
        self.bequeath_pattern(moved, from.0, from.1)
    }

    /// Called before a user gives a file the name `to`. What cannot leave the volume in one step gives
    /// `EXDEV`, so that `mv` copies it: absent contents, and strict files.
    #[inline(never)]
    pub(crate) fn prepare_to_name(&mut self, object: &mut Object, to: (&Inode, &[u8])) -> Result {
        if !self.has_patterns() {
            return Ok(());
        }
        self.confine(object)?;
        let place = Place::new(self.directory_id(to.0)?, to.1)?;
        if object.ignored || !self.hides(place, object.mark.kind)? {
            return Ok(());
        } else if !self.store.patching.is_idle() {
            return Err(Error::EINPROGRESS);
        }
        let is_plain = !self.replica.is_selective() && !self.replica.uses(Consistency);
        let mut walk = Walk::from(&object.inode);
        while let Some(inode) = if is_plain { None } else { walk.next(self.store)? } {
            if self.replica.is_absent(&inode)? || self.replica.own_policy(&inode)?.is_strict() {
                return Err(Error::EXDEV);
            }
        }
        Ok(())
    }

    /// Records a user's change of the object's names, which are in its mark. It has come from `former`,
    /// or has a new link beside that.
    #[inline(never)]
    pub(crate) fn commit_names(&mut self, object: &mut Object, former: Option<&Place>) -> Result {
        if !self.has_patterns() {
            return self.commit(object);
        }
        let (verdict, was_ignored) = (self.verdict(object, Namer::User)?, object.ignored);
        let new = object.mark.names.last().map(|name| name.place.try_clone()).transpose()?;
        let aside = former.zip(new).filter(|(old, new)| old.parent == new.parent);
        match aside.filter(|_| object.mark.kind != Kind::Directory) {
            _ if verdict.ignored && !was_ignored => {
                return self.withdraw(object, verdict.privacy.pattern, true)
            }
            Some((old, new)) if was_ignored && !verdict.ignored => {
                // Only a name like that of a backup outlasts a crash as an ignored one.
                if !new.name.windows(old.name.len().max(1)).any(|part| *part == *old.name) {
                    object.privacy.pattern = PatternId::NONE;
                }
                let departure = Departure {
                    former: old.try_clone()?,
                    due: self.replica.schedule.ticks() + GRACE,
                };
                self.replica.departures.insert(object.inode.handle(), share(departure)?)?;
            }
            _ if was_ignored => drop(self.apply_verdict(object, verdict)?),
            _ => object.privacy = verdict.privacy,
        }
        self.commit(object)?;
        match former.filter(|_| object.mark.kind == Kind::Directory) {
            Some(former) => self.review_below(object, former, was_ignored),
            None => Ok(()),
        }
    }

    /// Follows a user's move of a directory. What a peer's earlier move took out of reach stays ignored.
    #[inline(never)]
    fn review_below(&mut self, top: &Object, former: &Place, was_ignored: bool) -> Result {
        let Some(dir) = self.directory(former.parent)? else { return Ok(()) };
        let mut old = self.pattern_path(&dir, &former.name)?;
        let (new, patterns) = (self.pattern_path(&top.inode, b"")?, &self.roster.ignored);
        if top.ignored || !(was_ignored || patterns.reach_into(&old) || patterns.reach_into(&new)) {
            return Ok(());
        }
        old.push(b'/')?;
        let (length, mut walk) = (old.len(), Walk::from(&top.inode));
        walk.next(self.store)?;
        while let Some(inode) = walk.next(self.store)? {
            let (Some(mut object), Some((dir, name))) =
                (self.marked(&inode)?, self.disk.place(&inode)?)
            else {
                continue;
            };
            old.truncate(length);
            old.extend_from_slice(
                self.pattern_path(&dir, &name)?.get(new.len()..).unwrap_or_default(),
            )?;
            let pattern = self.roster.ignored.text(object.privacy.pattern);
            if was_ignored
                || pattern.is_none_or(|it| covers(it, &old, inode.kind() == Kind::Directory))
            {
                let verdict = self.verdict(&object, Namer::Anyone)?;
                if self.apply_verdict(&mut object, verdict)? {
                    self.commit(&mut object)?;
                }
            }
        }
        Ok(())
    }

    /// Ends the grace that is over by the tick `now`.
    #[inline(never)]
    pub(crate) fn end_departures(&mut self, now: u64) -> Result {
        let mut due = self.replica.departures.entries()?;
        due.retain(|(_, it)| it.due <= now);
        due.into_iter().try_for_each(|(handle, _)| self.end_departure(handle))
    }

    /// Lets a file that was renamed aside replicate, unless it has become the backup of a new one.
    #[inline(never)]
    pub(crate) fn end_departure(&mut self, handle: Handle) -> Result {
        let Some(departure) = self.replica.departures.get(&handle) else { return Ok(()) };
        // It counts as unpublished until it is logged.
        let outcome = self.release_departed(handle, &departure.former);
        self.replica.departures.remove(&handle);
        outcome
    }

    fn release_departed(&mut self, handle: Handle, former: &Place) -> Result {
        let Some(inode) = self.disk.find(handle).unless(Error::ESTALE)? else { return Ok(()) };
        let Some(mut object) = self.marked(&inode)?.filter(|it| it.ignored) else { return Ok(()) };
        let heir = self.directory(former.parent)?.map(|dir| self.occupant(&dir, &former.name));
        let has_heir = heir.transpose()?.flatten().is_some_and(|it| it.handle() != handle);
        if !has_heir || object.privacy.pattern == PatternId::NONE {
            let verdict = self.verdict(&object, Namer::User)?;
            self.apply_verdict(&mut object, verdict)?;
            self.commit(&mut object)?;
        }
        self.replica.news.note_local();
        self.replica.news.note();
        Ok(())
    }
}
