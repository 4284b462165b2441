// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Revalidates cached names, present and absent, against the layer.

use super::inode::{key_of, Inode, STALE};
use super::{graft, moves};
use crate::api::layer::{Key, Layer, Node};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::InodeOps;
use crate::linux::ffi::{negative, spin_lock, zeroed, Defer, Table};
use crate::linux::{c, compat};
use core::ffi::c_void;
use core::ops::Deref;
use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU64};

/// A dentry of a Ficus mount, for the length of a callback.
#[derive(Clone, Copy)]
pub(super) struct Dentry(*mut c::dentry);

impl Dentry {
    /// # Safety
    ///
    /// `raw` is one of ours, and is held while the result is used. If only RCU holds it, then only
    /// its stamp may be read.
    pub(super) unsafe fn new(raw: *mut c::dentry) -> Dentry {
        Dentry(raw)
    }

    pub(super) fn as_ptr(self) -> *mut c::dentry {
        self.0
    }

    fn stamp(&self) -> &AtomicU64 {
        const { assert!(usize::BITS == u64::BITS, "a stamp must fit in d_time") };
        // SAFETY: `d_time` is the file system's own, and is used only through this.
        unsafe { AtomicU64::from_ptr((&raw mut (*self.0).d_time).cast()) }
    }

    /// Records that the dentry was right for `name` in `generation`.
    pub(super) fn set_stamp(self, dir: &Inode, name: &[u8], generation: u64) {
        let is_cacheable = !dir.layer().is_special_name(name);
        self.stamp().store(if is_cacheable { generation } else { STALE }, Release);
    }

    /// Makes the next use of the name ask the layer.
    pub(super) fn invalidate(self) {
        self.stamp().store(STALE, Release);
    }

    fn changing(&self) -> &AtomicPtr<c_void> {
        // SAFETY: `d_fsdata` is the file system's own, and is used only through this.
        unsafe { AtomicPtr::from_ptr(&raw mut (*self.0).d_fsdata) }
    }

    /// Marks the time in which this mount has changed the name in the layer but not yet in the
    /// cache. If the dentry were dropped then, an open file would look deleted, and mounts on it
    /// would be detached.
    pub(super) fn begin_change(&self) -> impl Drop + '_ {
        self.changing().store(self.0.cast(), SeqCst);
        Defer(|| self.changing().store(null_mut(), SeqCst))
    }

    /// Its inode, unless it is negative.
    pub(super) fn inode(&self) -> Option<&Inode> {
        // SAFETY: A dentry that is held can gain an inode, but not lose one.
        unsafe {
            let inode = AtomicPtr::from_ptr(&raw mut (*self.0).d_inode).load(Acquire);
            (!inode.is_null()).then(|| Inode::from_raw(inode))
        }
    }

    /// Whether it has been dropped from the cache, so that no new walk can come to it.
    pub(super) fn is_unlinked(self) -> bool {
        // SAFETY: The dentry is held.
        unsafe { c::d_unlinked(self.0) }
    }

    /// Whether it is the entry `name` of `dir`.
    pub(super) fn is_at(self, dir: &Inode, name: &[u8]) -> bool {
        // SAFETY: The name and the parent hold still under `d_lock`.
        unsafe {
            let _lock = spin_lock(compat::dentry_lock(self.0));
            (*(*self.0).d_parent).d_inode == dir.as_ptr() && compat::dentry_name(self.0) == name
        }
    }

    /// Asks the layer whether `name` in `dir` is still what this dentry says.
    fn check(self, dir: &Inode, name: &[u8], flags: u32) -> Result<bool> {
        let (generation, cached) = (dir.superblock().generation(), self.inode());
        let found = find(dir, name, flags)?;
        let same = match (cached, found) {
            (Some(inode), Some((key, _))) if inode.stands_for(key) => {
                inode.ensure_current()?;
                !inode.is_superseded()
            }
            (None, None) => true,
            _ => false,
        };
        if same {
            self.set_stamp(dir, name, generation);
            return Ok(true);
        }
        // If this mount made the difference, the walk simply came just before the change.
        Ok(!self.changing().load(SeqCst).is_null()
            || cached.is_some() != self.inode().is_some()
            || !self.is_at(dir, name))
    }
}

/// A counted reference to a [`Dentry`].
pub(super) struct DentryRef(Dentry);

// SAFETY: A dentry does its own locking, and belongs to no thread.
unsafe impl Send for DentryRef {}

impl DentryRef {
    /// # Safety
    ///
    /// `raw` is one of ours, and a reference to it is given away.
    pub(super) unsafe fn adopt(raw: *mut c::dentry) -> DentryRef {
        DentryRef(Dentry(raw))
    }

    pub(super) fn hold(dentry: Dentry) -> DentryRef {
        // SAFETY: It is held.
        DentryRef(Dentry(unsafe { c::dget(dentry.0) }))
    }

    /// Any dentry of the inode, hashed or not. A directory has one at most.
    pub(super) fn of(inode: &Inode) -> Option<DentryRef> {
        // SAFETY: The inode is held, and an alias comes with a reference.
        let raw = unsafe { c::d_find_any_alias(inode.as_ptr()) };
        (!raw.is_null()).then(|| DentryRef(Dentry(raw)))
    }

