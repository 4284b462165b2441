// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What inodes of every kind have: permissions, attributes and times. Also links' targets.

use super::inode::Inode;
use super::{pages, privileges, xattr};
use crate::api::layer::Node;
use crate::base::error::{Error, Result};
use crate::base::posix::{AttributeChange, CAPABILITIES, TARGET_MAX};
use crate::linux::ffi::{
    allocated, check, error_pointer, negative, pointer, status, zeroed, Table,
};
use crate::linux::sys::{from_timespec, to_timespec};
use crate::linux::{c, compat};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering};

pub(super) const COMMON: c::inode_operations = zeroed!(c::inode_operations {
    permission: Some(permission),
    getattr: Some(getattr),
    setattr: Some(setattr),
    update_time: Some(update_time),
    listxattr: Some(xattr::list),
    get_inode_acl: Some(xattr::get_acl),
    set_acl: Some(xattr::set_acl),
});

pub(super) static PLAIN: Table<c::inode_operations> =
    Table(c::inode_operations { fiemap: Some(fiemap), ..COMMON });

pub(super) static SYMLINK: Table<c::inode_operations> =
    Table(c::inode_operations { get_link: Some(get_link), ..COMMON });

unsafe extern "C" fn permission(idmap: *mut c::mnt_idmap, raw: *mut c::inode, mask: i32) -> i32 {
    // SAFETY: The VFS holds the inode; only by RCU if it says that we may not block.
    let inode = unsafe { Inode::from_raw(raw) };
    if !inode.is_current() {
        if mask & c::MAY_NOT_BLOCK != 0 {
            return -c::ECHILD;
        }
        inode.superblock().moves.catch_up();
        let passing = mask & (c::MAY_READ | c::MAY_WRITE) == 0 && inode.is_passed_unasked();
        if let Err(error) = if passing { Ok(()) } else { inode.ensure_current() } {
            return negative(error);
        }
    }
    if let Err(error) = privileges::check_permission(inode, mask) {
        return negative(error);
    }
    let _squashed = inode.superblock().squash();
    // SAFETY: The arguments are the VFS's own.
    unsafe { c::generic_permission(idmap, raw, mask) }
}

unsafe extern "C" fn getattr(
    idmap: *mut c::mnt_idmap,
    path: *const c::path,
    stat: *mut c::kstat,
    mask: u32,
    flags: u32,
) -> i32 {
    // SAFETY: The VFS holds the path, and `stat` is ours to fill in.
    let (inode, stat) = unsafe { (Inode::of((*path).dentry), &mut *stat) };
    if flags & c::AT_STATX_DONT_SYNC == 0 {
        if let Err(error) = inode.confirm() {
            return negative(error);
        }
    }
    let show_cached = |stat: &mut c::kstat| {
        // SAFETY: The inode is alive.
        unsafe { c::generic_fillattr(idmap, mask, inode.as_ptr(), stat) };
        Ok(())
    };
    let (current, node) = (inode.is_current(), inode.node());
    let found = match node.lower() {
        // This leaves the inode alone, so that parallel calls share no lock.
        Some(_) if current => inode.layer().attributes(&node),
        None if flags & c::AT_STATX_DONT_SYNC != 0 && inode.versions().is_none() => {
            return status(|| show_cached(stat))
        }
        _ => pages::send(inode).and_then(|()| inode.refresh()),
    };
    status(|| {
        let found = match found {
            Err(Error::ESTALE | Error::ENOENT) if inode.is_removed() => return show_cached(stat),
            found => found?,
        };
        // SAFETY: The inode is alive, and these never change.
        unsafe {
            let raw = inode.as_ptr();
            (stat.dev, stat.ino, stat.rdev) = ((*(*raw).i_sb).s_dev, (*raw).i_ino, (*raw).i_rdev);
            stat.blksize = 1 << (*raw).i_blkbits;
        }
        if mask & (c::STATX_BTIME | c::STATX_DIOALIGN) != 0 {
            add_details(inode, stat, mask)?;
        }
        stat.mode = (inode.mode() & !c::S_IALLUGO) | (found.permissions & c::S_IALLUGO);
        stat.uid.val = found.owner.uid;
        stat.gid.val = found.owner.gid;
        stat.nlink = if inode.is_removed() { 0 } else { found.links };
        stat.size = found.size.try_into().map_err(|_| Error::EOVERFLOW)?;
        stat.blocks = found.blocks;
        stat.atime = to_timespec(found.accessed);
        stat.mtime = to_timespec(found.modified);
        stat.ctime = to_timespec(found.changed);
        Ok(())
    })
}

