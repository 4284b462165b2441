// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lets a forgotten replica start again without bringing back what was removed while it was away.
//!
//! The others have reclaimed those tombstones. But if a peer had merged all that a file's mark
//! holds and now knows nothing of the file, it was removed. A file with unsent work stays. One
//! that was last written here goes to the orphanage, since a peer merges a version's mark without
//! its contents where the version loses a conflict.

use crate::api::layer::Peer;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::listing::Listing;
use crate::base::platform::{on_fresh_stack, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::exchange::{Changes, ChangesRequest};
use crate::model::ids::FileId;
use crate::model::version::VersionVector;
use crate::physical::catalog::files::LogReader;
use crate::physical::disk::object::Object;
use crate::physical::files::grants;
use crate::physical::merge::orphanage;
use crate::physical::merge::record::{self, Backlog, Merge, Resolve};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{entries, pending_deletions};
use crate::physical::publish::publisher;

const CHUNK: usize = 128;

/// Drops the files whose removal `source` has reclaimed. No peer may pull until this is done.
pub fn drop_reclaimed(replica: &Replica, source: &dyn Peer) -> Result {
    publisher::publish_all(replica)?;
    let mut cursor = source.progress(replica.identity.replica)?.head;
    let mut ask = |also: Vec<FileId>| -> Result<Changes> {
        let request = ChangesRequest {
            asker: replica.member(),
            cursor,
            roster_digest: 0,
            also,
            merged: None,
        };
        let reply = source.changes(&request)?;
        reply.advance_from(cursor.counter)?;
        cursor = reply.cursor;
        Ok(reply)
    };
    let (peer, ledger) = loop {
        if let Changes { replica: peer, ledger: Some(ledger), roster, .. } = ask(Vec::new())? {
            roster.iter().try_for_each(|roster| grants::merge_roster(replica, roster))?;
            break (peer, ledger);
        }
    };
    let merged = ledger.row(peer).ok_or(Error::EBADMSG)?;

    let mut gone = Vec::new();
    let candidates = files_covered_by(&mut replica.lock_sound()?, merged)?;
    for chunk in candidates.chunks(CHUNK) {
        let mut also = Vec::new();
        also.extend_from_slice(chunk)?;
        let Changes { changes: known, unreadable, .. } = ask(also)?;
        for change in
            known.iter().filter(|it| !it.record.mark.is_live() && it.record.validate().is_ok())
        {
            let merge = || {
                record::merge_change(replica, change, &mut None, &Backlog::default(), Resolve::Wait)
            };
            on_fresh_stack(|| merge().map(drop))?;
        }
        let is_unknown = |id: &&FileId| {
            !unreadable.contains(id) && known.iter().all(|change| change.record.mark.id != **id)
        };
        chunk.iter().filter(is_unknown).try_for_each(|id| gone.push(*id))?;
    }
    // Each round empties directories for the next.
    loop {
        let mut waiting = Vec::new();
        for &id in &gone {
            if !drop_unless_occupied(&mut replica.lock_sound()?, id)? {
                waiting.push(id)?;
            }
        }
        if waiting.len() == gone.len() {
            return Ok(());
        }
        gone = waiting;
    }
}

fn files_covered_by(tree: &mut Tree<'_>, merged: &VersionVector) -> Result<Vec<FileId>> {
    let mut ids = Vec::new();
    let mut log = LogReader::after(0);
    while let Some((id, slot)) = log.next(&tree.replica.catalog)? {
        let Some(object) = tree.live(id)?.filter(|_| slot.is_some() && !id.is_fixed()) else {
            continue;
        };
        let mark = &object.mark;
        // A conflict copy's dots are older than the copy, so they prove nothing about it.
        if (mark.copy_of.is_none() || mark.kind == Kind::Directory)
            && !object.ignored
            && !tree.is_busy(&object.inode)
            && merged.dominates(&mark.history, tree.lineage())
            && merged.covers(mark.version_dot(), tree.lineage())
        {
            ids.push(id)?;
        }
    }
    Ok(ids)
}

/// Removes the file with no tombstone, so that it comes back if some replica does have it.
fn drop_unless_occupied(tree: &mut Tree<'_>, id: FileId) -> Result<bool> {
    let Some(mut object) = tree.live(id)? else { return Ok(true) };
    if object.inode.kind() == Kind::Directory
        && Listing::of(&object.inode).next(tree.disk)?.is_some()
    {
        return Ok(false);
    }
    let author = tree.lineage().writer(object.mark.version_dot().writer);
    if !object.absent && author.is_some_and(|writer| tree.roster.is_forgotten(writer.replica)) {
        return orphan_anew(tree, &mut object);
    }
    for dir_entry in &entries::entries_apart_from(tree, &object, &[])? {
        entries::remove_entry(tree, dir_entry)?;
    }
    tree.retire(&mut object);
    tree.replica.conflicts.remove(id);
    pending_deletions::forget(tree, id)?;
    tree.midway = false;
    Ok(true)
}

fn orphan_anew(tree: &mut Tree<'_>, object: &mut Object) -> Result<bool> {
    let (mark, backlog) = (object.mark.try_clone()?, Backlog::default());
    orphanage::rescue(tree, object, mark, &mut Merge::new(Resolve::Insist, &backlog))
}
