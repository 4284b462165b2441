// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Opens the directory that holds a conflict, following no symbolic link on the way.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use anyhow::{Context, Result};
use ficus_common::name::Name;
use rustix::fs::ResolveFlags;
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::versions::Unsteady;
use crate::deep;
use crate::mounts::Mount;

/// The directory of `path`, whose leading `/` stands for `top`.
fn beneath(top: impl AsFd, path: &Path) -> Result<OwnedFd> {
    let parent = path.parent().unwrap_or(path);
    let dir = Path::new(".").join(parent.strip_prefix("/").unwrap_or(parent));
    let rules = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    match deep::directory(top, &dir, rules) {
        Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::NOENT | Errno::AGAIN)) => {
            Err(Unsteady::Changed.into())
        }
        other => other.context("cannot open its directory"),
    }
}

pub fn in_tree(top: &Path, path: &Path) -> Result<OwnedFd> {
    beneath(File::open(&*deep::near(top)?).context("cannot open the top of the volume")?, path)
}

pub fn in_mount(mount: &Mount, path: &Path) -> Result<OwnedFd> {
    in_tree(&mount.point, path.strip_prefix(&mount.root).context("it is outside this mount")?)
}

/// Uses a mount of the physical layer that is in no namespace and goes with the result. It needs
/// no other mount, and `conflicts=block` does not reach it.
pub fn in_private_mount(volume: &Name, path: &Path) -> Result<OwnedFd> {
    let root = mount::fsopen("ficus_phys", FsOpenFlags::FSOPEN_CLOEXEC).and_then(|context| {
        mount::fsconfig_set_string(&context, "source", volume.as_str())?;
        mount::fsconfig_create(&context)?;
        let attributes = MountAttrFlags::MOUNT_ATTR_NODEV | MountAttrFlags::MOUNT_ATTR_NOATIME;
        mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)
    });
    match root {
        // It has been detached since its conflicts were listed.
        Err(Errno::NOENT | Errno::NODEV) => Err(Unsteady::Changed.into()),
        root => beneath(root.context("cannot mount the volume's physical layer")?, path),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_link_is_followed_and_the_top_is_not_left() {
        let top = tempfile::tempdir().unwrap();
        std::fs::create_dir(top.path().join("dir")).unwrap();
        std::os::unix::fs::symlink("dir", top.path().join("link")).unwrap();
        let opens = |path| in_tree(top.path(), Path::new(path)).is_ok();
        assert_eq!(["/a", "/dir/a", "/link/a", "/../a"].map(opens), [true, true, false, false]);
    }
}
