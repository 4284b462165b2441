// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes and removes graft points.

use super::local;
use crate::base::codec::encode;
use crate::base::error::{Error, Result};
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::{Kind, NewFile, RenameMode, XattrMode};
use crate::model::graft::{Target, GRAFT_XATTR};
use crate::physical::disk::shadow::Shadow;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::strictness;
use crate::physical::namespace::tree::Tree;

/// Makes a graft point. It is built out of sight, so that nobody sees it as a plain directory.
pub(crate) fn create_graft(
    replica: &Replica,
    dir: &Inode,
    name: &[u8],
    target: &Target,
) -> Result<Inode> {
    local::check_entry(replica, dir, name, true)?;
    let new = NewFile { permissions: 0o755, ..NewFile::private(Kind::Directory) };
    let mut shadow = Shadow::new(&replica.store.shadows, &new)?;
    let inode = shadow.inode().clone();
    let placed = local::run_change(replica, None, |tree| {
        strictness::check_optimistic(tree, dir).map_err(|_| Error::EOPNOTSUPP)?;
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
    replica.invalidate();
    placed.map(|()| inode)
}

/// Removes a graft point's entries, which are no files of its user's.
pub(super) fn clear_graft(tree: &mut Tree<'_>, point: &Inode) -> Result {
    let mut listing = Listing::of(point);
    while let Some(name) = listing.next(tree.disk)? {
        let entry = Some(tree.disk.lookup(point, &name)?).filter(|it| it.kind() == Kind::Symlink);
        local::unlink(tree, &entry.ok_or(Error::ENOTEMPTY)?, point, &name)?;
    }
    Ok(())
}
