// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers other replicas with batches of the change log.

use crate::base::codec::{checksum, Coded, Encoder, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Map, Vec};
use crate::model::exchange::{Change, Changes, ChangesRequest, MAX_FILES_ASKED, REPLY_BUDGET};
use crate::model::ids::{FileId, HostKey};
use crate::model::reclamation::Ledger;
use crate::model::roster::{Access, Roster};
use crate::model::version::VersionVector;
use crate::physical::catalog::files::LogReader;
use crate::physical::catalog::index::{Location, Slot};
use crate::physical::files::{grants, reading};
use crate::physical::merge::second_class;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::{Found, Tree};
use crate::physical::namespace::{ignored, times};
use crate::physical::status::faults::Action;
use crate::physical::status::health::Damage;
use core::sync::atomic::Ordering::Relaxed;

/// The log entries read for one reply, and the live files among them, which cost more.
pub(crate) const MAX_ENTRIES: u64 = 4096;
const MAX_LIVING: usize = 256;
/// The log entries read under one hold of the lock. This bounds how long users wait.
const ENTRIES_PER_HOLD: u64 = 8;

#[derive(Default)]
struct Reply {
    changes: Vec<Change>,
    unreadable: Vec<FileId>,
    bytes: usize,
    living: usize,
    /// The files looked at, and whether each was described.
    seen: Map<FileId, bool>,
}

/// Sends the log in shorter batches, so that a small volume is pulled as a large one is.
pub fn shorten_replies(replica: &Replica, entries: u64) {
    replica.entries_per_reply.store(entries.clamp(1, MAX_ENTRIES), Relaxed);
}

/// A hash that changes whenever a pull would tell `host`, which is no writer, anything new.
#[inline(never)]
pub fn news_digest(replica: &Replica, host: &HostKey) -> Result<u64> {
    let (roster, mut out) = (replica.membership.roster(), Encoder::default());
    replica.catalog.head().put(&mut out)?;
    roster.as_told_to(host)?.put(&mut out)?;
    ledger_for(replica, &roster, host)?.put(&mut out)?;
    Ok(checksum(&out.bytes))
}

pub(crate) fn changes(replica: &Replica, request: &ChangesRequest) -> Result<Changes> {
    let mut tree = replica.lock_sound()?;
    receive(&mut tree, request)?;
    replica.news.note_pulled();
    let mut reply = Reply::default();
    let mut log = LogReader::after(replica.position_of(request.cursor));
    let (mut asked, mut read) = (request.also.iter(), 0);
    let most = replica.entries_per_reply.load(Relaxed);
    for step in 1.. {
        if let Some(&id) = asked.next() {
            if reply.bytes > REPLY_BUDGET {
                return Err(Error::EMSGSIZE);
            }
            describe(&mut tree, id, &mut reply)?;
        } else if read > 0
            && (read >= most || reply.bytes >= REPLY_BUDGET || reply.living >= MAX_LIVING)
        {
            break;
        } else {
            let entry = log.next(&replica.catalog);
            if matches!(entry, Err(Error::EBADMSG)) {
                replica.report_damage(Damage::Corrupt);
            }
            match entry? {
                Some((id, Some(slot))) => {
                    describe_with_ancestors(&mut tree, id, slot.position, &mut reply)?
                }
                Some(_) => {}
                None => break,
            }
            read += 1;
        }
        if step % ENTRIES_PER_HOLD == 0 {
            let head = replica.catalog.head();
            drop(tree);
            tree = replica.lock_sound()?;
            // What has changed meanwhile is in the log again, and must be described again.
            if replica.catalog.head() != head {
                reply.seen = Map::new();
            }
        }
    }
    let changes = conclude(&mut tree, request, reply, log.position())?;
    drop(tree);
    make_stable(replica).map(|()| changes)
}

/// Commits the changes, since no peer may hear of what a crash could still undo.
#[inline(never)]
fn make_stable(replica: &Replica) -> Result {
    let head = replica.flush_for_peers()?;
    let flushed = (head.counter, replica.membership.saves());
    if !replica.news.is_stable(flushed) {
        replica.store.journal.commit_up_to(head)?;
        replica.news.set_stable(flushed);
    }
    Ok(())
}

/// The ledger for `host`. Only writers wait for every replica, so others get just writers' rows.
#[inline(never)]
fn ledger_for(replica: &Replica, roster: &Roster, host: &HostKey) -> Result<Ledger> {
    let (cursors, own) = (&replica.cursors, replica.identity.replica);
    if replica.is_second_class() {
        return cursors.with_ledger(|it| it.rows_of(|replica| replica == own));
    } else if !roster.denies_writing(host) {
        return cursors.with_ledger(Ledger::try_clone);
    }
    let mut kept = Vec::new();
    roster.writers().try_for_each(|member| kept.push(member.replica))?;
    let is_kept = |replica| replica == own || kept.binary_search(&replica).is_ok();
    let mut ledger = cursors.with_ledger(|it| it.rows_of(is_kept))?;
    // This is how a second-class replica learns what has been adopted.
    ledger.acknowledge(own, cursors.followed(host), &roster.lineage)?;
    Ok(ledger)
}

