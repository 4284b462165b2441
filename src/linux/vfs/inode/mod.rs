// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The inodes of a mount: one for each file in use.

mod cached;
mod memory;

pub(super) use memory::{allocate, evict, free, is_disposable, Cache};

use super::graft::GraftPoint;
use super::pages::Pages;
use super::superblock::Superblock;
use super::versions::Versions;
use crate::api::layer::{Key, Layer, Node};
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, Arc, Box, InodeOps};
use crate::base::posix::Kind;
use crate::linux::ffi::{allocated, check, Defer};
use crate::linux::sys::Path;
use crate::linux::{c, compat};
use core::cell::UnsafeCell;
use core::ffi::c_void;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::Deref;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};
use kernel::types::Opaque;

/// A stamp that no generation reaches.
pub(super) const STALE: u64 = u64::MAX;

fn hash(key: Key) -> u64 {
    key.0.rotate_left(32) ^ key.1
}

/// What a node's inode is found by. That of a stored file is the same for all its versions.
pub(super) fn key_of(layer: &dyn Layer, node: &Node) -> Result<Key> {
    match node {
        Node::Stored(_) => layer.handles()?.handle(node),
        _ => Ok(node.key()),
    }
}

/// An inode's node, which stays while this does, even if the inode moves on to another.
pub(super) struct NodeRef<'a> {
    node: Borrowed<'a>,
    changes_data: bool,
}

enum Borrowed<'a> {
    Fixed(&'a Node),
    Held(Node),
}

impl Deref for NodeRef<'_> {
    type Target = Node;

    fn deref(&self) -> &Node {
        match &self.node {
            Borrowed::Fixed(node) => node,
            Borrowed::Held(node) => node,
        }
    }
}

impl NodeRef<'_> {
    /// The file of a local store that it is, if that has the size and contents which the mount
    /// shows.
    pub(super) fn lower(&self) -> Option<&Path> {
        match &**self {
            Node::Stored(inode) if !(self.changes_data && inode.kind() == Kind::Regular) => {
                Some(&inode.0)
            }
            _ => None,
        }
    }
}

/// What only some inodes have.
enum Role {
    Plain,
    GraftPoint(Arc<GraftPoint>),
    /// A regular file on another host, or a virtual one.
    Cached(Box<Pages>),
    /// A regular file of a local replica. It has pages if a layer changes its data.
    Versioned(Versions, Option<Box<Pages>>),
}

/// The directory that an inode's own was merged into, and what it had been merged into before.
struct Merged {
    node: Node,
    earlier: Option<Box<Merged>>,
}

/// A peer could merge a directory again and again, and freeing the chain takes stack for each link.
const MAX_MERGES: usize = 16;

/// An inode of a Ficus mount.
#[repr(C)]
pub(super) struct Inode {
    vfs: Opaque<c::inode>,
    /// Set before the inode can be found. It outlasts `node`, as the inode's place in the hash
    /// does.
    key: [AtomicU64; 2],
    /// Set with `key`, and dropped at eviction. If the inode has versions, it changes under
    /// `i_lock`.
    node: UnsafeCell<MaybeUninit<Node>>,
    /// Null, or a box that stands in for `node`. Written under the superblock's `merging`, and
    /// freed at eviction.
    merged: AtomicPtr<Merged>,
    /// Set while the inode is new, and dropped after a grace period.
    role: UnsafeCell<Role>,
    /// The generation for which the cached attributes hold. Written under `i_lock`.
    stamp: AtomicU64,
    /// Counts changes made through this mount, which leave the generation alone; an answer that
    /// was asked for before one of them is not cached. Written under `i_lock`.
    changes: AtomicU32,
    /// Its last name was removed through this mount. Written under `i_lock`.
    removed: AtomicBool,
    /// Its file has a newer version, with another inode, or has been removed.
    superseded: AtomicBool,
    /// It was made with no name, and has not had one.
    unnamed: AtomicBool,
    /// As the layer said, with the cached attributes.
    strict: AtomicBool,
    /// It is, or has been, on the way to a graft.
    pub(super) leads_to_graft: AtomicBool,
    /// The last task that was told to look this file up again; for a directory, the last that has
    /// so looked up an entry. Only ever compared.
    pub(super) sent_back: AtomicPtr<c::task_struct>,
}

/// A counted reference to an [`Inode`].
pub(super) struct InodeRef(*mut c::inode);

impl InodeRef {
    /// Gives the reference away.
    pub(super) fn into_raw(self) -> *mut c::inode {
        ManuallyDrop::new(self).0
    }
}

impl Deref for InodeRef {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        // SAFETY: We hold a reference.
        unsafe { Inode::from_raw(self.0) }
    }
}

