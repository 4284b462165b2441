// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the files whose `min-replicas` or `max-replicas` may have come to be unmet.

use super::pins;
use crate::base::codec::{checksum, Coded, Encoder};
use crate::base::error::Result;
use crate::base::platform::{DiskOps, Inode, InodeOps, Map, Vec};
use crate::base::posix::Kind;
use crate::model::exchange::NewVersion;
use crate::model::ids::{FileId, ReplicaId};
use crate::model::policy::Key::{Consistency, MaxReplicas, MinReplicas};
use crate::model::policy::{Policy, UNSET};
use crate::physical::catalog::files::LogReader;
use crate::physical::disk::object::Object;
use crate::physical::disk::walk::Walk;
use crate::physical::namespace::policies;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// Past this many, all files are looked at instead.
const MAX_HEARD: usize = 1 << 16;

/// How many writable replicas are to store a file's contents.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Bounds {
    pub least: u64,
    pub most: u64,
}

impl Bounds {
    const NONE: Bounds = Bounds { least: 1, most: UNSET };

    fn of(policy: &Policy) -> Bounds {
        let most = if policy.is_strict() { UNSET } else { policy.most_replicas() };
        Bounds { least: policy.get(MinReplicas), most }
    }
}

/// What this replica has of a file with bounds.
pub struct Holding {
    pub inode: Inode,
    pub version: NewVersion,
    pub size: u64,
    pub bounds: Bounds,
    pub absent: bool,
    /// Its contents are here, and no pin asks for that.
    pub is_spare: bool,
    pub in_use: bool,
}

/// Goes through all files once, and from then on follows the log.
#[derive(Default)]
pub struct Rounds {
    /// `None` before the first round.
    log: Option<LogReader>,
    walk: Option<Walk>,
    /// The directories that have bounds, as of when all below them was last looked at.
    directories: Map<FileId, Bounds>,
}

/// Whether any file may have bounds. It never sleeps.
pub fn has_bounds(replica: &Replica) -> bool {
    replica.uses(MinReplicas) || replica.uses(MaxReplicas)
}

/// Up to `count` more files whose copies are to be counted; none once `rounds` has caught up.
#[inline(never)]
pub fn next_to_count(replica: &Replica, rounds: &mut Rounds, count: usize) -> Result<Vec<FileId>> {
    let mut files = Vec::with_capacity(count)?;
    while files.len() < count {
        let mut tree = replica.lock_sound()?;
        if rounds.log.is_none() || tree.replica.uncounted.len() >= MAX_HEARD {
            replica.uncounted.clear();
            rounds.walk = Some(Walk::from(&replica.store.root));
            rounds.log.get_or_insert(LogReader::after(replica.catalog.head().counter));
        }
        if rounds.walk.is_some() {
            walk_on(&mut tree, rounds, &mut files)?;
        } else if !read_on(&mut tree, rounds, &mut files)? {
            let Some((id, ())) = tree.replica.uncounted.pop_first() else { break };
            files.push(id)?;
        }
    }
    Ok(files)
}

/// What is here of the file. `None` unless it has contents and bounds.
#[inline(never)]
pub fn holding_of(replica: &Replica, id: FileId) -> Result<Option<Holding>> {
    let mut tree = replica.lock_sound()?;
    let object = tree.live(id)?.filter(|it| it.mark.version.is_some() && !it.ignored);
    let Some(object) = object else { return Ok(None) };
    let (bounds, size) =
        (bounds_of(&mut tree, &object.inode)?, tree.disk.attributes(&object.inode)?.size);
    if bounds == Bounds::NONE || size == 0 {
        return Ok(None);
    }
    Ok(Some(Holding {
        version: NewVersion { id, version: object.mark.version_dot() },
        size,
        bounds,
        absent: object.absent,
        is_spare: !object.absent && !pins::is_pinned(&mut tree, &object)?,
        in_use: object.open || tree.is_busy(&object.inode) || object.inode.has_readers(),
        inode: object.inode.clone(),
    }))
}

