// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A second-class replica's side of adoption. It works under its own writer like any other, offers
//! that work to one writer at a time, and trades its dots for the adopter's as receipts come back.

use super::replica::Replica;
use super::tree::{Found, Tree};
use crate::base::codec::{decode, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, Inode};
use crate::model::exchange::Change;
use crate::model::guest::redeem;
use crate::model::ids::{Dot, HostKey};
use crate::model::policy_request::FlushPoint;
use crate::model::receipt::Adopted;
use crate::model::roster::Access;
use core::sync::atomic::Ordering::SeqCst;

/// The file that names the writer that was last offered work.
const ADOPTER: &[u8] = b"adopter";
/// How long work that one writer has been offered is withheld from the others.
const OFFER_MS: u64 = 10_000;
/// The log entries that are looked into for a count. Each one after them counts as a file.
const MAX_EXAMINED: u64 = 1024;

/// The writer that was last offered unadopted work, and when others may have it.
#[derive(Clone, Copy)]
pub(super) struct Adopter {
    host: HostKey,
    until: u64,
}

impl Replica {
    pub fn is_second_class(&self) -> bool {
        self.second_class.load(SeqCst)
    }

    /// Whether others take its changes as they are.
    pub fn is_first_class(&self) -> bool {
        self.access() == Access::ReadWrite
    }

    /// Fails unless it may change what only writers may: grants, policies and strict files.
    pub fn check_first_class(&self) -> Result {
        self.check_writable().and(self.is_first_class().then_some(()).ok_or(Error::EROFS))
    }

    pub fn access(&self) -> Access {
        match (self.is_read_only(), self.is_second_class()) {
            (true, _) => Access::ReadOnly,
            (_, true) => Access::SecondClass,
            _ => Access::ReadWrite,
        }
    }

    /// How many files have published changes that no writer is known to have on stable storage.
    pub fn unadopted(&self) -> Result<u64> {
        if !self.is_second_class() {
            return Ok(0);
        }
        let mut tree = self.lock()?;
        if tree.state.needs_scan {
            return Ok(1);
        }
        let adopted = tree.adopted();
        let (first, end) = (tree.first_entry_after(adopted)?, tree.state.catalog.entries());
        let mut count = end.saturating_sub(first + MAX_EXAMINED);
        for number in first..end.min(first + MAX_EXAMINED) {
            let Some((id, _)) = tree.state.catalog.current(&self.store, number)? else { continue };
            let mark = match tree.find(id)? {
                Found::Live(object) if !object.ignored => object.mark,
                Found::Dead(tombstone) => tombstone.mark,
                _ => continue,
            };
            count += u64::from(mark.events().any(|dot| tree.is_unadopted(dot, adopted)));
        }
        Ok(count)
    }

    /// Fails with `EBUSY` if a strict file has a version here that no writer will take.
    pub fn check_adopted(&self, inode: &Inode) -> Result {
        if !self.is_second_class() {
            return Ok(());
        }
        let mut tree = self.lock()?;
        let version = tree.load(inode)?.map(|object| object.mark.version_dot());
        let is_own = tree.is_dirty(inode) || version.is_none_or(|version| tree.made(version));
        (!is_own).then_some(()).ok_or(Error::EBUSY)
    }

    /// Restates a deposit in the events of its adopter. Fails with `EAGAIN` until it has one.
    #[inline(never)]
    pub fn as_adopted(&self, flush_point: FlushPoint) -> Result<FlushPoint> {
        if !self.is_second_class() {
            return Ok(flush_point);
        }
        let mut tree = self.lock_sound()?;
        tree.announce();
        let adopted = tree.adopted();
        let Some(id) = flush_point.file else {
            let (roster, ledger) = (&tree.state.roster, &tree.state.ledger);
            let rows =
                roster.writers().filter_map(|it| Some((it.replica, ledger.row(it.replica)?)));
            let mut rows = rows.filter(|(_, row)| row.covers(flush_point.latest, &roster.lineage));
            let (adopter, row) = rows.next().ok_or(Error::EAGAIN)?;
            let is_its = |dot: &&Dot| {
                roster.lineage.writer(dot.writer).is_some_and(|it| it.replica == adopter)
            };
            let latest = *row.dots().iter().rfind(is_its).ok_or(Error::EAGAIN)?;
            return Ok(FlushPoint { latest, ..flush_point });
        };
        let mark = tree.live(id)?.ok_or(Error::EAGAIN)?.mark;
        if mark.events().any(|dot| tree.is_unadopted(dot, adopted)) {
            return Err(Error::EAGAIN);
        }
        // The adopter has kept the dots of attributes, and only those.
        let is_kept = |dot: &Dot| !(tree.made(*dot) && mark.history.dots().contains(dot));
        Ok(FlushPoint {
            version: mark.version_dot(),
            names: mark.history.dots().iter().copied().rfind(is_kept).unwrap_or_default(),
            latest: mark.events().filter(is_kept).max().unwrap_or_default(),
            ..flush_point
        })
    }

