// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the files whose `min-replicas` or `max-replicas` may have come to be unmet.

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

impl Replica {
    /// Whether any file may have bounds. It never sleeps.
    pub fn has_bounds(&self) -> bool {
        self.uses(MinReplicas) || self.uses(MaxReplicas)
    }

    /// Up to `count` more files to look at; none once it has caught up.
    #[inline(never)]
    pub fn next_to_count(&self, rounds: &mut Rounds, count: usize) -> Result<Vec<FileId>> {
        let mut files = Vec::with_capacity(count)?;
        while files.len() < count {
            let mut tree = self.lock_sound()?;
            if rounds.log.is_none() || tree.replica.uncounted.len() >= MAX_HEARD {
                self.uncounted.clear();
                rounds.walk = Some(Walk::from(&self.store.root));
                rounds.log.get_or_insert(LogReader::after(self.catalog.head().counter));
            }
            if rounds.walk.is_some() {
                tree.walk_on(rounds, &mut files)?;
            } else if !tree.read_on(rounds, &mut files)? {
                let Some((id, ())) = tree.replica.uncounted.pop_first() else { break };
                files.push(id)?;
            }
        }
        Ok(files)
    }

    /// `None` unless it is a file with contents and with bounds.
    #[inline(never)]
    pub fn holding(&self, id: FileId) -> Result<Option<Holding>> {
        let mut tree = self.lock_sound()?;
        let object = tree.live(id)?.filter(|it| it.mark.version.is_some() && !it.ignored);
        let Some(object) = object else { return Ok(None) };
        let (bounds, size) =
            (tree.bounds(&object.inode)?, tree.disk.attributes(&object.inode)?.size);
        if bounds == Bounds::NONE || size == 0 {
            return Ok(None);
        }
        Ok(Some(Holding {
            version: NewVersion { id, version: object.mark.version_dot() },
            size,
            bounds,
            absent: object.absent,
            is_spare: !object.absent && !tree.is_pinned(&object)?,
            in_use: object.open || tree.is_busy(&object.inode) || object.inode.has_readers(),
            inode: object.inode,
        }))
    }

    /// Whether the ledger says that another replica has merged the version.
    pub fn is_merged_at(&self, replica: ReplicaId, new: NewVersion) -> Result<bool> {
        self.with_roster(|roster| self.cursors.has_merged(replica, new.version, &roster.lineage))
    }

    /// It changes when the ledger has news of any of these replicas.
    pub fn ledger_digest(&self, replicas: &[ReplicaId]) -> Result<u64> {
        let mut rows = Encoder::default();
        self.cursors.with_ledger(|ledger| {
            replicas.iter().filter_map(|&it| ledger.row(it)).try_for_each(|row| row.put(&mut rows))
        })?;
        Ok(checksum(&rows.bytes))
    }

    /// Whether anything at or below `top` is strict.
    #[inline(never)]
    pub fn has_strict_files(&self, top: &Inode) -> Result<bool> {
        if !self.uses(Consistency) {
            return Ok(false);
        }
        let (mut walk, mut strict) = (Walk::from(top), self.policy(top)?.is_strict());
        while let Some(inode) = if strict { None } else { walk.next(&self.store)? } {
            self.check_alive()?;
            strict = self.own_policy(&inode)?.is_strict();
        }
        Ok(strict)
    }
}

impl Tree<'_> {
    /// Called for each record from a peer, which logs a file again when it has fetched it.
    #[inline]
    pub(crate) fn note_heard(&mut self, id: FileId) -> Result {
        match self.replica.has_bounds() && self.replica.uncounted.len() < MAX_HEARD {
            true => self.replica.uncounted.insert(id, ()),
            false => Ok(()),
        }
    }

    fn bounds(&mut self, inode: &Inode) -> Result<Bounds> {
        self.policy(inode).map(|policy| Bounds::of(&policy))
    }

    /// Returns whether the directory's bounds are other than they were.
    fn note_bounds(&mut self, rounds: &mut Rounds, dir: &Object) -> Result<bool> {
        let (id, bounds) = (dir.mark.id, self.bounds(&dir.inode)?);
        let before = rounds.directories.remove(&id).unwrap_or(Bounds::NONE);
        if bounds != Bounds::NONE {
            rounds.directories.insert(id, bounds)?;
        }
        Ok(bounds != before)
    }

    /// What has no mark yet is logged when it gets one.
    #[inline(never)]
    fn walk_on(&mut self, rounds: &mut Rounds, files: &mut Vec<FileId>) -> Result {
        let next = rounds.walk.as_mut().map(|walk| walk.next(self.store)).transpose()?.flatten();
        rounds.walk.take_if(|_| next.is_none());
        match next.map(|inode| self.marked(&inode)).transpose()?.flatten() {
            Some(dir) if dir.mark.kind == Kind::Directory => {
                self.note_bounds(rounds, &dir).map(drop)
            }
            Some(file) => files.push(file.mark.id),
            None => Ok(()),
        }
    }

    /// Takes the next entry of the log, and returns whether there was one.
    #[inline(never)]
    fn read_on(&mut self, rounds: &mut Rounds, files: &mut Vec<FileId>) -> Result<bool> {
        let log = rounds.log.get_or_insert(LogReader::after(0));
        let Some((id, slot)) = log.next(&self.replica.catalog)? else { return Ok(false) };
        if slot.is_none() {
            return Ok(true);
        }
        self.replica.uncounted.remove(&id);
        match self.live(id)?.filter(|it| it.mark.kind == Kind::Directory) {
            Some(dir) if self.note_bounds(rounds, &dir)? => {
                rounds.walk = Some(Walk::from(&dir.inode))
            }
            Some(_) => {}
            None => {
                rounds.directories.remove(&id);
                files.push(id)?;
            }
        }
        Ok(true)
    }
}
