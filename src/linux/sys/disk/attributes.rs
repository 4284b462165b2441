// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads and sets attributes. A file that could confer rights is stored in its [`inert`] form.

use super::inert::{self, Mode};
use super::{xattr, Disk};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, InodeOps};
use crate::base::posix::{
    AttributeChange, Attributes, Kind, Owner, XattrMode, ACCESS_ACL, CAPABILITIES, SETGID, SETUID,
};
use crate::linux::acl::Acl;
use crate::linux::c;
use crate::linux::compat::{self, no_idmap};
use crate::linux::ffi::{self, check, zeroed, Defer};
use crate::linux::sys::work::without_size_limit;
use crate::linux::sys::{from_timespec, to_timespec, Inode, Vec};
use core::ptr::null_mut;

impl Disk {
    /// As ext4 has them, which for some files is their [`inert`] form.
    #[inline(never)]
    pub(super) fn stored_attributes(&self, inode: &Inode) -> Result<Attributes> {
        let mut stat = zeroed!(c::kstat {});
        let changed = self.held_times.of(inode).shown(inode, || {
            // SAFETY: The path is alive.
            check(unsafe {
                c::vfs_getattr_nosec(inode.0.as_ptr(), &mut stat, c::STATX_BASIC_STATS, 0)
            })?;
            Ok(from_timespec(stat.ctime))
        })?;
        Ok(Attributes {
            number: stat.ino,
            kind: inode.kind(),
            permissions: stat.mode & c::S_IALLUGO,
            owner: Owner { uid: stat.uid.val, gid: stat.gid.val },
            links: stat.nlink,
            device: stat.rdev,
            size: stat.size as u64,
            blocks: stat.blocks,
            accessed: from_timespec(stat.atime),
            modified: from_timespec(stat.mtime),
            changed,
        })
    }

    pub(super) fn store_attributes(&self, inode: &Inode, change: &AttributeChange) -> Result {
        without_size_limit(change.size.unwrap_or(0), || {
            let mut attr = zeroed!(c::iattr { ia_valid: c::ATTR_CTIME });
            // A symbolic link has no permissions of its own to set.
            if let Some(permissions) = change.permissions.filter(|_| inode.kind() != Kind::Symlink)
            {
                attr.ia_valid |= c::ATTR_MODE;
                attr.ia_mode = (inode.kind() as u16) << 12 | (permissions & c::S_IALLUGO);
            }
            if let Some(uid) = change.uid {
                attr.ia_valid |= c::ATTR_UID;
                *compat::iattr_owner(&mut attr).0 = uid;
            }
            if let Some(gid) = change.gid {
                attr.ia_valid |= c::ATTR_GID;
                *compat::iattr_owner(&mut attr).1 = gid;
            }
            if let Some(size) = change.size {
                inode.require_regular()?;
                attr.ia_valid |= c::ATTR_SIZE | c::ATTR_MTIME;
                attr.ia_size = ffi::offset(size)?;
            }
            if let Some(time) = change.accessed {
                attr.ia_valid |= c::ATTR_ATIME | c::ATTR_ATIME_SET;
                attr.ia_atime = to_timespec(time);
            }
            if let Some(time) = change.modified {
                attr.ia_valid |= c::ATTR_MTIME | c::ATTR_MTIME_SET;
                attr.ia_mtime = to_timespec(time);
            }
            self.apply(inode, &mut attr)
        })
    }

    pub(super) fn store_xattr(
        &self,
        inode: &Inode,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result {
        self.change(&[inode], &self.as_nobody, || xattr::set(inode, name, value, mode))
    }

    #[inline(never)]
    pub(super) fn restore_true_mode(&self, inode: &Inode, file: &mut Attributes) -> Result {
        let _rights = self.as_nobody.assume();
        let saved = xattr::get(inode, inert::TRUE_MODE).unless(Error::ENODATA)?;
        saved.iter().for_each(|saved| inert::restore(file, saved));
        Ok(())
    }

    #[inline(never)]
    pub(super) fn with_true_mode(&self, inode: &Inode, acl: &[u8]) -> Result<Vec<u8>> {
        inert::acl_with(acl, self.attributes(inode)?.permissions)
    }

    /// Saves the true mode if `file` needs an inert one, and returns that.
    fn save_true_mode(&self, inode: &Inode, file: &Attributes, mode: Mode) -> Result<Option<Mode>> {
        let Some(stored) = mode.inert(file) else { return Ok(None) };
        self.store_xattr(inode, inert::TRUE_MODE, &mode.encode(), XattrMode::Any)?;
        Ok(Some(stored))
    }

    #[inline(never)]
    pub(super) fn set_attributes_inertly(&self, inode: &Inode, change: &AttributeChange) -> Result {
        let file = self.attributes(inode)?;
        let mode = Mode {
            permissions: change.permissions.unwrap_or(file.permissions) & c::S_IALLUGO,
            uid: change.uid.unwrap_or(file.owner.uid),
        };
        let inert = self.save_true_mode(inode, &file, mode)?;
        let Mode { permissions, uid } = inert.unwrap_or(mode);
        let stored = AttributeChange { permissions: Some(permissions), uid: Some(uid), ..*change };
        self.store_attributes(inode, &stored)?;
        if inert.is_none() {
            self.remove_xattr(inode, inert::TRUE_MODE).unless(Error::ENODATA)?;
        }
        Ok(())
    }

    /// The value to store, if that is another.
    #[inline(never)]
    pub(super) fn make_xattr_inert(
        &self,
        inode: &Inode,
        name: &[u8],
        value: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        match name {
            CAPABILITIES => inert::convert_capabilities(value, false).map(Some),
            ACCESS_ACL if may_confer_rights(inode) && !Acl::decode(value)?.as_ptr().is_null() => {
                let file = self.attributes(inode)?;
                let permissions = file.permissions & !c::S_IRWXUGO | inert::acl_permissions(value);
                let stored =
                    self.save_true_mode(inode, &file, Mode { permissions, ..Mode::of(&file) })?;
                stored.map(|stored| inert::acl_with(value, stored.permissions)).transpose()
            }
            _ => Ok(None),
        }
    }

    fn apply(&self, inode: &Inode, attr: &mut c::iattr) -> Result {
        self.change(&[inode], &self.as_nobody, || {
            // SAFETY: The inode is alive, and is locked as `notify_change` requires.
            unsafe {
                c::inode_lock(inode.0.inode());
                let _unlock = Defer(|| c::inode_unlock(inode.0.inode()));
                check(c::notify_change(no_idmap(), inode.0.dentry(), attr, null_mut()))
            }
        })
    }
}

/// A quick test that most files fail.
#[inline]
pub(super) fn may_confer_rights(inode: &Inode) -> bool {
    // SAFETY: The inode is alive.
    let mode = unsafe { (&raw const (*inode.0.inode()).i_mode).read_volatile() };
    match inode.kind() {
        Kind::Regular => mode & (SETUID | SETGID) != 0,
        kind => matches!(kind, Kind::Block | Kind::Character),
    }
}
