// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes files, with their owners and permissions right from the start where that can be done.

use super::{inert, Disk};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::DiskOps;
use crate::base::posix::{
    AttributeChange, Kind, NewFile, Owner, DEFAULT_ACL, SETGID, SETUID, TARGET_MAX,
};
use crate::linux::acl::Acl;
use crate::linux::c;
use crate::linux::compat::{self, no_idmap, Creation};
use crate::linux::ffi::{check_pointer, terminated, Defer};
use crate::linux::sys::{Credentials, Inode};

pub(super) fn named(disk: &Disk, dir: &Inode, name: &[u8], new: &NewFile<'_>) -> Result<Inode> {
    dir.directory()?;
    if inert::is_device(new.kind, new.device) {
        return create_device(disk, dir, name, new);
    }
    let (permissions, lost) = masked_permissions(dir, new)?;
    let mode = (new.kind as u16) << 12 | permissions;
    let target;
    let creation = match new.kind {
        Kind::Regular => Creation::Regular { mode },
        Kind::Directory => Creation::Directory { mode },
        Kind::Symlink if new.target.is_empty() => return Err(Error::ENOENT),
        Kind::Symlink if new.target.len() > TARGET_MAX => return Err(Error::ENAMETOOLONG),
        Kind::Symlink => {
            target = terminated(new.target)?;
            Creation::Symlink { target: target.as_ptr() }
        }
        _ => Creation::Special { mode, device: new.device },
    };
    make_as(disk, new.owner, lost, |credentials| make(disk, dir, name, creation, credentials))
}

pub(super) fn unnamed(disk: &Disk, dir: &Inode, new: &NewFile<'_>) -> Result<Inode> {
    dir.directory()?;
    let (permissions, lost) = masked_permissions(dir, new)?;
    let (mode, flags) =
        ((Kind::Regular as u16) << 12 | permissions, c::O_TMPFILE | c::O_RDWR | c::O_LARGEFILE);
    make_as(disk, new.owner, lost, |credentials| {
        // SAFETY: The directory is alive and there is write access. The file is ours alone,
        // and its dentry is positive and outlives it.
        disk.change(&[dir], credentials, || unsafe {
            let file = c::kernel_tmpfile_open(
                no_idmap(),
                dir.0.as_ptr(),
                mode,
                flags as i32,
                credentials.as_ptr(),
            );
            let file = check_pointer(file)?;
            let _close = Defer(|| c::__fput_sync(file));
            Ok(disk.adopt(c::dget(compat::file_dentry(file))))
        })
    })
}

pub(super) fn make(
    disk: &Disk,
    dir: &Inode,
    name: &[u8],
    creation: Creation,
    credentials: &Credentials,
) -> Result<Inode> {
    let parent = dir.directory()?;
    disk.change(&[dir], credentials, || {
        // SAFETY: There is write access, and ext4 makes the new dentry positive.
        Ok(unsafe { disk.adopt(compat::create(parent, name, creation)?) })
    })
}

/// Has `make` make a file for `owner`, and gives it back the permissions that are `lost`.
fn make_as(
    disk: &Disk,
    owner: Owner,
    lost: u16,
    make: impl FnOnce(&Credentials) -> Result<Inode>,
) -> Result<Inode> {
    let other = (owner != Owner::default()).then(|| Credentials::new(owner)).transpose()?;
    let inode = make(other.as_ref().unwrap_or(&disk.as_root))?;
    if lost != 0 {
        let permissions = Some(disk.attributes(&inode)?.permissions | lost);
        disk.set_attributes(&inode, &AttributeChange { permissions, ..Default::default() })?;
    }
    Ok(inode)
}

/// It is root's and closed from the start, so the mode that it would have had is worked out here.
#[inline(never)]
fn create_device(disk: &Disk, dir: &Inode, name: &[u8], new: &NewFile<'_>) -> Result<Inode> {
    let default = disk.xattr(dir, DEFAULT_ACL).unless(Error::ENODATA)?;
    let allowed = default.map_or(!new.umask, |acl| inert::acl_permissions(&acl));
    let change = AttributeChange {
        permissions: Some(new.permissions & (allowed | !c::S_IRWXUGO)),
        uid: Some(new.owner.uid),
        ..AttributeChange::default()
    };
    let creation = Creation::Special { mode: (new.kind as u16) << 12, device: new.device };
    let owner = Owner { uid: 0, ..new.owner };
    let inode = make_as(disk, owner, 0, |rights| make(disk, dir, name, creation, rights))?;
    disk.set_attributes(&inode, &change).map(|()| inode)
}

/// The permissions to make `new` with, and those to add afterwards: ext4 applies the umask of the
/// calling task, which may be the wrong one.
fn masked_permissions(dir: &Inode, new: &NewFile<'_>) -> Result<(u16, u16)> {
    // A program gets these afterwards, so that it is inert from the start.
    let late = if new.kind == Kind::Regular { new.permissions & (SETUID | SETGID) } else { 0 };
    let permissions = new.permissions & c::S_IALLUGO & !late;
    // SAFETY: The `fs_struct` is the current task's; it is null only once that is exiting.
    let own = unsafe { c::current_fs().as_ref().ok_or(Error::EINTR)?.umask } as u16;
    let wanted = new.umask & c::S_IRWXUGO;
    if permissions & own == permissions & wanted || new.kind == Kind::Symlink {
        return Ok((permissions, late));
    }
    // SAFETY: The inode is alive; the result is a new reference, null or an error.
    let default = unsafe { Acl::from_raw(c::get_inode_acl(dir.0.inode(), c::ACL_TYPE_DEFAULT)) }?;
    if !default.as_ptr().is_null() {
        return Ok((permissions, late));
    }
    Ok((permissions & !wanted, permissions & !wanted & own | late))
}
