// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The table of conflicts, and the settling of those that need nobody's decision.

use super::merge::{Merge, Resolve};
use super::object::Object;
use super::properties;
use super::replica::Replica;
use super::tree::Tree;
use crate::codec::{checksum, TryClone};
use crate::error::{Error, Result, Unless};
use crate::platform::{log, DiskOps, Inode, InodeOps, Vec};
use crate::posix::{AttributeChange, Kind};
use crate::replication::ids::FileId;
use crate::replication::mark::{ConflictKind, Mark, Name};
use crate::replication::record::{Properties, Record};
use crate::text::Escaped;
use core::fmt::{self, Display, Formatter};

/// What is kept in memory of a file with a conflict.
#[derive(Clone, Copy)]
pub(super) struct Contest {
    copy_of: Option<FileId>,
    /// The directory and a hash of the plain name, if it sits beside one.
    beside: Option<(FileId, u64)>,
    /// The log has told of it.
    reported: bool,
}

/// One row of /proc/ficus/conflicts.
pub struct ConflictRow<'a> {
    pub kind: ConflictKind,
    pub path: &'a [u8],
    pub original: &'a [u8],
}

impl Display for ConflictRow<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.kind.word(), Escaped(self.path), Escaped(self.original))
    }
}

impl Replica {
    fn conflicted(&self, wanted: impl Fn(&Contest) -> bool) -> Result<Vec<FileId>> {
        self.lock()?.conflicted(wanted)
    }