    /// Fails while the inode's superblock is still being set up.
    pub(super) fn root_of(inode: &Inode) -> Result<DentryRef> {
        // SAFETY: The inode holds its superblock, and that holds its root once it has one.
        let root = unsafe { AtomicPtr::from_ptr(&raw mut (*(*inode.as_ptr()).i_sb).s_root) };
        let root = Some(root.load(Acquire)).filter(|root| !root.is_null());
        root.map(|root| DentryRef::hold(Dentry(root))).ok_or(Error::ENOENT)
    }

    /// A dentry with no parent is its own.
    pub(super) fn parent(&self) -> DentryRef {
        // SAFETY: It is held, and its parent comes with a reference.
        DentryRef(Dentry(unsafe { c::dget_parent(self.as_ptr()) }))
    }

    /// Holds its inode's `i_rwsem` until the result is dropped, or fails with `EAGAIN`.
    pub(super) fn try_lock(&self) -> Result<impl Drop + '_> {
        let inode = self.inode().ok_or(Error::ENOENT)?.as_ptr();
        // SAFETY: The dentry holds the inode.
        unsafe { c::inode_trylock(inode) }.then_some(()).ok_or(Error::EAGAIN)?;
        // SAFETY: It was locked above.
        Ok(Defer(move || unsafe { c::inode_unlock(inode) }))
    }
}

impl Deref for DentryRef {
    type Target = Dentry;

    fn deref(&self) -> &Dentry {
        &self.0
    }
}

impl Clone for DentryRef {
    fn clone(&self) -> DentryRef {
        DentryRef::hold(self.0)
    }
}

impl PartialEq for DentryRef {
    fn eq(&self, other: &DentryRef) -> bool {
        self.as_ptr() == other.as_ptr()
    }
}

impl Drop for DentryRef {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { c::dput(self.as_ptr()) };
    }
}

pub(super) static OPERATIONS: Table<c::dentry_operations> = Table(zeroed!(c::dentry_operations {
    d_revalidate: Some(revalidate),
    d_automount: Some(graft::automount),
    d_manage: Some(graft::transit),
}));

/// Whether a lookup must bypass every cache. On another host's volume that goes for the name being
/// opened too, so that an open sees what was closed before it, anywhere. In a strict directory it
/// goes for all.
fn must_ask(dir: &Inode, flags: u32) -> bool {
    let opening = flags & (c::LOOKUP_OPEN | c::LOOKUP_PARENT) == c::LOOKUP_OPEN;
    flags & c::LOOKUP_REVAL != 0 || dir.is_strict() || (opening && dir.superblock().is_remote())
}

/// Asks the layer about a name, for a walk with these flags. A name that is about to be made has
/// no special meaning, so that a real file can be called anything.
pub(super) fn find(dir: &Inode, name: &[u8], flags: u32) -> Result<Option<(Key, Node)>> {
    let making = flags & (c::LOOKUP_CREATE | c::LOOKUP_RENAME_TARGET) != 0;
    let lookup = if making && dir.layer().is_special_name(name) {
        Layer::lookup_entry
    } else {
        Layer::lookup
    };
    if must_ask(dir, flags) {
        dir.layer().forget_cached(&dir.node(), Some(name));
    }
    // The VFS does not tell a removal or rename that this is its second walk, so that is noted
    // here.
    if flags & (c::LOOKUP_REVAL | c::LOOKUP_PARENT | c::LOOKUP_OPEN) == c::LOOKUP_REVAL {
        // SAFETY: The pointer is only ever compared.
        dir.sent_back.store(unsafe { c::get_current() }, Relaxed);
    }
    let (layer, mut tries) = (dir.layer(), 3);
    loop {
        let Some(node) = lookup(layer, &dir.node(), name).unless(Error::ENOENT)? else {
            return Ok(None);
        };
        let key = key_of(layer, &node)?;
        tries -= 1;
        // One that a new version has replaced meanwhile has given up its key.
        if tries == 0 || !matches!(&node, Node::Stored(inode) if inode.links() == 0) {
            return Ok(Some((key, node)));
        }
    }
}

unsafe extern "C" fn revalidate(
    dir: *mut c::inode,
    name: *const c::qstr,
    dentry: *mut c::dentry,
    flags: u32,
) -> i32 {
    // SAFETY: The VFS holds both, perhaps only by RCU, which is ruled out before they are used
    // for more than the stamp and the layer.
    let (dir, dentry) = unsafe { (Inode::from_raw(dir), Dentry::new(dentry)) };
    if flags & !c::LOOKUP_REVAL == 0 {
        graft::make_way(dir, dentry);
    }
    if !must_ask(dir, flags) && dentry.stamp().load(Acquire) == dir.superblock().generation() {
        return 1;
    }
    if flags & c::LOOKUP_RCU != 0 {
        return -c::ECHILD;
    }
    // SAFETY: The name holds still for the call.
    let name = unsafe { compat::qstr_bytes(name) };
    if dentry.inode().is_some_and(Inode::is_passed_unasked) {
        return 1;
    }
    match dentry.check(dir, name, flags) {
        Ok(true) => return 1,
        Ok(false) | Err(Error::ESTALE | Error::ENOENT) => {}
        Err(error) => return negative(error),
    }
    if !moves::leave_name(dentry) {
        return 0;
    }
    // Returning zero after the move would have the VFS drop the dentry and its mounts. So the walk
    // is restarted with `ESTALE`. If it has been restarted already, the move is put off.
    let moves = &dir.superblock().moves;
    if flags & c::LOOKUP_REVAL != 0 {
        moves.follow_soon(DentryRef::hold(dentry));
        return 0;
    }
    moves.follow(DentryRef::hold(dentry));
    negative(Error::ESTALE)
}
