// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Looks up, makes, moves and removes the names in a directory.
//!
//! The VFS has locked each directory, so the names of its dentries hold still.

use super::dentry::{find, Dentry, DentryRef};
use super::inode::{Inode, InodeRef};
use super::{attributes, pages};
use crate::api::layer::{Expected, Node};
use crate::base::error::{Error, Result};
use crate::base::posix::{Kind, NewFile, Owner, RenameMode, NAME_MAX};
use crate::linux::ffi::{self, check, check_pointer, pointer, status, Table};
use crate::linux::{c, compat};
use core::ptr::null_mut;
use core::sync::atomic::Ordering::Relaxed;

pub(super) static OPERATIONS: Table<c::inode_operations> = Table(c::inode_operations {
    lookup: Some(lookup),
    create: Some(compat::create_slot),
    mkdir: Some(mkdir),
    mknod: Some(mknod),
    symlink: Some(symlink),
    link: Some(link),
    unlink: Some(remove::<false>),
    rmdir: Some(remove::<true>),
    rename: Some(rename),
    tmpfile: Some(create_unnamed),
    ..attributes::COMMON
});

/// A file for the calling process. The VFS has dealt with the setgid bit.
fn new_file(kind: Kind, mode: u16) -> NewFile<'static> {
    // SAFETY: These only read the current task, which is in a system call.
    let (owner, umask) = unsafe {
        let owner = Owner { uid: c::current_fsuid().val, gid: c::current_fsgid().val };
        (owner, (*c::current_fs()).umask as u16)
    };
    NewFile { kind, permissions: mode & c::S_IALLUGO, umask, owner, device: 0, target: b"" }
}

/// A name in a locked directory.
struct Entry<'a> {
    dir: &'a Inode,
    dentry: Dentry,
    /// Gone once the dentry is moved.
    name: &'a [u8],
}

