// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds files by their ids, for the layers above.

use super::replica::Replica;
use super::tree::Found;
use crate::base::error::Result;
use crate::base::platform::{Inode, Vec};
use crate::model::exchange::NewVersion;
use crate::model::ids::FileId;

impl Replica {
    /// Whether it has the file or its tombstone.
    pub fn knows(&self, id: FileId) -> Result<bool> {
        Ok(!matches!(self.lock_sound()?.find(id)?, Found::Unknown))
    }

    /// The file that a node is, and the version that this replica now has of it.
    pub fn version_of(&self, inode: &Inode) -> Result<Option<NewVersion>> {
        let mut tree = self.lock()?;
        let Some(id) = tree.load(inode)?.map(|object| object.mark.id) else { return Ok(None) };
        Ok(tree.live(id)?.map(|object| NewVersion { id, version: object.mark.version_dot() }))
    }

    /// One of the file's paths from the volume's root, if it has any.
    pub fn path_of_file(&self, id: FileId) -> Result<Option<Vec<u8>>> {
        let mut tree = self.lock()?;
        let name = tree.live(id)?.and_then(|mut object| object.mark.names.remove(0));
        name.map(|name| tree.path_of(&name.place)).transpose()
    }
}