fn receive(tree: &mut Tree<'_>, request: &ChangesRequest) -> Result {
    let asker = request.asker;
    if request.also.len() > MAX_FILES_ASKED {
        return Err(Error::EMSGSIZE);
    }
    grants::enrol_asker(tree, asker)?;
    let is_read_only = tree.roster.access(&asker.host.key) == Access::ReadOnly;
    if let Some(merged) = request.merged.as_ref().filter(|_| is_read_only) {
        if tree
            .replica
            .cursors
            .change_ledger(|it| it.credit(asker.replica, merged, tree.lineage()))?
        {
            tree.replica.news.note();
        }
    }
    Ok(())
}

/// Ends a reply that has the log up to `position`.
#[inline(never)]
fn conclude(
    tree: &mut Tree<'_>,
    request: &ChangesRequest,
    reply: Reply,
    position: u64,
) -> Result<Changes> {
    let (replica, host) = (tree.replica, &request.asker.host.key);
    second_class::offer(tree, &reply.changes, *host)?;
    let (own, head) = (replica.identity.replica, replica.catalog.head());
    let remaining = replica.catalog.entries_after(position)?;
    let (cursor, ledger) = if remaining == 0 {
        let logged = VersionVector::of(head)?;
        replica.cursors.change_ledger(|it| it.credit(own, &logged, tree.lineage()))?;
        (head, Some(ledger_for(replica, &tree.roster, host)?))
    } else {
        (tree.lineage().ancestor(head, position), None)
    };
    let roster = roster_for(tree, request)?;
    let Reply { changes, unreadable, .. } = reply;
    Ok(Changes { replica: own, roster, changes, unreadable, cursor, remaining, ledger })
}

/// The roster to send, or `None` if the asker's is up to date.
#[inline(never)]
fn roster_for(tree: &Tree<'_>, request: &ChangesRequest) -> Result<Option<Roster>> {
    if request.roster_digest == tree.replica.membership.digest() {
        return Ok(None);
    }
    let roster = tree.roster.as_told_to(&request.asker.host.key)?;
    Ok((roster.digest()? != request.roster_digest).then_some(roster))
}

/// Describes a file, preceded by those of its ancestors that come later in the log, while they fit.
fn describe_with_ancestors(
    tree: &mut Tree<'_>,
    id: FileId,
    position: u64,
    reply: &mut Reply,
) -> Result {
    let start = reply.changes.len();
    describe(tree, id, reply)?;
    let mut next = start;
    while let Some(change) = reply.changes.get(next) {
        let mut parents = Vec::new();
        change.record.mark.names.iter().try_for_each(|name| parents.push(name.place.parent))?;
        for parent in parents {
            if reply.bytes < REPLY_BUDGET && reply.seen.get(&parent).is_none() {
                reply.seen.insert(parent, false)?;
                if tree.slot(parent)?.is_some_and(|slot| slot.position > position) {
                    describe(tree, parent, reply)?;
                }
            }
        }
        next += 1;
    }
    reply.changes.get_mut(start..).unwrap_or_default().reverse();
    Ok(())
}

/// Adds the file's record to the reply, or else its id if the disk cannot read its inode or mark.
fn describe(tree: &mut Tree<'_>, id: FileId, reply: &mut Reply) -> Result {
    if reply.seen.get(&id) == Some(&true) {
        return Ok(());
    }
    let (outcome, faults) = (add_record(tree, id, reply), &tree.replica.faults);
    if outcome.is_ok() && faults.is_empty() {
        return Ok(());
    }
    let Some(Slot { location: Location::Inode(handle), .. }) = tree.slot(id)? else {
        return outcome;
    };
    match outcome {
        Err(error) if error.is_unreadable() && !tree.midway => {
            let cause = if error == Error::EIO { error } else { Error::EUCLEAN };
            faults.note(handle, Action::Read, cause, || None);
            reply.seen.insert(id, true).and(reply.unreadable.push(id))
        }
        _ => outcome.map(|()| faults.clear(handle, Action::Read)),
    }
}

#[inline(never)]
fn add_record(tree: &mut Tree<'_>, id: FileId, reply: &mut Reply) -> Result {
    let mut found = tree.find(id)?;
    if let Found::Live(object) = &mut found {
        ignored::ignore_if_matched(tree, object)?;
    }
    let (record, size, absent) = match found {
        Found::Unknown => return Ok(()),
        Found::Live(object) if object.ignored => return Ok(()),
        Found::Dead(tombstone) => (tombstone, None, false),
        Found::Live(object) => {
            reply.living += 1;
            let mut record = tree.record(&object)?;
            if object.has_private_names() {
                record.mark.names = ignored::names_of(tree, &object, true)?;
            }
            if let Some(time) = times::deferred_time(tree, &object) {
                record.properties.modified = time;
            }
            let size = match reading::snapshot_of(tree, &object) {
                _ if object.mark.version.is_none() => None,
                _ if !tree.is_dirty(&object.inode) => {
                    Some(tree.disk.attributes(&object.inode)?.size)
                }
                Some(snapshot) => {
                    if object.mark.modified == snapshot.version {
                        record.properties.modified = snapshot.modified;
                    }
                    Some(snapshot.size)
                }
                None => None,
            };
            (record, size, object.absent)
        }
    };
    let change = Change { record, size, absent };
    let mut measure = Encoder::default();
    change.put(&mut measure)?;
    reply.bytes += measure.bytes.len();
    reply.seen.insert(id, true)?;
    reply.changes.push(change)
}
