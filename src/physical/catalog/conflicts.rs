// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The table of the files that have a conflict.

use crate::base::codec::{checksum, TryClone};
use crate::base::error::Result;
use crate::base::platform::{Map, Mutex, Rank, Vec};
use crate::model::ids::FileId;
use crate::model::mark::{Mark, Place};

/// What a conflicting file conflicts with.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ConflictKey {
    CopyOf(FileId),
    /// The digest of a plain name's place.
    Beside((FileId, u64)),
}

#[derive(Default)]
struct Table {
    /// The files in conflict, each with the directories in which it has such names.
    files: Map<FileId, (Vec<FileId>, [Option<ConflictKey>; 2])>,
    rivals: Map<ConflictKey, Vec<FileId>>,
    /// The conflicts that have not been reported in the kernel log.
    unreported: Map<FileId, ()>,
    /// Large files that may be the same as the ones they sit beside.
    suspects: Vec<FileId>,
    /// Directories that may have lost their last orphan.
    vacated: Map<FileId, ()>,
}

pub(crate) struct Conflicts(Mutex<Table>);

impl Conflicts {
    pub(crate) fn new() -> Result<Conflicts> {
        Mutex::new(Table::default(), Rank::Leaf).map(Conflicts)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().files.len()
    }

    pub(crate) fn ids(&self) -> Result<Vec<FileId>> {
        let mut ids = Vec::new();
        self.0.lock().files.iter().try_for_each(|(id, _)| ids.push(*id))?;
        Ok(ids)
    }

    pub(crate) fn copies_of(&self, origin: FileId) -> Result<Vec<FileId>> {
        let table = self.0.lock();
        table.rivals.get(&ConflictKey::CopyOf(origin)).map_or(Ok(Vec::new()), TryClone::try_clone)
    }

    /// Whether another version sits beside this place.
    pub(crate) fn is_contested(&self, place: &Place) -> bool {
        self.0.lock().rivals.get(&ConflictKey::Beside(place.digest())).is_some()
    }

    /// Follows a change of the mark.
    #[inline(never)]
    pub(crate) fn update(&self, mark: &Mark) -> Result {
        self.0.lock().update(mark)
    }

    #[inline(never)]
    pub(crate) fn remove(&self, id: FileId) {
        self.0.lock().remove(id);
    }

    pub(crate) fn clear(&self) {
        *self.0.lock() = Table::default();
    }

    pub(crate) fn next_unreported(&self) -> Option<FileId> {
        self.0.lock().unreported.pop_first().map(|(id, ())| id)
    }

    pub(crate) fn add_suspect(&self, id: FileId) -> Result {
        self.0.lock().suspects.push(id)
    }

    pub(crate) fn next_suspect(&self) -> Option<FileId> {
        self.0.lock().suspects.pop()
    }

    pub(crate) fn add_vacated(&self, dir: FileId) -> Result {
        self.0.lock().vacated.insert(dir, ())
    }

    pub(crate) fn next_vacated(&self) -> Option<FileId> {
        self.0.lock().vacated.pop_first().map(|(id, ())| id)
    }
}

impl Table {
    /// Drops the file's conflict, and returns whether it had been reported.
    fn remove(&mut self, id: FileId) -> bool {
        let Some((dirs, rivalries)) = self.files.remove(&id) else { return false };
        // Failing leaves only an empty directory.
        let _ = dirs.iter().try_for_each(|&dir| self.vacated.insert(dir, ()));
        for rivalry in rivalries.into_iter().flatten() {
            let Some(ids) = self.rivals.get_mut(&rivalry) else { continue };
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.rivals.remove(&rivalry);
            }
        }
        self.unreported.remove(&id).is_none()
    }

    fn update(&mut self, mark: &Mark) -> Result {
        let reported = self.remove(mark.id);
        let conflict =
            mark.names.iter().find_map(|name| Some((name.place.parent, name.conflict.as_ref()?)));
        let Some((dir, conflict)) = conflict else { return Ok(()) };
        let beside = conflict
            .kind
            .is_beside()
            .then(|| ConflictKey::Beside((dir, checksum(&conflict.original))));
        let rivalries = [mark.copy_of.map(ConflictKey::CopyOf), beside];
        let (mut dirs, mut names) =
            (Vec::new(), mark.names.iter().filter(|it| it.conflict.is_some()));
        names.try_for_each(|name| dirs.push(name.place.parent))?;
        self.files.insert(mark.id, (dirs, rivalries))?;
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
