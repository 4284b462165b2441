// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This replica's side of finding and mending versions whose contents differ between replicas.

use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Vec};
use crate::model::exchange::NewVersion;
use crate::model::ids::FileId;
use crate::model::mark::Version;
use crate::model::record::Record;
use crate::physical::catalog::files::LogReader;
use crate::physical::catalog::index::{Location, Slot};
use crate::physical::disk::contents::same_contents;
use crate::physical::disk::object::Object;
use crate::physical::disk::shadow::Shadow;
use crate::physical::files::shadows;
use crate::physical::merge::version;
use crate::physical::namespace::entries::{self, DirEntry};
use crate::physical::namespace::paths;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// The first version after this position of the log that is here as it was published, with
/// its position and its size.
pub fn next_version(replica: &Replica, position: u64) -> Result<Option<(u64, NewVersion, u64)>> {
    let mut log = LogReader::after(position);
    loop {
        let mut tree = replica.lock_sound()?;
        // The audit reports a damaged log.
        let Some((id, slot)) = log.next(&replica.catalog).unless(Error::EBADMSG)?.flatten() else {
            return Ok(None);
        };
        let Some(Slot { location: Location::Inode(handle), position }) = slot else { continue };
        let Some(inode) = tree.disk.find(handle).unless(Error::ESTALE)? else { continue };
        let object = tree.load(&inode)?.filter(|it| it.mark.id == id && it.mark.version.is_some());
        if let Some(object) =
            object.filter(|it| !(it.absent || it.ignored || tree.is_dirty(&inode)))
        {
            if !object.edits(tree.store)?.contents {
                let version = NewVersion { id, version: object.mark.version_dot() };
                return Ok(Some((position, version, tree.disk.attributes(&inode)?.size)));
            }
        }
    }
}

/// The record and a path of a file, if it still has this version.
pub fn locate_version(replica: &Replica, wanted: NewVersion) -> Result<Option<(Record, Vec<u8>)>> {
    let mut tree = replica.lock_sound()?;
    let object = tree.live(wanted.id)?.filter(|it| it.mark.version_dot() == wanted.version);
    let Some(object) = object else { return Ok(None) };
    let place = &object.mark.names.first().ok_or(Error::EUCLEAN)?.place;
    let mut path =
        paths::directory_path(&mut tree, place.parent).unless(Error::ENOENT)?.unwrap_or_default();
    path.extend_from_slice(&place.name)?;
    Ok(Some((tree.record(&object)?, path)))
}

/// Ends a difference under one version, keeping all contents. If `outvoted`, the first of
/// `others` takes the plain name. Fails with `EBUSY` if the file has been or is being written.
#[inline(never)]
pub fn keep_all(
    replica: &Replica,
    wanted: NewVersion,
    others: Vec<Shadow>,
    outvoted: bool,
) -> Result {
    let mut distinct: Vec<Shadow> = Vec::new();
    for shadow in others {
        shadow.settle()?;
        let is_same =
            |it: &Shadow| same_contents(&replica.store.disk, it.inode(), shadow.inode(), u64::MAX);
        if !distinct.iter().any(|it| is_same(it) == Ok(Some(true))) {
            distinct.push(shadow)?;
        }
    }
    let mut tree = replica.lock_sound()?;
    let object = tree.live(wanted.id)?.filter(|it| {
        it.mark.version_dot() == wanted.version && !it.absent && !tree.is_busy(&it.inode)
    });
    let (object, mut others) = (object.ok_or(Error::EBUSY)?, distinct.into_iter());
    // A read-only replica could send no version of its own.
    if let Some(shadow) = (outvoted || replica.is_read_only()).then(|| others.next()).flatten() {
        take_peer_version(&mut tree, object, shadow)?;
    }
    if !replica.is_read_only() {
        others.try_for_each(|shadow| keep_beside(&mut tree, wanted.id, shadow))?;
        let mut object = tree.live(wanted.id)?.ok_or(Error::EUCLEAN)?;
        object.received = true;
        object.add_version(tree.tick(), tree.lineage())?;
        tree.commit(&mut object)?;
    }
    tree.replica.news.note_local();
    tree.announce();
    Ok(())
}

/// Installs `shadow` as the file's version, and keeps the local contents as a conflict copy.
#[inline(never)]
fn take_peer_version(tree: &mut Tree<'_>, mut object: Object, shadow: Shadow) -> Result {
    let record = tree.record(&object)?;
    object.mark.version = Some(Version::first(tree.tick())?);
    version::take_version(
        tree,
        object,
        record.mark.version.try_clone()?.ok_or(Error::EUCLEAN)?,
        &record.properties,
        shadow,
    )
}

#[inline(never)]
fn keep_beside(tree: &mut Tree<'_>, id: FileId, mut shadow: Shadow) -> Result {
    let origin = tree.live(id)?.ok_or(Error::EUCLEAN)?;
    let (record, version) = (tree.record(&origin)?, Version::first(tree.tick())?);
    let (mark, dir_entry) = version::place_beside(tree, &record.mark, version)?;
    let mut object = Object::of_shadow(&shadow, mark)?;
    shadows::mark_shadow(tree, &mut object, &record.properties)?;
    entries::move_entry(
        tree,
        &DirEntry::new(tree.store.shadows.dir(), shadow.name()?)?,
        &dir_entry,
        false,
    )?;
    shadow.installed();
    tree.log(&object)
}
