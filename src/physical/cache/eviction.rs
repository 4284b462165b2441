// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Evicts contents, without ever dropping the last copy of a version.
//!
//! A replica first stops vouching for what it means to drop, and then finds another that vouches
//! for it. If several do this at once, only one that has not begun can vouch for the last to begin,
//! so a copy always remains. The same argument holds for `min-replicas` copies.

use super::placeholder::{self, Placeholder};
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::exchange::{Handover, NewVersion, MAX_FILES_ASKED};
use crate::model::policy::Key::MinReplicas;
use crate::model::roster::Member;
use crate::physical::catalog::files::LogReader;
use crate::physical::disk::object::Object;
use crate::physical::files::{grants, outside};
use crate::physical::namespace::policies;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// Files whose contents are to go.
pub struct Eviction<'a> {
    replica: &'a Replica,
    pub versions: Vec<NewVersion>,
    /// For each, how many other replicas must vouch for it.
    pub needed: Vec<u64>,
    /// How many files stay because they are in use, or are only this host's.
    pub busy: u64,
    pub ignored: u64,
}

/// A replica's removal. Meanwhile it takes no change from users and vouches for no version.
pub struct Retirement<'a>(&'a Replica);

/// One batch of the list of a replica's versions.
#[derive(Default)]
pub struct Inventory {
    /// The versions whose contents are there.
    pub versions: Vec<NewVersion>,
    pub ignored: u64,
    /// Where to go on from, unless this is the end.
    pub next: Option<u64>,
}

fn version_of(object: &Object) -> NewVersion {
    NewVersion { id: object.mark.id, version: object.mark.version_dot() }
}

/// Starts to evict `files`. Each file comes with the number of copies that are to remain, if
/// `min-replicas` is less.
pub fn begin_eviction<'a>(replica: &'a Replica, files: &[(Inode, u64)]) -> Result<Eviction<'a>> {
    let (versions, needed) = (Vec::with_capacity(files.len())?, Vec::with_capacity(files.len())?);
    let mut eviction = Eviction { replica, versions, needed, busy: 0, ignored: 0 };
    for (inode, remaining) in files {
        let mut tree = replica.lock_sound()?;
        match tree.marked(inode)? {
            _ if replica.store.disk.attributes(inode)?.size == 0 => {}
            Some(object) if object.ignored => eviction.ignored += 1,
            // A crash may have left data in it.
            Some(object) if object.absent => {
                drop(tree);
                if let Ok(Some(mut placeholder)) = placeholder::claim_placeholder(replica, inode) {
                    placeholder.clear()?;
                }
            }
            Some(object) if eviction.versions.iter().any(|it| it.id == object.mark.id) => {}
            Some(object)
                if !tree.is_busy(inode) && !tree.replica.evicting.contains(&object.mark.id) =>
            {
                // A read-only replica's copy is not one of those that count.
                let least = if replica.is_read_only() {
                    1
                } else {
                    policies::setting_locked(&mut tree, inode, MinReplicas)?
                };
                eviction.needed.push(least.max(*remaining))?;
                tree.replica.evicting.insert(object.mark.id, ())?;
                eviction.versions.push(version_of(&object))?;
            }
            _ => eviction.busy += 1,
        }
    }
    Ok(eviction)
}

/// Tells for each version whether it, or a descendant, is stable here and not being evicted.
pub(crate) fn vouch(replica: &Replica, handover: &Handover) -> Result<Vec<bool>> {
    if handover.versions.len() > MAX_FILES_ASKED {
        return Err(Error::EMSGSIZE);
    }
    let mut tree = replica.lock_sound()?;
    grants::enrol_asker(&mut tree, handover.asker)?;
    check_staying(&tree)?;
    let mut answers = Vec::with_capacity(handover.versions.len())?;
    for &NewVersion { id, version } in &handover.versions {
        let held = tree.live(id)?.filter(|it| {
            !(it.absent || it.ignored || tree.is_dirty(&it.inode) || replica.evicting.contains(&id))
        });
        let vector = held.as_ref().and_then(|it| it.mark.version.as_ref()).map(|it| &it.vector);
        answers.push(vector.is_some_and(|it| it.covers(version, tree.lineage())))?;
    }
    tree.announce();
    drop(tree);
    replica.flush_for_peers()?;
    replica.store.journal.commit().map(|()| answers)
}