impl Drop for InodeRef {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { c::iput(self.0) };
    }
}

impl Inode {
    /// # Safety
    ///
    /// `raw` is one of ours, and is held during `'a`. If only RCU holds it, then only `superblock`,
    /// `layer`, `graft_point`, `is_strict` and `is_current` may be called.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::inode) -> &'a Inode {
        // SAFETY: The caller's promise; `vfs` comes first.
        unsafe { &*raw.cast() }
    }

    /// The inode of a dentry.
    ///
    /// # Safety
    ///
    /// `dentry` is one of ours and positive, and is held during `'a`.
    pub(super) unsafe fn of<'a>(dentry: *mut c::dentry) -> &'a Inode {
        // SAFETY: The caller's promise.
        unsafe { Inode::from_raw((*dentry).d_inode) }
    }

    /// The inode for the file that `node` is, or was when it had `key`, with current attributes.
    ///
    /// # Safety
    ///
    /// `sb` is one of ours, and outlives the result.
    pub(super) unsafe fn get(sb: *mut c::super_block, key: Key, node: Node) -> Result<InodeRef> {
        let mut wanted = Wanted { key, node: Some(node), removed: false };
        // SAFETY: The callbacks are given `wanted`. A new inode is ours alone until it is unlocked
        // or failed, and failing it drops the reference.
        unsafe {
            loop {
                let data = (&raw mut wanted).cast();
                let raw =
                    allocated(c::iget5_locked(sb, hash(key), Some(matches), Some(assign), data))?;
                if c::inode_is_new(raw) {
                    Inode::from_raw(raw).set_up().inspect_err(|_| c::iget_failed(raw))?;
                    c::unlock_new_inode(raw);
                    return Ok(InodeRef(raw));
                }
                let inode = InodeRef(raw);
                inode.ensure_current()?;
                if !inode.is_superseded() {
                    return Ok(inode);
                }
            }
        }
    }

    /// The same, for a node as it is now.
    ///
    /// # Safety
    ///
    /// As for [`Inode::get`].
    pub(super) unsafe fn of_node(sb: *mut c::super_block, node: Node) -> Result<InodeRef> {
        // SAFETY: The caller's promise.
        unsafe { Inode::get(sb, key_of(Superblock::of(sb).layer(), &node)?, node) }
    }

    /// The inode with this key, if one is in use; with `removed`, one whose last name has been
    /// removed through this mount.
    ///
    /// # Safety
    ///
    /// `sb` is one of ours, is not being shut down, and outlives the result.
    pub(super) unsafe fn cached(
        sb: *mut c::super_block,
        key: Key,
        removed: bool,
    ) -> Option<InodeRef> {
        let mut wanted = Wanted { key, node: None, removed };
        // SAFETY: The callback is given `wanted`, and a result comes with a reference.
        let raw = unsafe { c::ilookup5(sb, hash(key), Some(matches), (&raw mut wanted).cast()) };
        (!raw.is_null()).then(|| InodeRef(raw))
    }

    /// The inode for another node of the same mount.
    pub(super) fn sibling(&self, node: Node) -> Result<InodeRef> {
        // SAFETY: Callers use the result only within a callback that holds `self`.
        unsafe { Inode::of_node((*self.as_ptr()).i_sb, node) }
    }

    /// # Safety
    ///
    /// The inode is new, and the caller's alone.
    unsafe fn set_up(&self) -> Result {
        let generation = self.superblock().generation();
        let stored = matches!(*self.node(), Node::Stored(_));
        if matches!(&*self.node(), Node::Stored(inode) if inode.kind() == Kind::Regular) {
            let pages = self.superblock().changes_data.then(|| boxed(Pages::new()?)).transpose()?;
            // SAFETY: The caller's promise.
            unsafe { *self.role.get() = Role::Versioned(Versions::default(), pages) };
            self.catch_up()?;
        }
        let found = self.layer().attributes(&self.node())?;
        self.learn_strictness()?;
        let (raw, (generation_shown, number)) = (self.as_ptr(), self.key());
        // SAFETY: The caller's promise.
        unsafe {
            (*raw).i_ino = if stored { number } else { found.number };
            (*raw).i_generation = generation_shown as u32;
            (*raw).i_mode = (found.kind as u16) << 12;
            (*raw).i_flags |= c::S_NOCMTIME;
            super::set_operations(raw, self.layer(), &found);
            // Beneath the logical layer, a graft point is the directory that it is stored as.
            if found.kind == Kind::Directory && self.superblock().follows_grafts {
                if let Some(target) = self.layer().graft_target(&self.node())? {
                    *self.role.get() = Role::GraftPoint(GraftPoint::new(target.volume)?);
                    (*raw).i_flags |= c::S_AUTOMOUNT;
                }
            }
            if !stored && found.kind == Kind::Regular {
                *self.role.get() = Role::Cached(boxed(Pages::new()?)?);
            }
            if self.node().lower().is_none() {
                (*raw).i_flags |= c::S_NOATIME;
            }
            if self.pages().is_some() {
                // Splicing locks a pipe before a cached file, but after a backing one.
                c::inode_set_remote_lock_class(raw);
                c::i_size_write(raw, found.size.try_into().unwrap_or(i64::MAX));
            }
        }
        self.cache(&found, generation, 0);
        Ok(())
    }

    pub(super) fn as_ptr(&self) -> *mut c::inode {
        self.vfs.get()
    }

    pub(super) fn superblock(&self) -> &Superblock {
        // SAFETY: Whatever holds the inode holds its superblock.
        unsafe { Superblock::of((*self.as_ptr()).i_sb) }
    }

    pub(super) fn layer(&self) -> &dyn Layer {
        self.superblock().layer()
    }

    fn role(&self) -> &Role {
        // SAFETY: It does not change once anyone else can have the inode.
        unsafe { &*self.role.get() }
    }

    pub(super) fn graft_point(&self) -> Option<&Arc<GraftPoint>> {
        match self.role() {
            Role::GraftPoint(point) => Some(point),
            _ => None,
        }
    }

    /// The state of its page cache, if it has one of its own.
    pub(super) fn pages(&self) -> Option<&Pages> {
        match self.role() {
            Role::Cached(pages) | Role::Versioned(_, Some(pages)) => Some(pages),
            _ => None,
        }
    }

    pub(super) fn versions(&self) -> Option<&Versions> {
        match self.role() {
            Role::Versioned(versions, _) => Some(versions),
            _ => None,
        }
    }

    pub(super) fn key(&self) -> Key {
        (self.key[0].load(Relaxed), self.key[1].load(Relaxed))
    }

    fn set_key(&self, key: Key) {
        self.key[0].store(key.0, Relaxed);
        self.key[1].store(key.1, Relaxed);
    }

    /// Has a directory's inode stand for another directory from now on. Unless it is `findable` by
    /// that one's key, it serves only those who have it. Returns false if another thread has done
    /// that.
    pub(super) fn merge_into(&self, key: Key, node: Node, findable: bool) -> Result<bool> {
        let (mut merged, raw) = (boxed(Merged { node, earlier: None })?, self.as_ptr());
        let _turn = self.superblock().merging.lock();
        if self.key() == key {
            return Ok(false);
        }
        // SAFETY: The inode is held, and is out of the hash while its key changes. An earlier box
        // passes to the new one, so it lasts for those who borrow its node.
        unsafe {
            let earlier = self.merged.load(Relaxed);
            if core::iter::successors(earlier.as_ref(), |it| it.earlier.as_deref()).count()
                >= MAX_MERGES
            {
                return Err(Error::ESTALE);
            }
            c::remove_inode_hash(raw);
            merged.earlier = (!earlier.is_null()).then(|| Box::from_raw(earlier));
            self.merged.store(Box::into_raw(merged), Release);
            self.set_key(key);
            ((*raw).i_generation, (*raw).i_ino) = (key.0 as u32, key.1);
            if findable {
                c::__insert_inode_hash(raw, hash(key));
            }
        }
        self.invalidate();
        Ok(true)
    }

    pub(super) fn hold(&self) -> InodeRef {
        // SAFETY: It is held already.
        unsafe { c::ihold(self.as_ptr()) };
        InodeRef(self.as_ptr())
    }

    /// The bottom of the stack, for callers that must not lock the replica, wait or fetch, as the
    /// layers above it might.
    pub(super) fn bottom_layer(&self) -> Result<&dyn Layer> {
        self.layer().stack().last().ok_or(Error::EIO)
    }

    pub(super) fn node(&self) -> NodeRef<'_> {
        // SAFETY: An inode that is held has been assigned, and not evicted. A node that can change
        // is borrowed only under the lock, for a clone that does not sleep.
        unsafe {
            let _lock = self.versions().map(|_| self.lock_cache());
            let node = (*self.node.get()).assume_init_ref();
            let node = match self.versions() {
                Some(_) => Borrowed::Held(node.clone()),
                None => {
                    Borrowed::Fixed(self.merged.load(Acquire).as_ref().map_or(node, |it| &it.node))
                }
            };
            NodeRef { node, changes_data: self.superblock().changes_data }
        }
    }

    /// Moves on from `old` to `new` if `allowed`, which runs under `i_lock`; otherwise stays
    /// behind. Does nothing if the node is no longer `old`.
    pub(super) fn replace_node(&self, old: &Node, new: &mut Node, allowed: impl FnOnce() -> bool) {
        let Some(_lock) = self.versions().map(|_| self.lock_cache()) else { return };
        // SAFETY: The node is assigned, and nobody borrows one that can change without the lock.
        let node = unsafe { (*self.node.get()).assume_init_mut() };
        match node.key() == old.key() {
            true if allowed() => core::mem::swap(node, new),
            true => self.supersede(),
            false => {}
        }
        self.changes.fetch_add(1, Release);
    }

    pub(super) fn supersede(&self) {
        self.superseded.store(true, Release);
    }

    pub(super) fn is_superseded(&self) -> bool {
        self.superseded.load(Acquire)
    }

    /// Whether a name that leads to the file with this key leads to this inode.
    pub(super) fn stands_for(&self, key: Key) -> bool {
        self.key() == key && !self.is_removed() && !self.is_superseded()
    }

    pub(super) fn mode(&self) -> u16 {
        // SAFETY: The inode is alive.
        unsafe { (&raw const (*self.as_ptr()).i_mode).read_volatile() }
    }

    pub(super) fn kind(&self) -> Kind {
        // `set_up` made the mode from a kind.
        Kind::from_number((self.mode() >> 12) as u8).unwrap_or(Kind::Socket)
    }

    /// As far as the cache knows.
    pub(super) fn has_names(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { compat::links(self.as_ptr()) > 0 }
    }

    pub(super) fn is_unnamed(&self) -> bool {
        self.unnamed.load(Relaxed)
    }

    pub(super) fn set_unnamed(&self, unnamed: bool) {
        self.unnamed.store(unnamed, Relaxed);
    }

    pub(super) fn is_removed(&self) -> bool {
        self.removed.load(Relaxed)
    }

    /// Makes its attributes stable, and a directory's entries.
    pub(super) fn commit(&self) -> Result {
        self.layer().sync(false).and_then(|()| self.layer().policies().secure(&self.node()))
    }

    /// Whether its mount has the option `sync`, or for a directory `dirsync`.
    #[inline]
    pub(super) fn is_sync(&self) -> bool {
        let wanted =
            c::SB_SYNCHRONOUS | if self.kind() == Kind::Directory { c::SB_DIRSYNC } else { 0 };
        // SAFETY: Whatever holds the inode holds its superblock.
        unsafe { (&raw const (*(*self.as_ptr()).i_sb).s_flags).read_volatile() & wanted != 0 }
    }

    #[inline]
    pub(super) fn commit_if_sync(&self) -> Result {
        if self.is_sync() {
            self.commit()?;
        }
        Ok(())
    }

    /// Holds `i_rwsem` until the result is dropped.
    pub(super) fn lock(&self, exclusive: bool) -> impl Drop + '_ {
        let lock = if exclusive { c::inode_lock } else { c::inode_lock_shared };
        let unlock = if exclusive { c::inode_unlock } else { c::inode_unlock_shared };
        // SAFETY: The inode is alive.
        unsafe { lock(self.as_ptr()) };
        // SAFETY: It was locked above.
        Defer(move || unsafe { unlock(self.as_ptr()) })
    }

    /// The same, exclusively, for a lock whose holder may be waiting for the network.
    pub(super) fn lock_killable(&self) -> Result<impl Drop + '_> {
        // SAFETY: The inode is alive.
        check(unsafe { c::inode_lock_killable(self.as_ptr()) })?;
        // SAFETY: It was locked above.
        Ok(Defer(|| unsafe { c::inode_unlock(self.as_ptr()) }))
    }
}

/// What `Inode::get` is looking for. The node is taken if an inode is made for it.
struct Wanted {
    key: Key,
    node: Option<Node>,
    removed: bool,
}

unsafe extern "C" fn matches(inode: *mut c::inode, wanted: *mut c_void) -> i32 {
    // SAFETY: An inode in the hash is alive and has its key, and is given a `Wanted`.
    let (inode, wanted) = unsafe { (Inode::from_raw(inode), &*wanted.cast::<Wanted>()) };
    (inode.key() == wanted.key && inode.is_removed() == wanted.removed && !inode.is_superseded())
        .into()
}

unsafe extern "C" fn assign(inode: *mut c::inode, wanted: *mut c_void) -> i32 {
    // SAFETY: Nobody else can find the inode yet, and `Inode::get` passes a `Wanted`.
    unsafe {
        let (inode, wanted) = (&*inode.cast::<Inode>(), &mut *wanted.cast::<Wanted>());
        let Some(node) = wanted.node.take() else { return -c::EIO };
        inode.set_key(wanted.key);
        (*inode.node.get()).write(node);
    }
    0
}