    /// Shows every conflict, or those of files that `user` owns.
    pub fn list_conflicts(
        &self,
        user: Option<u32>,
        show: &mut dyn FnMut(&ConflictRow<'_>) -> Result,
    ) -> Result {
        self.conflicted(|_| true)?
            .iter()
            .try_for_each(|&id| self.lock()?.show_conflict(id, user, show))
    }

    /// Tells the log of the conflicts that it has not heard of.
    pub(super) fn report_conflicts(&self) -> Result {
        for &id in &self.conflicted(|contest| !contest.reported)? {
            let mut tree = self.lock()?;
            if let Some(contest) = tree.state.conflicts.get_mut(&id) {
                contest.reported = true;
                self.stats.conflicts_found.add(1);
            }
            tree.show_conflict(id, None, &mut |row| {
                log(format_args!(
                    "{}: {} conflict, kept as {}",
                    self.identity.name,
                    row.kind.word(),
                    Escaped(row.path)
                ));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Whether another version sits beside one of this file's names.
    pub fn is_contested(&self, inode: &Inode) -> Result<bool> {
        let mut tree = self.lock()?;
        if tree.state.conflicts.is_empty() {
            return Ok(false);
        }
        let Some(object) = tree.marked(inode)? else { return Ok(false) };
        Ok(object.mark.names.iter().any(|name| {
            let plain = Some(name.place.digest());
            tree.state.conflicts.values().any(|contest| contest.beside == plain)
        }))
    }
}

impl Tree<'_> {
    fn conflicted(&self, wanted: impl Fn(&Contest) -> bool) -> Result<Vec<FileId>> {
        let mut ids = Vec::new();
        self.state
            .conflicts
            .iter()
            .filter(|(_, it)| wanted(it))
            .try_for_each(|(id, _)| ids.push(*id))?;
        Ok(ids)
    }

    fn show_conflict(
        &mut self,
        id: FileId,
        user: Option<u32>,
        show: &mut dyn FnMut(&ConflictRow<'_>) -> Result,
    ) -> Result {
        let Some(object) = self.live(id)? else { return Ok(()) };
        let owner = self.disk.attributes(&object.inode)?.owner.uid;
        if user.is_some_and(|user| user != owner) {
            return Ok(());
        }
        for (index, name) in object.mark.names.iter().enumerate() {
            let repeated = object
                .mark
                .names
                .iter()
                .take(index)
                .any(|it| it.place == name.place && it.conflict.is_some());
            let Some(conflict) = name.conflict.as_ref().filter(|_| !repeated) else { continue };
            let Some(mut path) = self.directory_path(name.place.parent).unless(Error::ENOENT)?
            else {
                continue;
            };
            path.extend_from_slice(&name.place.name)?;
            show(&ConflictRow { kind: conflict.kind, path: &path, original: &conflict.original })?;
        }
        Ok(())
    }

    pub(super) fn index_conflict(&mut self, mark: &Mark) -> Result {
        let known = self.state.conflicts.remove(&mark.id);
        let Some((name, conflict)) =
            mark.names.iter().find_map(|name| Some((name, name.conflict.as_ref()?)))
        else {
            return Ok(());
        };
        let beside =
            conflict.kind.is_beside().then(|| (name.place.parent, checksum(&conflict.original)));
        let reported = known.is_some_and(|known| known.reported);
        self.state.conflicts.insert(mark.id, Contest { copy_of: mark.copy_of, beside, reported })
    }

    /// The file under the plain name that this one sits beside.
    pub(super) fn plain_rival(&mut self, name: &Name) -> Result<Option<Inode>> {
        let Some(conflict) = name.conflict.as_ref().filter(|it| it.kind == ConflictKind::Name)
        else {
            return Ok(None);
        };
        let Some(dir) = self.directory(name.place.parent)? else { return Ok(None) };
        self.occupant(&dir, &conflict.original)
    }

    /// Ends the conflicts that the merge of `merged` has shown to be none.
    #[inline(never)]
    pub(super) fn review_conflicts(&mut self, merged: &Mark, merge: &mut Merge<'_>) -> Result {
        while let Some(id) = merge.losers.pop() {
            let Some(loser) = self.live(id)? else { continue };
            for name in loser.mark.names.try_clone()? {
                let Some(winner) =
                    self.plain_rival(&name)?.filter(|it| it.handle() != loser.inode.handle())
                else {
                    continue;
                };
                match (loser.inode.kind(), winner.kind()) {
                    (Kind::Directory, Kind::Directory) => {
                        self.merge_directories(&loser, &winner, merge)?
                    }
                    _ => self.drop_if_identical(id, &name, &winner)?,
                }
            }
        }
        if merged.version.is_some() && !self.state.conflicts.is_empty() {
            self.drop_superseded_copies(merged.copy_of.unwrap_or(merged.id))?;
        }
        Ok(())
    }

    fn merge_directories(
        &mut self,
        loser: &Object,
        winner: &Inode,
        merge: &mut Merge<'_>,
    ) -> Result {
        let mut winner = self.adopt(winner)?;
        let (lost, won) = (
            properties::read(self.disk, &loser.inode)?,
            properties::read(self.disk, &winner.inode)?,
        );
        let Some(permissions) = shared_permissions(&lost, &won) else { return Ok(()) };
        if permissions != won.permissions {
            let change =
                AttributeChange { permissions: Some(permissions), ..AttributeChange::default() };
            self.disk.set_attributes(&winner.inode, &change)?;
            winner.mark.stamps.permissions = self.tick();
            self.commit(&mut winner)?;
        }
        merge.resolve = merge.resolve.max(Resolve::Repair);
        if !self.evacuate(loser, Some(winner.mark.id), merge)? {
            return Ok(());
        }
        let mut record = self.record(loser)?;
        record.mark.former = winner.mark.names.pop().map(|name| name.place);
        record.mark.note_removal(self.tick(), self.lineage())?;
        record.mark.successor = Some(winner.mark.id);
        let loser = self.live(loser.mark.id)?.ok_or(Error::EUCLEAN)?;
        self.discard(loser, record)
    }

    #[inline(never)]
    fn drop_if_identical(&mut self, id: FileId, name: &Name, winner: &Inode) -> Result {
        let Some(mut loser) = self.live(id)?.filter(|it| it.mark.is_at(&name.place)) else {
            return Ok(());
        };
        let published = self.marked(winner)?.is_some() && !self.is_busy(winner);
        if !published || self.is_busy(&loser.inode) || !self.same_contents(&loser.inode, winner)? {
            return Ok(());
        }
        let mut mark = loser.mark.try_clone()?;
        mark.note_removal(self.tick(), self.lineage())?;
        mark.drop_name(&name.place);
        if !mark.is_live() {
            return self.discard(loser, Record { mark, properties: Properties::default() });
        }
        for spot in &self.spots_apart_from(&loser, &mark.names)? {
            self.remove_entry(spot)?;
        }
        loser.mark = mark;
        self.commit(&mut loser)
    }

    /// Removes each untouched copy that another version of the file was made from, so that a
    /// writer who goes on writing has one version in the conflict and not many.
    #[inline(never)]
    fn drop_superseded_copies(&mut self, origin: FileId) -> Result {
        let mut ids = self.conflicted(|contest| contest.copy_of == Some(origin))?;
        if ids.is_empty() {
            return Ok(());
        }
        ids.push(origin)?;
        let mut versions = Vec::new();
        for &id in &ids {
            // Once a copy is written to, its run of writes says nothing about the other copies.
            let version = self.live(id)?.and_then(|mut object| object.mark.version.take());
            if let Some(version) = version.filter(|version| id == origin || version.dot == id.0) {
                versions.push(version)?;
            }
        }
        for &id in ids.iter().filter(|&&id| id != origin) {
            let Some(copy) = self.live(id)? else { continue };
            let untouched = copy.mark.version_dot() == id.0
                && copy.mark.names.len() == 1
                && !self.is_busy(&copy.inode);
            if untouched
                && versions.iter().any(|version| version.derives_from(id.0, self.lineage()))
            {
                let mut mark = copy.mark.try_clone()?;
                mark.note_removal(self.tick(), self.lineage())?;
                self.discard(copy, Record { mark, properties: Properties::default() })?;
            }
        }
        Ok(())
    }
}

/// The mode under which two directories can become the second without opening the first one's
/// files to anybody new; `None` if there is none.
fn shared_permissions(lost: &Properties, won: &Properties) -> Option<u16> {
    let ((_, lost_owner, lost_acl), (_, won_owner, won_acl)) = (lost.guard(), won.guard());
    if lost.permissions & 0o555 == 0o555 && lost_acl.is_none() {
        Some(won.permissions)
    } else {
        ((lost_owner, lost_acl) == (won_owner, won_acl))
            .then_some(won.permissions & (lost.permissions | 0o7000))
    }
}
