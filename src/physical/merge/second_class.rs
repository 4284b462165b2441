// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A second-class replica's side of adoption. It works under its own writer like any other, offers
//! that work to one writer at a time, and trades its dots for the adopter's as receipts come back.

use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::Inode;
use crate::model::adoption::apply_adoption;
use crate::model::exchange::Change;
use crate::model::ids::{Dot, HostKey};
use crate::model::policy_request::FlushPoint;
use crate::model::receipt::Adopted;
use crate::model::roster::Access;
use crate::physical::catalog::files::LogReader;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::{Found, Tree};

/// The most log entries that are examined for a count. Each further one counts as a file.
const MAX_EXAMINED: u64 = 1024;

/// How many files have published changes that no writer is known to have on stable storage.
pub fn unadopted(replica: &Replica) -> Result<u64> {
    if !replica.is_second_class() {
        return Ok(0);
    }
    let mut tree = replica.lock()?;
    if replica.health.is_damaged() {
        return Ok(1);
    }
    let adopted = adopted_up_to(&tree);
    let start = replica.position_of(adopted);
    let mut log = LogReader::after(start);
    let mut count = replica.catalog.entries_after(start)?.saturating_sub(MAX_EXAMINED);
    for _ in 0..MAX_EXAMINED {
        let Some((id, slot)) = log.next(&replica.catalog)? else { break };
        if slot.is_none() {
            continue;
        }
        let mark = match tree.find(id)? {
            Found::Live(object) if !object.ignored => object.into_mark(),
            Found::Dead(tombstone) => tombstone.into_mark(),
            _ => continue,
        };
        count += u64::from(mark.events().any(|dot| is_unadopted(&tree, dot, adopted)));
    }
    Ok(count)
}

/// Fails with `EBUSY` if a strict file has a version here that no writer will take.
pub fn check_adopted(replica: &Replica, inode: &Inode) -> Result {
    if !replica.is_second_class() {
        return Ok(());
    }
    let mut tree = replica.lock()?;
    let version = tree.load(inode)?.map(|object| object.mark.version_dot());
    let is_own = tree.is_dirty(inode) || version.is_none_or(|version| made(&tree, version));
    (!is_own).then_some(()).ok_or(Error::EBUSY)
}

/// Translates a flush point into its adopter's events. Fails with `EAGAIN` until it is adopted.
#[inline(never)]
pub fn as_adopted(replica: &Replica, flush_point: FlushPoint) -> Result<FlushPoint> {
    if !replica.is_second_class() {
        return Ok(flush_point);
    }
    let mut tree = replica.lock_sound()?;
    tree.announce();
    let adopted = adopted_up_to(&tree);
    let Some(id) = flush_point.file else {
        let roster = &tree.roster;
        let latest = replica.cursors.with_ledger(|ledger| {
            let mut rows =
                roster.writers().filter_map(|it| Some((it.replica, ledger.row(it.replica)?)));
            let (adopter, row) =
                rows.find(|(_, row)| row.covers(flush_point.latest, &roster.lineage))?;
            let is_its = |dot: &&Dot| {
                roster.lineage.writer(dot.writer).is_some_and(|it| it.replica == adopter)
            };
            row.dots().iter().rfind(is_its).copied()
        });
        let latest = latest.ok_or(Error::EAGAIN)?;
        return Ok(FlushPoint { latest, ..flush_point });
    };
    let mark = tree.live(id)?.ok_or(Error::EAGAIN)?.into_mark();
    if mark.events().any(|dot| is_unadopted(&tree, dot, adopted)) {
        return Err(Error::EAGAIN);
    }
    // The adopter has kept the dots of attributes, and only those.
    let is_kept = |dot: &Dot| !(made(&tree, *dot) && mark.history.dots().contains(dot));
    Ok(FlushPoint {
        version: mark.version_dot(),
        names: mark.history.dots().iter().copied().rfind(is_kept).unwrap_or_default(),
        latest: mark.events().filter(is_kept).max().unwrap_or_default(),
        ..flush_point
    })
}

