// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes and removes graft points.

use crate::base::codec::encode;
use crate::base::error::{Error, Result};
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::{Kind, NewFile, RenameMode, XattrMode};
use crate::model::graft::{Target, GRAFT_XATTR};
use crate::physical::disk::shadow::Shadow;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

impl Replica {
    /// It is made out of sight, so that nobody ever takes it for a plain directory.
    pub(crate) fn create_graft(&self, dir: &Inode, name: &[u8], target: &Target) -> Result<Inode> {
        self.check_entry(dir, name, true)?;
        let new = NewFile { permissions: 0o755, ..NewFile::private(Kind::Directory) };
        let mut shadow = Shadow::new(&self.store.shadows, &new)?;
        let inode = shadow.inode().clone();
        let placed = self.change(None, |tree| {
            tree.check_optimistic(dir).map_err(|_| Error::EOPNOTSUPP)?;
            tree.disk.set_xattr(&inode, GRAFT_XATTR, &encode(target)?, XattrMode::Any)?;
            tree.store.journal.intend_entry(dir, name)?;
            let from = (tree.store.shadows.dir(), shadow.name()?);
            tree.disk.rename(from, (dir, name), RenameMode::NoReplace)?;
            shadow.installed();
            tree.touch(&inode);
            tree.touch(dir);
            // Failing that, the publisher lists it.
            let _ = tree.directory_id(&inode);
            Ok(())
        });
        self.invalidate();
        placed.map(|()| inode)
    }
}

impl Tree<'_> {
    /// Removes a graft point's entries, which are no files of its user's.
    pub(crate) fn clear_graft(&mut self, point: &Inode) -> Result {
        let mut listing = Listing::of(point);
        while let Some(name) = listing.next(self.disk)? {
            let entry =
                Some(self.disk.lookup(point, &name)?).filter(|it| it.kind() == Kind::Symlink);
            self.unlink(&entry.ok_or(Error::ENOTEMPTY)?, point, &name)?;
        }
        Ok(())
    }
}
