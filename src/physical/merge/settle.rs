// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Settles the conflicts that need nobody's decision: directories of one name, identical contents,
//! and copies that their own writer has written over.

use super::record::{Merge, Resolve};
use super::version::COMPARED_AT_ONCE;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{Handle, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::{Mark, Name, Version};
use crate::model::record::{Properties, Record};
use crate::physical::disk::contents::same_contents;
use crate::physical::disk::object::Object;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// A file and the one that it sits beside, both published and at rest.
struct Pair {
    loser: Object,
    winner: Object,
    name: Name,
}

impl Pair {
    fn versions(&self) -> [(Handle, Dot); 2] {
        [&self.loser, &self.winner].map(|object| (object.inode.handle(), object.mark.version_dot()))
    }
}

impl Replica {
    /// Compares the files that were too large to compare under the lock.
    pub(crate) fn compare_suspects(&self) -> Result {
        loop {
            let mut tree = self.lock_sound()?;
            let Some(id) = tree.replica.conflicts.next_suspect().filter(|_| !self.is_read_only())
            else {
                return Ok(());
            };
            let Some(before) = tree.pair(id)? else { continue };
            drop(tree);
            if same_contents(&self.store.disk, &before.loser.inode, &before.winner.inode, u64::MAX)?
                == Some(true)
            {
                let mut tree = self.lock_sound()?;
                if let Some(pair) = tree.pair(id)?.filter(|now| now.versions() == before.versions())
                {
                    tree.drop_loser(pair)?;
                }
            }
        }
    }
}

impl Tree<'_> {
    /// The file under the plain name that this one sits beside.
    pub(crate) fn plain_rival(&mut self, name: &Name) -> Result<Option<Inode>> {
        let Some(conflict) = name.conflict.as_ref().filter(|it| it.kind.is_beside()) else {
            return Ok(None);
        };
        let Some(dir) = self.directory(name.place.parent)? else { return Ok(None) };
        self.occupant(&dir, &conflict.original)
    }

    /// Ends the conflicts that the merge of `merged` has shown to be none.
    #[inline(never)]
    pub(crate) fn review_conflicts(&mut self, merged: &Mark, merge: &mut Merge<'_>) -> Result {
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
                    _ => self.drop_if_identical(id)?,
                }
            }
        }
        if let Some(origin) = merged.copy_of.filter(|_| self.replica.is_selective()) {
            self.live(origin)?.iter_mut().try_for_each(|origin| self.note_copies(origin))?;
        }
        if merged.version.is_some() {
            // A replica that lacked the contents may have taken identical ones for a conflict.
            if self.replica.is_selective() && merged.names.iter().any(|it| it.conflict.is_some()) {
                self.replica.conflicts.add_suspect(merged.id)?;
            }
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
        let alike = self.replica.graft_target(&loser.inode)?
            == self.replica.graft_target(&winner.inode)?
            && (loser.ignored || !winner.ignored)
            && !(self.is_strict(&loser.inode)? || self.is_strict(&winner.inode)?);
        if !alike || !self.narrow_to_both(&mut winner, &loser.inode)? {
            return Ok(());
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

    fn pair(&mut self, id: FileId) -> Result<Option<Pair>> {
        let Some(loser) = self.live(id)?.filter(|it| !it.absent && !self.is_busy(&it.inode)) else {
            return Ok(None);
        };
        // One that has come back from limbo has its name for the sake of a version that is still
        // to be seen, whose holder would only rescue it again.
        let was_removed = |it: &Version| loser.mark.removed.dominates(&it.vector, self.lineage());
        if self.replica.is_selective() && loser.mark.version.as_ref().is_some_and(was_removed) {
            return Ok(None);
        }
        for name in loser.mark.names.try_clone()? {
            let winner = self
                .plain_rival(&name)?
                .filter(|it| it.handle() != loser.inode.handle() && !self.is_busy(it));
            let winner = winner.map(|inode| self.marked(&inode)).transpose()?.flatten();
            // A copy can come before the version that displaced it. What has the name until then
            // is about to become a copy too, and cannot stand for this one.
            let is_stale = |it: &Object| {
                loser.mark.copy_of == Some(it.mark.id) && it.mark.version_dot() <= loser.mark.id.0
            };
            let stands =
                |it: &Object| !it.absent && (loser.ignored || !it.ignored) && !is_stale(it);
            if let Some(winner) = winner.filter(stands) {
                return Ok(Some(Pair { loser, winner, name }));
            }
        }
        Ok(None)
    }

    #[inline(never)]
    fn drop_if_identical(&mut self, id: FileId) -> Result {
        let Some(pair) = self.pair(id)?.filter(|it| it.loser.inode.kind() != Kind::Directory)
        else {
            return Ok(());
        };
        match same_contents(self.disk, &pair.loser.inode, &pair.winner.inode, COMPARED_AT_ONCE)? {
            Some(true) => self.drop_loser(pair),
            Some(false) => Ok(()),
            None => self.replica.conflicts.add_suspect(id),
        }
    }

    fn drop_loser(&mut self, Pair { mut loser, mut winner, name }: Pair) -> Result {
        if !self.narrow_to_both(&mut winner, &loser.inode)? {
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
    pub(crate) fn drop_superseded_copies(&mut self, origin: FileId) -> Result {
        let mut ids = self.replica.conflicts.copies_of(origin)?;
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
