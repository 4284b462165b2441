// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The table of conflicts, and how they are shown.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::codec::{checksum, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{log, DiskOps, Inode, Map, Vec};
use crate::base::text::Escaped;
use crate::model::ids::FileId;
use crate::model::mark::{ConflictKind, Mark};
use core::fmt::{self, Display, Formatter};

/// What a file with a conflict is a rival of.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rivalry {
    CopyOf(FileId),
    /// The digest of a plain name's place.
    Beside((FileId, u64)),
}

#[derive(Default)]
pub(super) struct Conflicts {
    /// Each with its directory.
    files: Map<FileId, (FileId, [Option<Rivalry>; 2])>,
    rivals: Map<Rivalry, Vec<FileId>>,
    /// Those that the log has not told of.
    unreported: Map<FileId, ()>,
    /// Large files that may be the same as the ones they sit beside.
    pub(super) suspects: Vec<FileId>,
    /// Directories that may have lost their last orphan.
    pub(super) vacated: Map<FileId, ()>,
}

impl Conflicts {
    pub(super) fn len(&self) -> usize {
        self.files.len()
    }

    pub(super) fn ids(&self) -> Result<Vec<FileId>> {
        let mut ids = Vec::with_capacity(self.len())?;
        self.files.iter().try_for_each(|(id, _)| ids.push(*id))?;
        Ok(ids)
    }

    pub(super) fn copies_of(&self, origin: FileId) -> Result<Vec<FileId>> {
        self.rivals.get(&Rivalry::CopyOf(origin)).map_or(Ok(Vec::new()), TryClone::try_clone)
    }

    /// Returns whether the log had told of it.
    pub(super) fn remove(&mut self, id: FileId) -> bool {
        let Some((dir, rivalries)) = self.files.remove(&id) else { return false };
        // Failing leaves only an empty directory.
        let _ = self.vacated.insert(dir, ());
        for rivalry in rivalries.into_iter().flatten() {
            let Some(ids) = self.rivals.get_mut(&rivalry) else { continue };
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.rivals.remove(&rivalry);
            }
        }
        self.unreported.remove(&id).is_none()
    }

    pub(super) fn update(&mut self, mark: &Mark) -> Result {
        let reported = self.remove(mark.id);
        let conflict =
            mark.names.iter().find_map(|name| Some((name.place.parent, name.conflict.as_ref()?)));
        let Some((dir, conflict)) = conflict else { return Ok(()) };
        let beside =
            conflict.kind.is_beside().then(|| Rivalry::Beside((dir, checksum(&conflict.original))));
        let rivalries = [mark.copy_of.map(Rivalry::CopyOf), beside];
        self.files.insert(mark.id, (dir, rivalries))?;
        for rivalry in rivalries.into_iter().flatten() {
            let mut ids = self.rivals.remove(&rivalry).unwrap_or_default();
            ids.push(mark.id)?;
            self.rivals.insert(rivalry, ids)?;
        }
        if !reported {
            self.unreported.insert(mark.id, ())?;
        }
        Ok(())
    }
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
    /// Shows every conflict, or those of files that `user` owns.
    pub fn list_conflicts(
        &self,
        user: Option<u32>,
        show: &mut dyn FnMut(&ConflictRow<'_>) -> Result,
    ) -> Result {
        let ids = self.lock()?.state.conflicts.ids()?;
        ids.iter().try_for_each(|&id| self.lock()?.show_conflict(id, user, show))
    }

    /// Tells the log of the conflicts that it has not heard of.
    pub(super) fn report_conflicts(&self) -> Result {
        loop {
            let mut tree = self.lock()?;
            let Some((id, ())) = tree.state.conflicts.unreported.pop_first() else { return Ok(()) };
            self.stats.conflicts_found.add(1);
            tree.show_conflict(id, None, &mut |row| {
                // Other users may read the log, so it names no path.
                let (name, kind) = (self.identity.name, row.kind.word());
                log(format_args!("{name}: a new {kind} conflict; see `ficus conflicts`"));
                Ok(())
            })?;
        }
    }

    /// Whether another version sits beside one of this file's names.
    pub fn is_contested(&self, inode: &Inode) -> Result<bool> {
        let mut tree = self.lock()?;
        if tree.state.conflicts.files.is_empty() {
            return Ok(false);
        }
        let Some(object) = tree.marked(inode)? else { return Ok(false) };
        let rivals = &tree.state.conflicts.rivals;
        Ok(object
            .mark
            .names
            .iter()
            .any(|name| rivals.get(&Rivalry::Beside(name.place.digest())).is_some()))
    }
}

impl Tree<'_> {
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
}
