// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds files by their ids, for the layers above.

use crate::base::error::{Error, Result};
use crate::base::platform::{Inode, Vec};
use crate::model::exchange::NewVersion;
use crate::model::ids::FileId;
use crate::model::mark::Place;
use crate::physical::namespace::paths;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Found;

/// Whether the replica has the file or its tombstone.
pub fn knows(replica: &Replica, id: FileId) -> Result<bool> {
    Ok(!matches!(replica.lock_sound()?.find(id)?, Found::Unknown))
}

/// The inode's file id, and the version that the replica now has of that file.
pub fn version_of(replica: &Replica, inode: &Inode) -> Result<Option<NewVersion>> {
    let mut tree = replica.lock()?;
    let Some(id) = tree.load(inode)?.map(|object| object.mark.id) else { return Ok(None) };
    Ok(tree.live(id)?.map(|object| NewVersion { id, version: object.mark.version_dot() }))
}

/// One of the file's paths from the volume's root, if it has any.
pub fn path_of_file(replica: &Replica, id: FileId) -> Result<Option<Vec<u8>>> {
    let mut tree = replica.lock()?;
    let name = tree.live(id)?.and_then(|mut object| object.mark.names.remove(0));
    name.map(|name| paths::path_of(&mut tree, &name.place)).transpose()
}

/// Where users see a file, or for one that is not here, where they would see it at `place`.
#[inline(never)]
pub fn shown_path(replica: &Replica, id: FileId, place: Option<&Place>) -> Result<Vec<u8>> {
    let mut tree = replica.lock()?;
    let name = tree.live(id).unwrap_or(None).and_then(|mut it| it.mark.names.remove(0));
    let place = name.as_ref().map(|name| &name.place).or(place).ok_or(Error::ENOENT)?;
    let mut path = paths::directory_path(&mut tree, place.parent)?;
    path.extend_from_slice(&place.name).map(|()| path)
}
