// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Shows conflicts to users.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{log, DiskOps, Inode};
use crate::base::text::Escaped;
use crate::model::ids::FileId;
use crate::model::mark::ConflictKind;
use core::fmt::{self, Display, Formatter};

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
        let ids = self.conflicts.ids()?;
        ids.iter().try_for_each(|&id| self.lock()?.show_conflict(id, user, show))
    }

    /// Tells the log of the conflicts that it has not heard of.
    pub(crate) fn report_conflicts(&self) -> Result {
        loop {
            let mut tree = self.lock()?;
            let Some(id) = self.conflicts.next_unreported() else { return Ok(()) };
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
        if self.conflicts.len() == 0 {
            return Ok(false);
        }
        let Some(object) = self.lock()?.marked(inode)? else { return Ok(false) };
        Ok(object.mark.names.iter().any(|name| self.conflicts.is_contested(&name.place)))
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
