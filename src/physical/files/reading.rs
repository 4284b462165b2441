// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Opens published versions for reading, while users may be writing their files.

use super::lookup;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskFile, DiskOps, Inode, InodeOps};
use crate::model::exchange::Want;
use crate::model::ids::FileId;
use crate::physical::disk::object::Object;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::status::faults::Action;
use crate::physical::writes::snapshots::Snapshot;

/// A version, open for reading.
pub(crate) struct OpenVersion {
    inode: Inode,
    pub(crate) file: DiskFile,
    pub(crate) size: u64,
    /// It is too small to have holes.
    pub(crate) dense: bool,
}

/// Runs `read` on a version. `None` unless that was here unchanged for the whole call.
pub(crate) fn with_version<T>(
    replica: &Replica,
    want: &Want,
    read: &mut dyn FnMut(&OpenVersion) -> Result<T>,
) -> Result<Option<T>> {
    let Some(holding) = open_version(&mut replica.lock_sound()?, want)? else { return Ok(None) };
    let value = read(&holding)?;
    // Writers take no lock, so only now is it known that the data was all of one version.
    let now = holder(&mut replica.lock_sound()?, want)?;
    Ok(now.is_some_and(|(inode, _)| inode.handle() == holding.inode.handle()).then_some(value))
}

#[inline(never)]
pub(crate) fn note_unreadable(replica: &Replica, id: FileId, error: Error) {
    replica.faults.note(id, Action::Read, error, || lookup::shown_path(replica, id, None).ok());
}

/// The snapshot that holds the version in the object's mark.
pub(crate) fn snapshot_of(tree: &Tree<'_>, object: &Object) -> Option<Snapshot> {
    tree.replica.snapshots.get(&object.inode.handle()).filter(|it| {
        it.version == object.mark.version_dot()
            && it.is_current(&tree.replica.tracker)
            && !tree.store.patching.covers(&object.inode)
    })
}

/// The inode that holds exactly the version wanted; for a snapshot, with the version's size.
fn holder(tree: &mut Tree<'_>, want: &Want) -> Result<Option<(Inode, Option<u64>)>> {
    let object = tree.live(want.id)?.filter(|object| {
        object.mark.version.as_ref().is_some_and(|it| it.dot == want.version) && !object.absent
    });
    let Some(object) = object else { return Ok(None) };
    Ok(match snapshot_of(tree, &object).map(|it| (it.source, Some(it.size))) {
        None => (!tree.is_dirty(&object.inode)).then(|| (object.inode.clone(), None)),
        snapshot => {
            let now = tree.replica.schedule.ticks();
            tree.replica.snapshots.update(&object.inode.handle(), |it| it.note_use(now));
            snapshot
        }
    })
}

/// Opens the version under the lock, since an open file is not evicted.
fn open_version(tree: &mut Tree<'_>, want: &Want) -> Result<Option<OpenVersion>> {
    let Some((inode, size)) = holder(tree, want)? else { return Ok(None) };
    let (file, attributes) = (tree.disk.open(&inode, false, None)?, tree.disk.attributes(&inode)?);
    let dense = attributes.size <= 4096 && attributes.blocks > 0;
    Ok(Some(OpenVersion { size: size.unwrap_or(attributes.size), dense, inode, file }))
}