/// Forgets a replica at its own request.
pub(crate) fn forget_asker(replica: &Replica, asker: Member) -> Result {
    let mut tree = replica.lock_sound()?;
    check_staying(&tree)?;
    let known = tree.roster.member(asker.replica).filter(|it| it.host.key == asker.host.key);
    let known = *known.filter(|it| it.replica != replica.identity.replica).ok_or(Error::EACCES)?;
    tree.change_roster(|roster| roster.enrol(Member { forgotten: true, ..known }))?;
    tree.save_roster()?;
    tree.replica.news.note_local();
    tree.announce();
    replica.store.journal.commit()
}

pub fn begin_retirement(replica: &Replica) -> Result<Retirement<'_>> {
    let _tree = replica.lock()?;
    match replica.membership.set_retiring(true) {
        true => Err(Error::EBUSY),
        false => Ok(Retirement(replica)),
    }
}

impl Eviction<'_> {
    /// Drops the contents of the versions that enough others have vouched for. Returns how many
    /// files and bytes went.
    pub fn finish(&mut self, vouchers: &[u64]) -> Result<(u64, u64)> {
        let (replica, mut placeholders) = (self.replica, Vec::with_capacity(self.versions.len())?);
        let enough = vouchers.iter().zip(&self.needed).map(|(found, needed)| found >= needed);
        for (wanted, _) in self.versions.iter().zip(enough).filter(|(_, enough)| *enough) {
            let mut tree = replica.lock_sound()?;
            let object = tree.live(wanted.id)?.filter(|it| it.mark.version_dot() == wanted.version);
            let Some(mut object) =
                object.filter(|it| !it.absent && !it.open && !tree.is_busy(&it.inode))
            else {
                self.busy += 1;
                continue;
            };
            if outside::has_outside_links(&mut tree, &object)? {
                outside::replace_inode(&mut tree, &mut object, true)?;
                placeholders.push(Placeholder::new(replica, &object)?)?;
                continue;
            }
            // Readers open a file before they look at its flag.
            object.absent = true;
            object.save(tree.store)?;
            if object.inode.has_readers() {
                object.absent = false;
                object.save(tree.store)?;
                self.busy += 1;
            } else {
                placeholders.push(Placeholder::new(replica, &object)?)?;
            }
        }
        replica.deliver_notices();
        // A crash must never leave a hole that is not flagged as absent.
        replica.store.journal.commit()?;
        replica.invalidate();
        placeholders.iter_mut().try_fold((0, 0u64), |(files, bytes), placeholder| {
            placeholder.clear().map(|()| (files + 1, bytes.saturating_add(placeholder.size())))
        })
    }
}

impl Drop for Eviction<'_> {
    fn drop(&mut self) {
        for version in &self.versions {
            self.replica.evicting.remove(&version.id);
        }
    }
}

impl Retirement<'_> {
    /// Lists from log position `after`, 0 at first. A file that changes meanwhile comes again.
    pub fn inventory(&self, after: u64) -> Result<Inventory> {
        let (mut tree, mut inventory) = (self.0.lock_sound()?, Inventory::default());
        let mut log = LogReader::after(after);
        for _ in 0..MAX_FILES_ASKED / 4 {
            let Some((id, slot)) = log.next(&self.0.catalog)? else { break };
            inventory.next = Some(log.position());
            if slot.is_none() {
                continue;
            }
            match tree.live(id)? {
                Some(object) if object.ignored => {
                    inventory.ignored += u64::from(object.mark.kind != Kind::Socket)
                }
                Some(object) if object.mark.version.is_some() && !object.absent => {
                    inventory.versions.push(version_of(&object))?
                }
                _ => {}
            }
        }
        Ok(inventory)
    }

    /// Ends the removal: the replica is forgotten, and closed to users until it is detached.
    pub fn complete(self) {
        grants::learn_forgotten(self.0);
        core::mem::forget(self);
    }
}

impl Drop for Retirement<'_> {
    fn drop(&mut self) {
        self.0.membership.set_retiring(false);
    }
}

/// Fails unless others can go on pulling from this replica.
fn check_staying(tree: &Tree<'_>) -> Result {
    let forgotten = tree.roster.is_forgotten(tree.replica.identity.replica);
    tree.replica.check_first_class().and((!forgotten).then_some(()).ok_or(Error::EROFS))
}