    /// Lets any writer have the work at once, as happens anyway when its adopter stays away.
    pub fn withdraw_offer(&self) -> Result {
        self.lock().map(|mut tree| tree.state.adopter.iter_mut().for_each(|it| it.until = 0))
    }
}

impl Tree<'_> {
    /// How far a writer has taken in this replica's log. Its receipts for that much are here.
    pub(super) fn adopted(&self) -> Dot {
        let (state, head) = (&self.state, self.state.head());
        let rows = state.roster.writers().filter_map(|it| state.ledger.row(it.replica));
        let dots = rows.flat_map(|row| row.dots().iter().copied());
        dots.filter(|&dot| self.lineage().covers(head, dot)).max().unwrap_or_default()
    }

    /// Whether the event is this replica's own, or that of a second-class one whose store it has.
    fn made(&self, dot: Dot) -> bool {
        let roster = &self.state.roster;
        let maker = roster.lineage.writer(dot.writer).and_then(|it| roster.member(it.replica));
        maker.is_some_and(|it| {
            it.host.key == self.replica.host.key
                || roster.access(&it.host.key) == Access::SecondClass
        })
    }

    fn is_unadopted(&self, dot: Dot, adopted: Dot) -> bool {
        self.made(dot) && !self.lineage().covers(adopted, dot)
    }

    /// Orders names as their adopter will, whose dots come after all that it has seen. Otherwise the
    /// two could settle one collision in opposite ways at once.
    #[inline(never)]
    pub(super) fn seniority(&self, dot: Dot) -> (bool, Dot) {
        (self.replica.is_second_class() && self.is_unadopted(dot, self.adopted()), dot)
    }

    /// Fails with `EAGAIN` if `changes` have work that another writer may be adopting now. Both
    /// would make events of it, and successive versions of one file could then conflict.
    #[inline(never)]
    pub(super) fn offer(&mut self, changes: &[Change], host: HostKey) -> Result {
        if !self.replica.is_second_class() || self.state.roster.access(&host) != Access::ReadWrite {
            return Ok(());
        }
        let (adopted, now) = (self.adopted(), now_ms());
        let has_work = changes.iter().map(|it| &it.record.mark).any(|mark| {
            let mut dots = mark.names.iter().map(|name| name.dot).chain([mark.version_dot()]);
            dots.any(|dot| self.is_unadopted(dot, adopted))
        });
        if !has_work {
            return Ok(());
        }
        let last = self.state.adopter.or_else(|| self.recall_adopter(now));
        self.state.adopter = last;
        match last {
            Some(last) if last.host == host => {}
            Some(last)
                if now < last.until
                    && self.state.roster.access(&last.host) == Access::ReadWrite =>
            {
                return Err(Error::EAGAIN)
            }
            // A full disk must not hold up adoption.
            _ => drop(self.store.replace(&self.store.private, ADOPTER, &host.0)),
        }
        self.state.adopter = Some(Adopter { host, until: now + OFFER_MS });
        Ok(())
    }

    /// The one from before this replica was attached, whose receipts may be yet to come.
    fn recall_adopter(&self, now: u64) -> Option<Adopter> {
        let host = decode(&self.store.read(&self.store.private, ADOPTER).ok()?).ok()?;
        Some(Adopter { host, until: now + OFFER_MS })
    }

    /// Applies a record's receipts to the version that is here. If the record's version is no news
    /// after that, returns the change to merge in its place.
    #[inline(never)]
    pub(super) fn redeem(&mut self, change: &Change) -> Result<Option<Change>> {
        let (theirs, second_class) = (&change.record.mark, self.replica.is_second_class());
        if theirs.receipts.is_empty() && !second_class {
            return Ok(None);
        }
        let Some(mut object) = self.live(theirs.id)?.filter(|it| it.mark.kind == theirs.kind)
        else {
            return Ok(None);
        };
        let (mark, lineage, mut changed) = (&mut *object.mark, self.lineage(), false);
        if let Some(version) = mark.version.as_mut().filter(|it| self.made(it.dot)) {
            if redeem(version, &theirs.receipts, lineage, lineage)? {
                theirs.receipts.of(Adopted::Version).try_for_each(|&it| mark.receipts.add(it))?;
                changed = true;
            }
        }
        // A version that was written while its forerunner was being adopted has the lesser dot.
        let held = mark.version_dot();
        let own = mark.version.as_ref().filter(|_| self.made(held) && !object.absent);
        let rank = own.map_or(held, |version| version.vector.latest());
        if held < rank && self.replica.is_first_class() {
            // No adopter will mend that now that this replica has been upgraded.
            self.track(&object.inode)?.touch();
            (object.open, object.unwritten, changed) = (true, false, true);
        }
        if changed {
            self.commit(&mut object)?;
        }
        if theirs.version_dot() <= held || theirs.version_dot() > rank {
            return Ok(None);
        }
        let mut change = change.try_clone()?;
        (change.record.mark.version, change.size) = (object.mark.version.take(), None);
        Ok(Some(change))
    }
}
