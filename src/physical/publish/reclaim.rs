// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Forgets the tombstones that have finished both phases; see `model::reclamation`.

use super::checkpoint;
use crate::base::error::{Error, Result};
use crate::model::record::Record;
use crate::model::roster::{Access, Member};
use crate::physical::merge::second_class;
use crate::physical::namespace::removals;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::status::health::Damage;

/// Tombstones reclaimed under one hold of the lock.
const CHUNK: usize = 64;

pub(crate) fn reclaim(replica: &Replica) -> Result {
    loop {
        let mut tree = replica.lock_sound()?;
        for _ in 0..CHUNK {
            if !reclaim_oldest(&mut tree)? {
                return Ok(());
            }
        }
        drop(tree);
        checkpoint::checkpoint_when_due(replica)?;
    }
}

/// Whether tombstones here are waiting for this replica to confirm them.
pub fn is_held_by(replica: &Replica, member: &Member) -> Result<bool> {
    replica.health.check_open()?;
    let counts = !member.forgotten
        && member.replica != replica.identity.replica
        && !replica.health.is_damaged();
    let Some((record, position)) = (if counts { oldest_tombstone(replica)? } else { None }) else {
        return Ok(false);
    };
    let (roster, writer) = (replica.membership.roster(), replica.clock().writer());
    Ok(replica.cursors.with_ledger(|ledger| match replica.is_first_class() {
        false => {
            roster.access(&member.host.key) == Access::ReadWrite
                && !ledger.has_merged(member.replica, record.mark.history.latest(), &roster.lineage)
        }
        true => position > ledger.confirmed(member.replica, writer, &roster.lineage),
    }))
}

fn oldest_tombstone(replica: &Replica) -> Result<Option<(Record, u64)>> {
    let oldest = replica.catalog.oldest();
    if matches!(oldest, Err(Error::EBADMSG)) {
        replica.report_damage(Damage::Corrupt);
    }
    oldest
}

/// Reclaims the oldest tombstone, and returns whether it could.
fn reclaim_oldest(tree: &mut Tree<'_>) -> Result<bool> {
    let Some((mut record, position)) = oldest_tombstone(tree.replica)? else {
        return Ok(false);
    };
    let (own, last) = (tree.replica.identity.replica, record.mark.history.latest());
    let (cursors, hold) = (&tree.replica.cursors, tree.replica.cursors.lowest_hold());
    // A pass that began earlier may still carry a live record that the tombstone must stop.
    let done = match tree.replica.is_first_class() {
        true => position <= removals::horizon(tree).min(hold.unwrap_or(u64::MAX)),
        false
            if tree.replica.is_second_class()
                && position > second_class::adopted_up_to(tree).counter =>
        {
            false
        }
        false => {
            hold.is_none() && cursors.with_ledger(|it| it.writers_have_merged(last, &tree.roster))
        }
    };
    if !done {
        return Ok(false);
    }
    if tree.has_other_replicas()
        && tree.replica.is_first_class()
        && !cursors.has_merged(own, last, tree.lineage())
    {
        // Its remover crashed or was forgotten before any row covered the removal. Nobody could
        // tell it from a new tombstone afterwards, so it goes round again under an event of ours.
        tree.observe(&record.mark);
        record.mark.note_removal(tree.tick(), tree.lineage())?;
        return tree.record_removal(&record).map(|()| true);
    }
    removals::forget_removal(tree, &record.mark)?;
    tree.replica.stats.reclaimed.add(1);
    Ok(true)
}
