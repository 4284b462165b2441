// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Applies chosen Paxos entries. Applying one again changes nothing, and nor does applying one
//! late, after reconciliation has brought a later state of its files.

use super::acceptor_state::Acceptor;
use crate::api::layer::FileEvent;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, on_fresh_stack, Box, DiskFileOps, DiskOps, InodeOps};
use crate::base::posix::{Kind, KEEP_SIZE};
use crate::model::exchange::Change;
use crate::model::ids::FileId;
use crate::model::paxos::{Amendment, Command, Entry};
use crate::physical::disk::object::Object;
use crate::physical::disk::shadow::Shadow;
use crate::physical::files::{outside, shadows};
use crate::physical::merge::patch;
use crate::physical::merge::record::{self, Backlog, Merge, Outcome, Resolve};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::{Found, Tree};

/// What a disk must have free to vote for an entry, besides the copies of its data.
const SPARE_BYTES: u64 = 1 << 20;
/// Every ext4 takes a file of this size.
const SURE_SIZE: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// If the entry does not apply here, it can fetch the outcome from another replica.
    Follower,
    /// It is the first to apply the entry, and must, whatever was done beneath the mount.
    Holder,
    /// As `Holder`, for a user of this host, whose mount reports the change by itself.
    Author,
}

impl Acceptor<'_> {
    /// Makes sure that applying the entry here will not fail for lack of space or quota, which
    /// would hold up every later one.
    #[inline(never)]
    pub fn make_room(&self, entry: &Entry) -> Result {
        self.replica.reaper.reap();
        let space = self.replica.store.disk.space()?;
        let free = space.available_blocks.saturating_mul(space.block_size);
        if free < SPARE_BYTES + 3 * entry.footprint() as u64 {
            return Err(Error::ENOSPC);
        }
        let mut made = entry.records().iter().filter(|it| it.record.mark.id.0 == entry.id);
        made.try_for_each(|change| shadows::new_shadow(self.replica, &change.record).map(drop))?;
        let Command::Amend(amendment) = &entry.command else { return Ok(()) };
        if amendment.size > SURE_SIZE {
            Shadow::private(&self.replica.store.shadows)?.resize(amendment.size)?;
        }
        // Under the lock, so that nobody takes the file for one that a user is writing.
        let mut tree = self.replica.lock_sound()?;
        if let Some(object) =
            tree.live(amendment.file)?.filter(|it| !it.absent && !amendment.data.is_empty())
        {
            let file = tree.disk.open_quietly(&object.inode)?;
            file.allocate(KEEP_SIZE, amendment.offset, amendment.length)
                .unless(Error::EOPNOTSUPP)?;
        }
        Ok(())
    }

    /// Whether this replica has all that it needs to apply the entry and keep the outcome.
    #[inline(never)]
    pub(crate) fn can_apply(&self, entry: &Entry) -> Result<bool> {
        let mut tree = self.replica.lock_sound()?;
        record::check_clock(&tree, entry.clock())?;
        let votes = self.agreed().voters.contains(&self.replica.identity.replica);
        let has_base = match &entry.command {
            Command::Amend(amendment) => tree
                .live(amendment.file)?
                .is_none_or(|it| has_had_base(&tree, &it, amendment) && !(it.absent && votes)),
            _ => true,
        };
        let able = has_base && tree.lineage().writer(entry.id.writer).is_some();
        drop(tree);
        // Its author has made room already.
        if able && entry.author != self.replica.identity.replica {
            self.make_room(entry)?;
        }
        Ok(able)
    }

    /// Applies the entry. Fails with `ESTALE` if the tree is not in the state that it expects.
    pub(crate) fn apply_to_tree(&self, entry: &Entry, role: Role, later: &[Entry]) -> Result {
        record::check_clock(&self.replica.lock_sound()?, entry.clock())?;
        self.replica.clock().observe(entry.clock());
        let outcome = match &entry.command {
            Command::Merge(changes) => self.merge(changes, entry, role, later),
            Command::Amend(amendment) => self.amend(amendment, entry, role, later),
            _ => return Ok(()),
        };
        self.replica.invalidate();
        self.replica.deliver_notices();
        outcome
    }

    /// Merges on a fresh stack: it needs most of one, and the caller may be deep in a system call.
    fn merge(&self, changes: &[Change], entry: &Entry, role: Role, later: &[Entry]) -> Result {
        let replica = self.replica;
        on_fresh_stack(|| {
            changes.iter().try_for_each(|change| {
                merge_chosen(replica, change, entry, role, is_doomed(change.record.mark.id, later))
            })
        })
    }

    #[inline(never)]
    fn amend(&self, amendment: &Amendment, entry: &Entry, role: Role, later: &[Entry]) -> Result {
        let doomed = is_doomed(amendment.file, later);
        let event = (role != Role::Author).then_some(FileEvent::Written);
        loop {
            let mut tree = self.replica.lock_sound()?;
            if !tree.store.patching.is_idle() {
                drop(tree);
                patch::await_patch(self.replica)?;
                continue;
            }
            let mut object = match tree.find(amendment.file)? {
                Found::Live(object) if object.mark.version_dot() == amendment.base => object,
                // It has this version, or has been edited beneath the mount since the base.
                Found::Live(object) if has_had_base(&tree, &object, amendment) => return Ok(()),
                Found::Dead(_) => return Ok(()),
                Found::Unknown if doomed || role != Role::Follower => return Ok(()),
                _ => return Err(Error::ESTALE),
            };
            if tree.is_busy(&object.inode) {
                return Err(Error::EBUSY);
            } else if !object.absent {
                // Readers must go on seeing each write, so theirs stays the file's inode.
                if role != Role::Author && !object.inode.has_readers() {
                    outside::own_inode(&mut tree, &mut object)?;
                }
                return patch::amend(self.replica, tree, object.inode.clone(), amendment, event);
            }
            let change = amended_hole(&mut tree, &object, amendment)?;
            drop(tree);
            return self.merge(core::slice::from_ref(&change), entry, Role::Follower, later);
        }
    }
}