impl Entry<'_> {
    /// # Safety
    ///
    /// `dentry` is a child of `dir`, which is ours; both are held, and `dir` is locked.
    unsafe fn new(dir: *mut c::inode, dentry: *mut c::dentry) -> Self {
        // SAFETY: The caller's promise.
        unsafe {
            let name = compat::dentry_name(dentry);
            Entry { dir: Inode::from_raw(dir), dentry: Dentry::new(dentry), name }
        }
    }

    /// What the VFS took to be under the name when it checked the caller's rights.
    fn expected(&self) -> Expected {
        let Some(inode) = self.dentry.inode() else { return Expected::Nothing };
        match &*inode.node() {
            Node::Stored(_) => Expected::Handle(inode.key()),
            Node::Remote(node) => Expected::Id(node.id),
            Node::Virtual(_) => Expected::Nothing,
        }
    }

    /// Runs `act`, which removes or replaces the name's file if that is the expected one.
    ///
    /// After `ESTALE` the VFS walks again, but only once, and a peer may keep replacing the file.
    /// So on that walk any file will do, unless the directory is sticky: no right depends on it
    /// then.
    #[inline(always)]
    fn displace(&self, mut act: impl FnMut(Expected) -> Result) -> Result {
        // SAFETY: The pointer is only compared.
        let task = unsafe { c::get_current() };
        let returned = self.dir.sent_back.compare_exchange(task, null_mut(), Relaxed, Relaxed);
        let lenient = returned.is_ok() && self.dir.mode() & c::S_ISVTX == 0;
        let inode = self.dentry.inode();
        let current = inode.map_or(Ok(()), Inode::ensure_current);
        match current.and_then(|()| act(self.expected())) {
            Ok(()) => inode.into_iter().for_each(Inode::lost_name),
            Err(Error::ESTALE) if lenient => {
                act(Expected::Anything)?;
                inode.into_iter().for_each(Inode::invalidate);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn make(&self, kind: Kind, mode: u16, device: u32, target: &[u8]) -> Result<InodeRef> {
        let new = NewFile { device, target, ..new_file(kind, mode) };
        let made = self.dir.layer().create(&self.dir.node(), self.name, &new);
        self.dir.follow_lower();
        match made.and_then(|node| self.dir.commit_if_sync().and_then(|()| self.dir.sibling(node)))
        {
            Ok(inode) if inode.kind() == kind => Ok(inode),
            failed => {
                // The name may exist all the same.
                self.dentry.invalidate();
                Err(failed.err().unwrap_or(Error::EIO))
            }
        }
    }

    /// Makes anything but a directory.
    fn add(&self, kind: Kind, mode: u16, device: u32, target: &[u8]) -> Result {
        let _change = self.dentry.begin_change();
        let generation = self.dir.superblock().generation();
        let inode = self.make(kind, mode, device, target)?;
        self.dentry.set_stamp(self.dir, self.name, generation);
        let fill = if self.dentry.is_unlinked() { c::d_add } else { c::d_instantiate };
        // SAFETY: The dentry is negative, and takes the reference. While the directory is locked,
        // no other is hashed under its name.
        unsafe { fill(self.dentry.as_ptr(), inode.into_raw()) };
        Ok(())
    }

    /// Hashes the dentry with `inode`. A directory can have only one, so if it has one already,
    /// that is moved here and returned instead.
    ///
    /// # Safety
    ///
    /// The dentry is negative and not hashed.
    unsafe fn splice(self, inode: Option<InodeRef>, generation: u64) -> Result<*mut c::dentry> {
        self.dentry.set_stamp(self.dir, self.name, generation);
        let is_directory = |it: &&InodeRef| it.kind() == Kind::Directory;
        let alias = inode.as_ref().filter(is_directory).and_then(|it| DentryRef::of(it));
        let inode = inode.map_or(null_mut(), InodeRef::into_raw);
        // SAFETY: The caller's promise. It takes the inode's reference, even if it fails.
        match check_pointer(unsafe { c::d_splice_alias(inode, self.dentry.as_ptr()) }) {
            Ok(moved) if moved.is_null() => Ok(moved),
            Ok(moved) => {
                // SAFETY: We were given a reference.
                unsafe { Dentry::new(moved) }.invalidate();
                Ok(moved)
            }
            // A peer has moved a directory, and the dentry cannot follow now: the locks for that
            // are busy, or the cache has its new parent as its child. The second walk moves it.
            Err(Error::ELOOP | Error::ESTALE) => {
                alias.into_iter().for_each(|it| self.dir.superblock().moves.follow_soon(it));
                self.dir.invalidate();
                Err(Error::ESTALE)
            }
            Err(error) => Err(error),
        }
    }
}

/// An exclusive create finds out for itself whether the name is taken, which saves asking another
/// host twice. If it is, the second walk asks.
fn is_left_to_create(dir: &Inode, flags: u32) -> bool {
    const EXCLUSIVE: u32 = c::LOOKUP_OPEN | c::LOOKUP_CREATE | c::LOOKUP_EXCL;
    let raw = dir.as_ptr();
    // SAFETY: The directory is held. A refusal by the VFS would hide that the name is taken.
    let may_create = || unsafe { c::inode_permission(compat::no_idmap(), raw, c::MAY_WRITE) == 0 };
    flags & (EXCLUSIVE | c::LOOKUP_REVAL) == EXCLUSIVE
        && dir.superblock().is_remote()
        && may_create()
}

unsafe extern "C" fn lookup(
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    flags: u32,
) -> *mut c::dentry {
    // SAFETY: The contract of this slot.
    let entry = unsafe { Entry::new(dir, dentry) };
    pointer(|| {
        let Entry { dir, name, .. } = entry;
        if name.len() > NAME_MAX {
            return Err(Error::ENAMETOOLONG);
        }
        if is_left_to_create(dir, flags) {
            // The dentry stays unhashed, or other walks would take the name to be absent.
            return Ok(null_mut());
        }
        let generation = dir.superblock().generation();
        // SAFETY: The directory holds the superblock for the call.
        let get = |(key, node)| unsafe { Inode::get((*dir.as_ptr()).i_sb, key, node) };
        let mut tries = 3;
        let inode = loop {
            tries -= 1;
            match find(dir, name, flags)?.map(get).transpose() {
                // Another host has replaced the file before its attributes could be asked for.
                Err(Error::ESTALE) if tries > 0 => {}
                outcome => break outcome?,
            }
        };
        // Left in the cache, it would hold the space of a kept version that has been dropped.
        let uncached = inode.as_ref().filter(|it| matches!(*it.node(), Node::Virtual(_)));
        let uncached = uncached.map(|it| it.as_ptr());
        // SAFETY: The dentry of a lookup is new, and once spliced it holds the inode.
        unsafe {
            let spliced = entry.splice(inode, generation)?;
            uncached.into_iter().for_each(|inode| c::d_mark_dontcache(inode));
            Ok(spliced)
        }
    })
}

/// # Safety
///
/// The arguments are those of the slot `create`.
pub(in crate::linux) unsafe fn create_regular(
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
) -> i32 {
    // SAFETY: The contract of this slot.
    let entry = unsafe { Entry::new(dir, dentry) };
    status(|| match entry.add(Kind::Regular, mode, 0, b"") {
        // A peer got there first. On its second walk the VFS opens that file, or honours O_EXCL.
        Err(Error::EEXIST | Error::EROFS)
            if entry.dir.layer().lookup(&entry.dir.node(), entry.name).is_ok() =>
        {
            Err(Error::ESTALE)
        }
        result => result,
    })
}

unsafe extern "C" fn create_unnamed(
    _: *mut c::mnt_idmap,
    dir: *mut c::inode,
    file: *mut c::file,
    mode: u16,
) -> i32 {
    // SAFETY: The contract of this slot.
    let dir = unsafe { Inode::from_raw(dir) };
    status(|| {
        let inode =
            dir.sibling(dir.layer().create_unnamed(&dir.node(), &new_file(Kind::Regular, mode))?)?;
        inode.set_unnamed(true);
        // SAFETY: The file's dentry is new and negative, and takes the reference.
        unsafe {
            c::d_mark_tmpfile(file, inode.as_ptr());
            c::d_instantiate(compat::file_dentry(file), inode.into_raw());
            check(c::finish_open_simple(file))
        }
    })
}

unsafe extern "C" fn mkdir(
    _: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
) -> *mut c::dentry {
    // SAFETY: The contract of this slot.
    let entry = unsafe { Entry::new(dir, dentry) };
    pointer(|| {
        let (generation, dentry) = (entry.dir.superblock().generation(), entry.dentry);
        let _change = dentry.begin_change();
        let inode = entry.make(Kind::Directory, mode, 0, b"")?;
        // SAFETY: The dentry is negative, and is unhashed first.
        unsafe {
            c::d_drop(dentry.as_ptr());
            entry.splice(Some(inode), generation)
        }
    })
}

unsafe extern "C" fn mknod(
    _: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
    device: u32,
) -> i32 {
    // SAFETY: The contract of this slot.
    let entry = unsafe { Entry::new(dir, dentry) };
    status(|| match Kind::from_number((mode >> 12) as u8) {
        None | Some(Kind::Directory | Kind::Symlink) => Err(Error::EINVAL),
        Some(kind) => entry.add(kind, mode, device, b""),
    })
}

unsafe extern "C" fn symlink(
    _: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    target: *const u8,
) -> i32 {
    // SAFETY: The contract of this slot.
    let (entry, target) = unsafe { (Entry::new(dir, dentry), ffi::bytes(target)) };
    status(|| entry.add(Kind::Symlink, c::S_IRWXUGO, 0, target))
}

unsafe extern "C" fn link(old: *mut c::dentry, dir: *mut c::inode, dentry: *mut c::dentry) -> i32 {
    // SAFETY: The contract of this slot.
    let (inode, Entry { dir, dentry, name }) = unsafe { (Inode::of(old), Entry::new(dir, dentry)) };
    status(|| {
        pages::send(inode)?;
        let _change = dentry.begin_change();
        dir.layer().link(&inode.node(), &dir.node(), name).inspect_err(|_| dentry.invalidate())?;
        dir.follow_lower();
        inode.set_unnamed(false);
        inode.changed();
        // SAFETY: The dentry is negative, and takes the new reference.
        unsafe {
            c::ihold(inode.as_ptr());
            c::d_instantiate(dentry.as_ptr(), inode.as_ptr());
        }
        dir.commit_if_sync()
    })
}

unsafe extern "C" fn remove<const DIRECTORY: bool>(
    dir: *mut c::inode,
    dentry: *mut c::dentry,
) -> i32 {
    // SAFETY: The contract of this slot.
    let (inode, entry) = unsafe { (Inode::of(dentry), Entry::new(dir, dentry)) };
    status(|| {
        let Entry { dir, dentry, name } = entry;
        entry
            .displace(|expected| dir.layer().remove(&dir.node(), name, DIRECTORY, &expected))
            .inspect_err(|_| dentry.invalidate())?;
        dir.follow_lower();
        if inode.graft_point().is_some() {
            // A dentry stays an automount point for good, whatever has the name next.
            // SAFETY: The dentry is held.
            unsafe { c::d_drop(dentry.as_ptr()) };
        }
        dir.commit_if_sync().inspect_err(|_| dentry.invalidate())
    })
}

unsafe extern "C" fn rename(
    _: *mut c::mnt_idmap,
    old_dir: *mut c::inode,
    old: *mut c::dentry,
    new_dir: *mut c::inode,
    new: *mut c::dentry,
    flags: u32,
) -> i32 {
    // SAFETY: The contract of this slot.
    let (from, to) = unsafe { (Entry::new(old_dir, old), Entry::new(new_dir, new)) };
    status(|| {
        let mode = match flags {
            0 => RenameMode::Replace,
            c::RENAME_NOREPLACE => RenameMode::NoReplace,
            c::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return Err(Error::EINVAL),
        };
        // Whoever finds a file under its new name must find what was written to it before.
        from.dentry.inode().map_or(Ok(()), pages::send)?;
        let _changes = (from.dentry.begin_change(), to.dentry.begin_change());
        let rename = |target| {
            let (old, new) = ((&*from.dir.node(), from.name), (&*to.dir.node(), to.name));
            from.dir.layer().rename(old, new, mode, &[from.expected(), target])
        };
        match mode {
            RenameMode::Replace => to.displace(rename),
            RenameMode::NoReplace => rename(Expected::Anything),
            RenameMode::Exchange => rename(to.expected()),
        }
        .inspect_err(|_| {
            from.dentry.invalidate();
            to.dentry.invalidate();
        })?;
        from.dir.follow_lower();
        to.dir.follow_lower();
        let follow = if mode == RenameMode::Exchange { c::d_exchange } else { c::d_move };
        // SAFETY: The VFS holds the locks for a rename, and leaves this step to us.
        unsafe { follow(old, new) };
        to.dir.commit_if_sync()
    })
}