/// What only ext4 knows of a stored file.
#[inline(never)]
fn add_details(inode: &Inode, stat: &mut c::kstat, mask: u32) -> Result {
    let (node, mut details) = (inode.node(), zeroed!(c::kstat {}));
    let Some(lower) = node.lower() else { return Ok(()) };
    // SAFETY: The node holds the path.
    check(unsafe { c::vfs_getattr_nosec(lower.as_ptr(), &mut details, mask, 0) })?;
    stat.result_mask |= details.result_mask & (c::STATX_BTIME | c::STATX_DIOALIGN);
    stat.btime = details.btime;
    (stat.dio_mem_align, stat.dio_offset_align) = (details.dio_mem_align, details.dio_offset_align);
    Ok(())
}

pub(super) fn has_capabilities(inode: &Inode) -> Result<bool> {
    match inode.layer().xattr(&inode.node(), CAPABILITIES) {
        Err(Error::ENODATA | Error::EOPNOTSUPP) => Ok(false),
        found => found.map(|_| true),
    }
}

/// Works out again which privileges a change takes away. The VFS did so from the cached mode,
/// which for an open file can be of any age.
fn reconsider_privileges(idmap: *mut c::mnt_idmap, inode: &Inode, attr: &mut c::iattr) {
    const KILL: u32 = c::ATTR_KILL_SUID | c::ATTR_KILL_SGID;
    let (valid, raw) = (attr.ia_valid, inode.as_ptr());
    // SAFETY: The inode is alive; these only read it and the current task.
    let kill = unsafe {
        if valid & c::ATTR_KILL_SUID != 0 {
            c::ATTR_KILL_SUID | c::setattr_should_drop_sgid(idmap, raw) as u32
        } else if valid & (c::ATTR_SIZE | c::ATTR_KILL_SGID) != 0 {
            c::setattr_should_drop_suidgid(idmap, raw) as u32
        } else {
            0
        }
    };
    // With either flag, the mode is not the caller's but one that the VFS derived.
    if valid & KILL != 0 {
        attr.ia_valid &= !c::ATTR_MODE;
    }
    let mode = inode.mode();
    let bit = |flag, bit| if kill & flag != 0 { bit } else { 0 };
    let lost = mode & (bit(c::ATTR_KILL_SUID, c::S_ISUID) | bit(c::ATTR_KILL_SGID, c::S_ISGID));
    if lost != 0 && attr.ia_valid & c::ATTR_MODE == 0 {
        attr.ia_mode = mode & !lost;
        attr.ia_valid |= c::ATTR_MODE | if valid & c::ATTR_SIZE != 0 { c::ATTR_FORCE } else { 0 };
    }
}