/// Merges one record of an entry. A `doomed` file that is unknown here may have been removed, and
/// its tombstone reclaimed.
#[inline(never)]
fn merge_chosen(
    replica: &Replica,
    change: &Change,
    entry: &Entry,
    role: Role,
    doomed: bool,
) -> Result {
    let (mark, mut removals, mut shadow) = (&change.record.mark, Backlog::default(), None);
    for other in entry.records().iter().filter(|it| is_removal(it)) {
        removals.changes.insert(other.record.mark.id, other.try_clone()?)?;
    }
    let mut tree = replica.lock_sound()?;
    if matches!(tree.find(mark.id)?, Found::Unknown) {
        match mark.id.0 == entry.id {
            _ if is_removal(change) => return tree.record_removal(&change.record),
            _ if doomed => return Ok(()),
            true if mark.kind == Kind::Regular => {
                shadow = Some(shadows::new_shadow_locked(&mut tree, &change.record)?)
            }
            true => {}
            false if role == Role::Follower => return Err(Error::ESTALE),
            false => return Ok(()),
        }
    }
    let resolve = if role == Role::Follower { Resolve::Wait } else { Resolve::Repair };
    tree.is_quiet = role == Role::Author;
    let outcome =
        record::take_in(&mut tree, change, &mut shadow, &mut Merge::new(resolve, &removals));
    match outcome? {
        Outcome::Merged => Ok(()),
        Outcome::ContentsWait if role != Role::Follower => Ok(()),
        _ => Err(Error::ESTALE),
    }
}

fn is_removal(change: &Change) -> bool {
    let mark = &change.record.mark;
    !mark.is_live() && !mark.history.dots().is_empty()
}

fn is_doomed(id: FileId, later: &[Entry]) -> bool {
    later.iter().flat_map(Entry::records).any(|it| it.record.mark.id == id && is_removal(it))
}

fn has_had_base(tree: &Tree<'_>, object: &Object, amendment: &Amendment) -> bool {
    let version = object.mark.version.as_ref();
    version.is_some_and(|it| it.vector.covers(amendment.base, tree.lineage()))
}

/// The outcome of an amendment, as a replica without the contents would tell of it.
#[inline(never)]
fn amended_hole(
    tree: &mut Tree<'_>,
    object: &Object,
    amendment: &Amendment,
) -> Result<Box<Change>> {
    let mut record = tree.record(object)?;
    record.mark.version = Some(amendment.version.try_clone()?);
    (record.mark.modified, record.properties.modified) =
        (amendment.version.dot, amendment.modified);
    boxed(Change { record, size: Some(amendment.size), absent: true })
}
