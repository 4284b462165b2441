// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Shows conflicts to users.

use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{log, DiskOps, Inode};
use crate::base::text::Escaped;
use crate::model::ids::FileId;
use crate::model::mark::ConflictKind;
use crate::physical::namespace::paths;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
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

/// Shows every conflict, or those of files that `user` owns.
pub fn list_conflicts(
    replica: &Replica,
    user: Option<u32>,
    show: &mut dyn FnMut(&ConflictRow<'_>) -> Result,
) -> Result {
    let ids = replica.conflicts.ids()?;
    ids.iter().try_for_each(|&id| show_conflict(&mut replica.lock()?, id, user, show))
}

/// Reports new conflicts in the kernel log.
pub(crate) fn report_conflicts(replica: &Replica) -> Result {
    loop {
        let mut tree = replica.lock()?;
        let Some(id) = replica.conflicts.next_unreported() else { return Ok(()) };
        replica.stats.conflicts_found.add(1);
        show_conflict(&mut tree, id, None, &mut |row| {
            // Other users may read the log, so it names no path.
            let (name, kind) = (replica.identity.name, row.kind.word());
            log(format_args!("{name}: a new {kind} conflict; see `ficus conflicts`"));
            Ok(())
        })?;
    }
}

/// Whether another version sits beside one of this file's names.
pub fn is_contested(replica: &Replica, inode: &Inode) -> Result<bool> {
    if replica.conflicts.len() == 0 {
        return Ok(false);
    }
    let Some(object) = replica.lock()?.marked(inode)? else { return Ok(false) };
    Ok(object.mark.names.iter().any(|name| replica.conflicts.is_contested(&name.place)))
}

fn show_conflict(
    tree: &mut Tree<'_>,
    id: FileId,
    user: Option<u32>,
    show: &mut dyn FnMut(&ConflictRow<'_>) -> Result,
) -> Result {
    let Some(object) = tree.live(id)? else { return Ok(()) };
    let owner = tree.disk.attributes(&object.inode)?.owner.uid;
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
        let Some(mut path) =
            paths::directory_path(tree, name.place.parent).unless(Error::ENOENT)?
        else {
            continue;
        };
        path.extend_from_slice(&name.place.name)?;
        show(&ConflictRow { kind: conflict.kind, path: &path, original: &conflict.original })?;
    }
    Ok(())
}