/// Whether the ledger says that another replica has merged the version.
pub fn is_merged_at(replica: &Replica, other: ReplicaId, new: NewVersion) -> Result<bool> {
    replica.with_roster(|roster| replica.cursors.has_merged(other, new.version, &roster.lineage))
}

/// A hash that changes when the ledger has news of any of these replicas.
pub fn ledger_digest(replica: &Replica, replicas: &[ReplicaId]) -> Result<u64> {
    let mut rows = Encoder::default();
    replica.cursors.with_ledger(|ledger| {
        replicas.iter().filter_map(|&it| ledger.row(it)).try_for_each(|row| row.put(&mut rows))
    })?;
    Ok(checksum(&rows.bytes))
}

/// Whether anything at or below `top` is strict.
#[inline(never)]
pub fn has_strict_files(replica: &Replica, top: &Inode) -> Result<bool> {
    if !replica.uses(Consistency) {
        return Ok(false);
    }
    let (mut walk, mut strict) = (Walk::from(top), policies::policy_of(replica, top)?.is_strict());
    while let Some(inode) = if strict { None } else { walk.next(&replica.store)? } {
        replica.check_alive()?;
        strict = replica.own_policy(&inode)?.is_strict();
    }
    Ok(strict)
}

/// Queues a file for a count of its copies. It is called for each record from a peer, since a peer
/// logs a file again once it has fetched it.
#[inline]
pub(crate) fn note_heard(tree: &mut Tree<'_>, id: FileId) -> Result {
    match has_bounds(tree.replica) && tree.replica.uncounted.len() < MAX_HEARD {
        true => tree.replica.uncounted.insert(id, ()),
        false => Ok(()),
    }
}

fn bounds_of(tree: &mut Tree<'_>, inode: &Inode) -> Result<Bounds> {
    policies::policy_locked(tree, inode).map(|policy| Bounds::of(&policy))
}

/// Records the directory's bounds, and returns whether they have changed.
fn note_bounds(tree: &mut Tree<'_>, rounds: &mut Rounds, dir: &Object) -> Result<bool> {
    let (id, bounds) = (dir.mark.id, bounds_of(tree, &dir.inode)?);
    let before = rounds.directories.remove(&id).unwrap_or(Bounds::NONE);
    if bounds != Bounds::NONE {
        rounds.directories.insert(id, bounds)?;
    }
    Ok(bounds != before)
}

/// Continues the walk. A file with no mark is skipped, since it is logged when it gets one.
#[inline(never)]
fn walk_on(tree: &mut Tree<'_>, rounds: &mut Rounds, files: &mut Vec<FileId>) -> Result {
    let next = rounds.walk.as_mut().map(|walk| walk.next(tree.store)).transpose()?.flatten();
    rounds.walk.take_if(|_| next.is_none());
    match next.map(|inode| tree.marked(&inode)).transpose()?.flatten() {
        Some(dir) if dir.mark.kind == Kind::Directory => note_bounds(tree, rounds, &dir).map(drop),
        Some(file) => files.push(file.mark.id),
        None => Ok(()),
    }
}

/// Takes the next entry of the log, and returns whether there was one.
#[inline(never)]
fn read_on(tree: &mut Tree<'_>, rounds: &mut Rounds, files: &mut Vec<FileId>) -> Result<bool> {
    let log = rounds.log.get_or_insert(LogReader::after(0));
    let Some((id, slot)) = log.next(&tree.replica.catalog)? else { return Ok(false) };
    if slot.is_none() {
        return Ok(true);
    }
    tree.replica.uncounted.remove(&id);
    match tree.live(id)?.filter(|it| it.mark.kind == Kind::Directory) {
        Some(dir) if note_bounds(tree, rounds, &dir)? => rounds.walk = Some(Walk::from(&dir.inode)),
        Some(_) => {}
        None => {
            rounds.directories.remove(&id);
            files.push(id)?;
        }
    }
    Ok(true)
}
