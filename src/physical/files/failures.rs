// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps the failure of one file from holding up the others.

use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::physical::namespace::paths;
use crate::physical::namespace::tree::Tree;
use crate::physical::status::faults::Action;

/// Whether a failure is that of one file, so that the others can go on.
fn is_of_one_file(error: Error) -> bool {
    !matches!(
        error,
        Error::ENOMEM | Error::EINTR | Error::EROFS | Error::ENODEV | Error::EAGAIN | Error::ENOSPC
    )
}

/// Lists the file as stuck if `outcome` is a failure of that file alone. Returns any other failure.
#[inline(never)]
pub(crate) fn isolate(tree: &mut Tree<'_>, inode: &Inode, outcome: Result) -> Result {
    let faults = &tree.replica.faults;
    let Err(error) = outcome else {
        faults.clear(inode.handle(), Action::Mark);
        return Ok(());
    };
    if is_of_one_file(error) || error == Error::ENOSPC {
        faults.note(inode.handle(), Action::Mark, error, || {
            let (dir, name) = tree.disk.place(inode).ok()??;
            let mut path = paths::path_to(tree, dir).ok()?;
            path.extend_from_slice(&name).ok().map(|()| path)
        });
    }
    is_of_one_file(error).then_some(()).ok_or(error)
}