/// How far a writer has taken in this replica's log. Its receipts for that much are here.
pub(crate) fn adopted_up_to(tree: &Tree<'_>) -> Dot {
    let head = tree.replica.catalog.head();
    tree.replica.cursors.with_ledger(|ledger| {
        let rows = tree.roster.writers().filter_map(|it| ledger.row(it.replica));
        let dots = rows.flat_map(|row| row.dots().iter().copied());
        dots.filter(|&dot| tree.lineage().covers(head, dot)).max().unwrap_or_default()
    })
}

/// Whether the event is this replica's own, or that of a second-class one whose store it has.
fn made(tree: &Tree<'_>, dot: Dot) -> bool {
    let roster = &tree.roster;
    let maker = roster.lineage.writer(dot.writer).and_then(|it| roster.member(it.replica));
    maker.is_some_and(|it| {
        it.host.key == tree.replica.host.key || roster.access(&it.host.key) == Access::SecondClass
    })
}

fn is_unadopted(tree: &Tree<'_>, dot: Dot, adopted: Dot) -> bool {
    made(tree, dot) && !tree.lineage().covers(adopted, dot)
}

/// Orders names as their adopter will, whose dots come after all that it has seen. Otherwise the
/// two could settle one collision in opposite ways at once.
#[inline(never)]
pub(super) fn name_rank(tree: &Tree<'_>, dot: Dot) -> (bool, Dot) {
    (tree.replica.is_second_class() && is_unadopted(tree, dot, adopted_up_to(tree)), dot)
}

/// Fails with `EAGAIN` if `changes` have work that another writer may be adopting now. Both
/// would make events of it, and successive versions of one file could then conflict.
#[inline(never)]
pub(crate) fn offer(tree: &mut Tree<'_>, changes: &[Change], host: HostKey) -> Result {
    if !tree.replica.is_second_class() || tree.roster.access(&host) != Access::ReadWrite {
        return Ok(());
    }
    let adopted = adopted_up_to(tree);
    let has_work = changes.iter().map(|it| &it.record.mark).any(|mark| {
        let mut dots = mark.names.iter().map(|name| name.dot).chain([mark.version_dot()]);
        dots.any(|dot| is_unadopted(tree, dot, adopted))
    });
    if !has_work {
        return Ok(());
    }
    tree.replica.last_offer.make(tree.store, &tree.roster, host)
}

/// Applies a record's receipts to the version that is here. If the record's version is no news
/// after that, returns the change to merge in its place.
#[inline(never)]
pub(super) fn apply_receipts(tree: &mut Tree<'_>, change: &Change) -> Result<Option<Change>> {
    let (theirs, second_class) = (&change.record.mark, tree.replica.is_second_class());
    if theirs.receipts.is_empty() && !second_class {
        return Ok(None);
    }
    let Some(mut object) = tree.live(theirs.id)?.filter(|it| it.mark.kind == theirs.kind) else {
        return Ok(None);
    };
    let absent = object.absent;
    let (mark, lineage, mut changed) = (&mut *object.mark, tree.lineage(), false);
    if let Some(version) = mark.version.as_mut().filter(|it| made(tree, it.dot)) {
        if apply_adoption(version, &theirs.receipts, lineage, lineage)? {
            theirs.receipts.of(Adopted::Version).try_for_each(|&it| mark.receipts.add(it))?;
            changed = true;
        }
    }
    // A version that was written while its forerunner was being adopted has the lesser dot.
    let held = mark.version_dot();
    let own = mark.version.as_ref().filter(|_| made(tree, held) && !absent);
    let rank = own.map_or(held, |version| version.vector.latest());
    if held < rank && tree.replica.is_first_class() {
        // No adopter will mend that now that this replica has been upgraded.
        tree.replica.tracker.track(&object.inode)?.touch();
        (object.open, object.unwritten, changed) = (true, false, true);
    }
    if changed {
        tree.commit(&mut object)?;
    }
    if theirs.version_dot() <= held || theirs.version_dot() > rank {
        return Ok(None);
    }
    let mut change = change.try_clone()?;
    (change.record.mark.version, change.size) = (object.mark.version.take(), None);
    Ok(Some(change))
}
