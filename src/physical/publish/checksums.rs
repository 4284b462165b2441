// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives checksums to the files that a scan has found. The scan itself reads no contents, so that
//! a large tree is adopted quickly.

use crate::base::error::Result;
use crate::base::platform::InodeOps;
use crate::model::ids::FileId;
use crate::physical::catalog::files::LogReader;
use crate::physical::disk::contents::checksum_of;
use crate::physical::disk::object::Object;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// Limits on one tick's work, which is done only while users write nothing.
const FILES_PER_TICK: usize = 64;

/// Checksums some files, and returns whether there are more.
#[inline(never)]
pub(super) fn add_checksums(replica: &Replica) -> bool {
    let (first, last) = &mut replica.publication.lock().unsummed;
    let mut log = LogReader::after(*first);
    for _ in 0..FILES_PER_TICK {
        if *first >= *last {
            return false;
        }
        // A file that fails goes without, and its next overwrite waits for a commit.
        match log.next(&replica.catalog) {
            Ok(Some((id, Some(_)))) => drop(add_checksum(replica, id)),
            Ok(Some(_)) => {}
            _ => *last = *first,
        }
        *first = log.position();
    }
    true
}

fn add_checksum(replica: &Replica, id: FileId) -> Result {
    let lacking = |tree: &mut Tree<'_>| -> Result<Option<Object>> {
        let object =
            tree.live(id)?.filter(|it| it.checksum().is_none() && it.mark.version.is_some());
        Ok(object.filter(|it| !(it.open || it.absent || tree.is_busy(&it.inode))))
    };
    let Some(before) = lacking(&mut replica.lock_sound()?)? else { return Ok(()) };
    let Some(checksum) = checksum_of(&replica.store.disk, &before.inode)? else { return Ok(()) };
    let mut tree = replica.lock_sound()?;
    let identify = |it: &Object| (it.inode.handle(), it.mark.version_dot());
    if let Some(mut object) = lacking(&mut tree)?.filter(|it| identify(it) == identify(&before)) {
        // Saving the mark would hide a change of mode that was made beneath the mount.
        if !object.edits(&replica.store)?.mode_or_owner {
            object.set_checksum(Some(checksum));
            object.save(&replica.store)?;
            replica.store.journal.note_checksum();
        }
    }
    Ok(())
}
