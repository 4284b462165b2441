// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the paths of files, also of those whose directories have been removed.

use super::owners;
use super::replica::Replica;
use super::tree::{Found, Tree};
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Inode, InodeOps, Map, Vec};
use crate::base::posix::TARGET_MAX;
use crate::model::ids::FileId;
use crate::model::mark::Place;
use crate::model::record::{Properties, SERVICE_NAME};

pub(crate) struct Ancestor {
    pub(crate) id: FileId,
    pub(crate) name: Vec<u8>,
    pub(crate) properties: Properties,
}

/// The directories above a place, innermost first, removed ones included.
pub(crate) struct Ancestry {
    pub(crate) directories: Vec<Ancestor>,
    /// The root or the orphanage; `None` if the way there is no longer known.
    pub(crate) top: Option<FileId>,
}

impl Ancestry {
    /// The path from the top; the name alone, with no slash, if that would be too long to use.
    pub(crate) fn path(&self, name: &[u8]) -> Result<Vec<u8>> {
        let length: usize = self.directories.iter().map(|it| it.name.len() + 1).sum();
        if length + name.len() >= TARGET_MAX {
            return copy_of(name);
        }
        let mut path = Vec::new();
        for part in self.directories.iter().rev().map(|it| &*it.name).chain([name]) {
            path.push(b'/')?;
            path.extend_from_slice(part)?;
        }
        Ok(path)
    }
}

/// The directory that users find `dir` in, and its name there.
pub(crate) fn place_shown(replica: &Replica, dir: &Inode) -> Result<(Inode, Vec<u8>)> {
    if dir.handle() == replica.store.service.handle() {
        return Ok((replica.store.root.clone(), copy_of(SERVICE_NAME)?));
    }
    replica.store.disk.place(dir)?.ok_or(Error::ESTALE)
}

pub(crate) fn ancestry(tree: &mut Tree<'_>, mut id: FileId) -> Result<Ancestry> {
    let (mut directories, mut seen) = (Vec::new(), Map::new());
    while !id.is_fixed() {
        let (place, properties) = match tree.find(id)? {
            _ if seen.get(&id).is_some() => (None, Properties::default()),
            Found::Live(mut object) => {
                let properties = owners::shared_properties(tree, &object.inode)?;
                let name = object.mark.names.pop();
                (name.map(|it| Place::new(it.place.parent, it.intended())).transpose()?, properties)
            }
            Found::Dead(mut record) => {
                (record.mark.former.take(), core::mem::take(&mut record.properties))
            }
            Found::Unknown => (None, Properties::default()),
        };
        let Some(Place { parent, name }) = place else {
            return Ok(Ancestry { directories, top: None });
        };
        directories.push(Ancestor { id, name, properties }).and(seen.insert(id, ()))?;
        id = parent;
    }
    Ok(Ancestry { directories, top: Some(id) })
}

/// The path of a place from the volume's root, or from the orphanage if it is in there.
pub(crate) fn path_of(tree: &mut Tree<'_>, place: &Place) -> Result<Vec<u8>> {
    ancestry(tree, place.parent)?.path(&place.name)
}

/// Where a live directory is, as users spell it, with a slash at each end.
pub(crate) fn directory_path(tree: &mut Tree<'_>, id: FileId) -> Result<Vec<u8>> {
    let dir = tree.directory(id)?.ok_or(Error::ENOENT)?;
    path_to(tree, dir)
}

pub(crate) fn path_to(tree: &Tree<'_>, mut at: Inode) -> Result<Vec<u8>> {
    let mut parts = Vec::new();
    while at.handle() != tree.store.root.handle() {
        let (parent, name) =
            place_shown(tree.replica, &at).unless(Error::ESTALE)?.ok_or(Error::ENOENT)?;
        parts.push(name)?;
        at = parent;
    }
    let mut path = copy_of(b"/")?;
    while let Some(part) = parts.pop() {
        path.extend_from_slice(&part)?;
        path.push(b'/')?;
    }
    Ok(path)
}