unsafe extern "C" fn setattr(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    attr: *mut c::iattr,
) -> i32 {
    // SAFETY: The VFS holds the dentry, and has locked its inode.
    let inode = unsafe { Inode::of(dentry) };
    status(|| {
        let was_current = inode.is_current();
        inode.ensure_current()?;
        // This checks the caller's rights, and takes away setgid and capabilities where it must.
        // SAFETY: The arguments are the VFS's own, and `attr` is ours for the call.
        let attr = unsafe {
            check(c::may_setattr(idmap, inode.as_ptr(), (*attr).ia_valid))?;
            reconsider_privileges(idmap, inode, &mut *attr);
            if !was_current && (*attr).ia_valid & c::ATTR_SIZE != 0 && has_capabilities(inode)? {
                (*attr).ia_valid |= c::ATTR_KILL_PRIV;
            }
            check(c::setattr_prepare(idmap, dentry, attr))?;
            &mut *attr
        };
        let valid = attr.ia_valid;
        let has = |flag| valid & flag != 0;
        let (&mut uid, &mut gid) = compat::iattr_owner(attr);
        // A new size brings the time with it, from the clock of whoever stores the file.
        let dated = has(c::ATTR_MTIME_SET) || (has(c::ATTR_MTIME) && !has(c::ATTR_SIZE));
        let change = AttributeChange {
            permissions: has(c::ATTR_MODE).then_some(attr.ia_mode & c::S_IALLUGO),
            uid: has(c::ATTR_UID).then_some(uid),
            gid: has(c::ATTR_GID).then_some(gid),
            size: has(c::ATTR_SIZE).then_some(attr.ia_size as u64),
            accessed: has(c::ATTR_ATIME).then_some(from_timespec(attr.ia_atime)),
            modified: dated.then_some(from_timespec(attr.ia_mtime)),
        };
        if has(c::ATTR_SIZE) {
            inode.superblock().check_uncontested(&inode.node())?;
        }
        // Writes that came before must not arrive after it.
        pages::send(inode)?;
        let apply = || inode.layer().set_attributes(&inode.node(), &change);
        let result = match inode.pages().filter(|_| has(c::ATTR_SIZE)) {
            Some(pages) => pages.resize(inode, attr.ia_size, apply),
            None => apply(),
        };
        inode.changed();
        if has(c::ATTR_SIZE) {
            inode.announce_size();
        }
        result.and_then(|()| inode.commit_if_sync())
    })
}

/// The access time belongs to one replica and is not a change, so it goes straight to the store.
/// The other times are set by whatever makes the change.
unsafe extern "C" fn update_time(raw: *mut c::inode, which: c::fs_update_time, _: u32) -> i32 {
    // SAFETY: The VFS holds the inode.
    let inode = unsafe { Inode::from_raw(raw) };
    if let (c::FS_UPD_ATIME, Some(lower)) = (which, inode.node().lower()) {
        // SAFETY: The path is alive.
        unsafe { c::touch_atime(lower.as_ptr()) };
        inode.follow_lower();
    }
    0
}

unsafe extern "C" fn fiemap(
    raw: *mut c::inode,
    extents: *mut c::fiemap_extent_info,
    start: u64,
    length: u64,
) -> i32 {
    // SAFETY: The VFS holds the inode, and the node the lower one; the rest is the VFS's own.
    status(|| unsafe {
        let node = Inode::from_raw(raw).node();
        // Absent contents must not pass for a hole.
        if let (Node::Stored(inode), Some(replica)) =
            (&*node, Inode::from_raw(raw).layer().replica())
        {
            (!replica.is_absent(inode)?).then_some(()).ok_or(Error::EOPNOTSUPP)?;
        }
        let lower = node.lower().ok_or(Error::EOPNOTSUPP)?.inode();
        let map = (*(*lower).i_op).fiemap.ok_or(Error::EOPNOTSUPP)?;
        check(map(lower, extents, start, length))
    })
}

/// A target never changes, so it is left in the inode, where the VFS finds it without asking.
unsafe extern "C" fn get_link(
    dentry: *mut c::dentry,
    raw: *mut c::inode,
    _: *mut c::delayed_call,
) -> *const u8 {
    if dentry.is_null() {
        return error_pointer(-c::ECHILD);
    }
    // SAFETY: Outside RCU mode the VFS holds the inode, which is a symbolic link.
    let (inode, cached) =
        unsafe { (Inode::from_raw(raw), AtomicPtr::from_ptr(compat::cached_link(raw))) };
    pointer(|| {
        let target = inode.layer().read_link(&inode.node())?;
        if target.is_empty() || target.len() > TARGET_MAX || target.contains(&0) {
            return Err(Error::EUCLEAN);
        }
        // SAFETY: It reads only `target`.
        let copy = unsafe { c::kmemdup_nul(target.as_ptr(), target.len(), c::GFP_KERNEL) };
        let copy = allocated(copy)?;
        match cached.compare_exchange(null_mut(), copy, Ordering::Release, Ordering::Acquire) {
            Ok(_) => Ok(copy),
            Err(earlier) => {
                // SAFETY: Nobody else has seen the copy.
                unsafe { c::kfree(copy.cast()) };
                Ok(earlier)
            }
        }
    })
}
