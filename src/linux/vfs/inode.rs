// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The inodes of a mount: one for each file in use, with a cached copy of its attributes.
//!
//! The copy is for the VFS's own checks. What `stat` shows always comes from the layer.

use super::graft::GraftPoint;
use super::pages::Pages;
use super::superblock::Superblock;
use super::versions::Versions;
use super::{attributes, directory, file, names, transfer, Type};
use crate::error::{Error, Result};
use crate::host::FileSystem;
use crate::layer::{Key, Layer, Node};
use crate::linux::ffi::{allocated, check, spin_lock, Defer};
use crate::linux::sys::{from_timespec, to_timespec, Path};
use crate::linux::{c, compat};
use crate::platform::{boxed, Arc, Box, InodeOps};
use crate::posix::{Attributes, Kind};
use core::cell::UnsafeCell;
use core::ffi::c_void;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::Deref;
use core::ptr::{self, null_mut};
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
        Node::Stored(_) => layer.handle(node),
        _ => Ok(node.key()),
    }
}

/// An inode's node, which stays while this does, even if the inode moves on to another.
pub(super) enum NodeRef<'a> {
    Fixed(&'a Node),
    Held(Node),
}

impl Deref for NodeRef<'_> {
    type Target = Node;

    fn deref(&self) -> &Node {
        match self {
            NodeRef::Fixed(node) => node,
            NodeRef::Held(node) => node,
        }
    }
}

impl NodeRef<'_> {
    /// The file of a local store that it is.
    pub(super) fn lower(&self) -> Option<&Path> {
        match &**self {
            Node::Stored(inode) => Some(&inode.0),
            _ => None,
        }
    }
}

/// What only some inodes have.
enum Role {
    Plain,
    GraftPoint(Arc<GraftPoint>),
    /// A regular file on another host.
    Cached(Box<Pages>),
    /// A regular file of a local replica.
    Versioned(Versions),
}

/// An inode of a Ficus mount.
#[repr(C)]
pub(super) struct Inode {
    vfs: Opaque<c::inode>,
    /// Set before the inode can be found. It outlasts `node`, as the inode's place in the hash does.
    key: UnsafeCell<Key>,
    /// Set with `key`, and dropped at eviction. If the inode has versions, it changes under `i_lock`.
    node: UnsafeCell<MaybeUninit<Node>>,
    /// Set while the inode is new, and dropped after a grace period.
    role: UnsafeCell<Role>,
    /// The generation for which the cached attributes hold. Written under `i_lock`.
    stamp: AtomicU64,
    /// Counts changes made through this mount, which leave the generation alone; an answer that
    /// was asked for before one of them is not cached. Written under `i_lock`.
    changes: AtomicU32,
    /// Its last name was removed through this mount. Written under `i_lock`.
    removed: AtomicBool,
    /// Its file has gone on without it, and has another inode or none.
    superseded: AtomicBool,
    /// It was made with no name, and has not had one.
    unnamed: AtomicBool,
    /// It is, or has been, on the way to a graft.
    pub(super) leads_to_graft: AtomicBool,
    /// The last task that the layer told to look this file up again. Only ever compared.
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
    /// `layer`, `graft_point` and `is_current` may be called.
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
        let stored = self.node().lower().is_some();
        if matches!(&*self.node(), Node::Stored(inode) if inode.kind() == Kind::Regular) {
            // SAFETY: The caller's promise.
            unsafe { *self.role.get() = Role::Versioned(Versions::default()) };
            self.catch_up()?;
        }
        let found = self.layer().attributes(&self.node())?;
        let (raw, (generation_shown, number)) = (self.as_ptr(), self.key());
        // SAFETY: The caller's promise; the tables are static.
        unsafe {
            (*raw).i_ino = if stored { number } else { found.number };
            (*raw).i_generation = generation_shown as u32;
            (*raw).i_mode = (found.kind as u16) << 12;
            (*raw).i_flags |= c::S_NOCMTIME;
            (*raw).i_op = &attributes::PLAIN.0;
            match found.kind {
                Kind::Regular => {
                    compat::set_file_operations(raw, &file::OPERATIONS.0);
                    (*raw).i_data.a_ops = &transfer::OPERATIONS.0;
                }
                Kind::Directory => {
                    (*raw).i_op = &names::OPERATIONS.0;
                    compat::set_file_operations(raw, &directory::OPERATIONS.0);
                    // Beneath the logical layer, a graft point is the directory that it is stored as.
                    if Type::file_system_of((*(*raw).i_sb).s_type) == FileSystem::Logical {
                        if let Some(target) = self.layer().graft_target(&self.node())? {
                            *self.role.get() = Role::GraftPoint(GraftPoint::new(target.volume)?);
                            (*raw).i_flags |= c::S_AUTOMOUNT;
                        }
                    }
                }
                Kind::Symlink => (*raw).i_op = &attributes::SYMLINK.0,
                _ => c::init_special_inode(raw, (*raw).i_mode, found.device),
            }
            if !stored {
                (*raw).i_flags |= c::S_NOATIME;
                if found.kind == Kind::Regular {
                    // Splicing locks a pipe before a remote file, but after a stored one.
                    c::inode_set_remote_lock_class(raw);
                    *self.role.get() = Role::Cached(boxed(Pages::new()?)?);
                    c::i_size_write(raw, found.size.try_into().unwrap_or(i64::MAX));
                }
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

    /// The state of its page cache, if it is a regular file on another host.
    pub(super) fn pages(&self) -> Option<&Pages> {
        match self.role() {
            Role::Cached(pages) => Some(pages),
            _ => None,
        }
    }

    pub(super) fn versions(&self) -> Option<&Versions> {
        match self.role() {
            Role::Versioned(versions) => Some(versions),
            _ => None,
        }
    }

    pub(super) fn key(&self) -> Key {
        // SAFETY: It does not change once the inode can be found.
        unsafe { *self.key.get() }
    }

    pub(super) fn node(&self) -> NodeRef<'_> {
        // SAFETY: An inode that is held has been assigned, and not evicted. A node that can change
        // is borrowed only under the lock, for a clone that does not sleep.
        unsafe {
            let _lock = self.versions().map(|_| self.lock_cache());
            let node = (*self.node.get()).assume_init_ref();
            match self.versions() {
                Some(_) => NodeRef::Held(node.clone()),
                None => NodeRef::Fixed(node),
            }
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

    /// Whether the cached attributes hold. It never sleeps.
    pub(super) fn is_current(&self) -> bool {
        self.stamp.load(Acquire) == self.superblock().generation()
    }

    /// Whether a walk should go by the cache, since the layer would keep it waiting. A graft does
    /// not depend on the hosts of the volume that it is in, least of all to be unmounted.
    pub(super) fn is_passed_unasked(&self) -> bool {
        self.leads_to_graft.load(Relaxed) && !self.layer().is_prompt()
    }

    /// Brings the cached attributes up to date, if they are not.
    pub(super) fn ensure_current(&self) -> Result {
        if self.is_current() {
            return Ok(());
        }
        match self.refresh() {
            // The layer may have forgotten a file that is still open here.
            Err(Error::ESTALE | Error::ENOENT) if self.is_removed() => Ok(()),
            result => result.map(drop),
        }
    }

    /// Asks the layer for the attributes, and caches them.
    pub(super) fn refresh(&self) -> Result<Attributes> {
        let mut tries = 3;
        loop {
            let generation = self.superblock().generation();
            self.catch_up()?;
            let changes = self.changes.load(Acquire);
            let found = self.layer().attributes(&self.node())?;
            if found.kind != self.kind() {
                // An inode cannot change its type, so the next lookup must make another.
                // SAFETY: The inode is alive.
                unsafe { c::remove_inode_hash(self.as_ptr()) };
                return Err(Error::ESTALE);
            }
            tries -= 1;
            // Whoever keeps getting in between is refreshing too.
            if self.cache(&found, generation, changes) || tries == 0 {
                return Ok(found);
            }
        }
    }

    /// Holds `i_lock`, under which the cached attributes change.
    pub(super) fn lock_cache(&self) -> impl Drop + '_ {
        // SAFETY: The result borrows the inode, and no user of it here sleeps.
        unsafe { spin_lock(&raw mut (*self.as_ptr()).i_lock) }
    }

    /// Caches `found`, unless there has been a change since the count was `changes`.
    fn cache(&self, found: &Attributes, generation: u64, changes: u32) -> bool {
        let (raw, node) = (self.as_ptr(), self.node());
        let _lock = self.lock_cache();
        if self.changes.load(Relaxed) != changes {
            return false;
        }
        // SAFETY: The inode is alive and its cache is locked; none of this sleeps.
        unsafe {
            let mode = (found.kind as u16) << 12 | (found.permissions & c::S_IALLUGO);
            if self.stamp.load(Relaxed) != generation || mode != self.mode() {
                c::forget_all_cached_acls(raw);
                c::inode_set_flags(raw, 0, c::S_NOSEC);
            }
            (&raw mut (*raw).i_mode).write_volatile(mode);
            (*raw).i_uid.val = found.owner.uid;
            (*raw).i_gid.val = found.owner.gid;
            c::set_nlink(raw, if self.is_removed() { 0 } else { found.links });
            let is_newer = from_timespec(c::inode_get_mtime(raw)) != found.modified;
            c::inode_set_atime_to_ts(raw, to_timespec(found.accessed));
            c::inode_set_mtime_to_ts(raw, to_timespec(found.modified));
            c::inode_set_ctime_to_ts(raw, to_timespec(found.changed));
            // Writes to a stored file are not counted as changes, so `found` may be behind.
            let size = match node.lower() {
                Some(lower) => c::i_size_read(lower.inode()),
                None => found.size.try_into().unwrap_or(i64::MAX),
            };
            match self.pages() {
                // Its size goes with its cached contents. Whoever has seen the new time, as an NFS
                // client does, would keep the old contents under it.
                Some(pages) if is_newer || size != c::i_size_read(raw) => pages.doubt(),
                Some(_) => {}
                None => c::i_size_write(raw, size),
            }
        }
        self.stamp.store(generation, Release);
        true
    }

    /// Says that the cached attributes no longer hold.
    pub(super) fn invalidate(&self) {
        let _lock = self.lock_cache();
        self.changes.fetch_add(1, Release);
        self.stamp.store(STALE, Release);
    }

    /// Follows a change of attributes made through this mount.
    pub(super) fn changed(&self) {
        self.invalidate();
        // The change has been made. If this fails, the next use asks again.
        let _ = self.refresh();
    }

    /// Follows the removal of one of its names. The layer may keep a file whose last name has
    /// gone, so this goes by the count from before.
    pub(super) fn lost_name(&self) {
        let raw = self.as_ptr();
        // SAFETY: The inode is alive.
        if self.kind() != Kind::Directory && unsafe { compat::links(raw) } > 1 {
            return self.changed();
        }
        // Should a peer bring the file back, it gets another inode.
        let _lock = self.lock_cache();
        self.removed.store(true, Relaxed);
        // SAFETY: The inode is alive, and `i_lock` is held.
        unsafe { c::set_nlink(raw, 0) };
    }

    /// Copies the size and times of a stored file, which ext4 changes unasked. The VFS clips
    /// copies by the size, and compares the times for `relatime`.
    pub(super) fn follow_lower(&self) {
        if let Some(lower) = self.node().lower() {
            // SAFETY: The node holds it.
            unsafe { self.follow(lower.inode()) };
        }
    }

    /// The same, with no lock unless something has changed.
    ///
    /// # Safety
    ///
    /// `lower` is alive.
    pub(super) unsafe fn follow(&self, lower: *mut c::inode) {
        let upper = self.as_ptr();
        // SAFETY: Both inodes are alive, and the cache is locked before it is changed.
        unsafe {
            let state = |inode: *mut c::inode| {
                let words = [
                    &raw const (*inode).i_size,
                    &raw const (*inode).i_atime_sec,
                    &raw const (*inode).i_mtime_sec,
                ];
                let halves = [&raw const (*inode).i_atime_nsec, &raw const (*inode).i_mtime_nsec];
                (words.map(|it| it.read_volatile()), halves.map(|it| it.read_volatile()))
            };
            if state(upper) == state(lower) {
                return;
            }
            let _lock = self.lock_cache();
            c::i_size_write(upper, c::i_size_read(lower));
            c::inode_set_atime_to_ts(upper, c::inode_get_atime(lower));
            c::inode_set_mtime_to_ts(upper, c::inode_get_mtime(lower));
            c::inode_set_ctime_to_ts(upper, c::inode_get_ctime(lower));
        }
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
        *inode.key.get() = wanted.key;
        (*inode.node.get()).write(node);
    }
    0
}

static CACHE: AtomicPtr<c::kmem_cache> = AtomicPtr::new(null_mut());

/// The memory that inodes come from. There is one, and it outlasts every mount.
pub(super) struct Cache(());

impl Cache {
    pub(super) fn new() -> Result<Cache> {
        let (size, align) = (size_of::<Inode>() as u32, align_of::<Inode>() as u32);
        let (name, flags) = (c"ficus_inode".to_bytes(), c::SLAB_RECLAIM_ACCOUNT | c::SLAB_ACCOUNT);
        // SAFETY: The name ends with NUL.
        let cache = allocated(unsafe { c::kmem_cache_create(name.as_ptr(), size, align, flags) })?;
        CACHE.store(cache, Relaxed);
        Ok(Cache(()))
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        // SAFETY: Nothing is mounted, and the barrier waits for the last calls of `free`.
        unsafe {
            c::rcu_barrier();
            c::kmem_cache_destroy(CACHE.load(Relaxed));
        }
    }
}

pub(super) unsafe extern "C" fn allocate(sb: *mut c::super_block) -> *mut c::inode {
    // SAFETY: The cache exists while anything is mounted. All zeros is a value of every field
    // but `role`, which is written before it is read.
    unsafe {
        let inode = c::alloc_inode_sb(sb, CACHE.load(Relaxed)).cast::<Inode>();
        if !inode.is_null() {
            ptr::write_bytes(inode, 0, 1);
            (&raw mut (*inode).role).write(UnsafeCell::new(Role::Plain));
            (*inode).stamp.store(STALE, Relaxed);
            c::inode_init_once(inode.cast());
        }
        inode.cast()
    }
}

/// An unused inode would only keep its node, and so perhaps a removed file's space. But one whose
/// writer was killed may have pages that are not sent yet.
pub(super) unsafe extern "C" fn is_disposable(raw: *mut c::inode) -> i32 {
    // SAFETY: The VFS holds the inode.
    unsafe { compat::links(raw) == 0 || !c::mapping_is_dirty((*raw).i_mapping) }.into()
}

pub(super) unsafe extern "C" fn evict(raw: *mut c::inode) {
    // SAFETY: Only an inode that was assigned is evicted, once, when nobody holds it.
    unsafe {
        c::truncate_inode_pages_final(&raw mut (*raw).i_data);
        c::clear_inode(raw);
        Inode::from_raw(raw).pages().iter().for_each(|pages| pages.close());
        (*(*raw.cast::<Inode>()).node.get()).assume_init_drop();
    }
}

pub(super) unsafe extern "C" fn free(raw: *mut c::inode) {
    // SAFETY: A grace period has passed, so no path walk is reading the inode, its role or its
    // link. Since eviction, dropping the role only frees memory.
    unsafe {
        ptr::drop_in_place((*raw.cast::<Inode>()).role.get());
        if (*raw).i_mode >> 12 == Kind::Symlink as u16 {
            c::kfree((*compat::cached_link(raw)).cast());
        }
        c::kmem_cache_free(CACHE.load(Relaxed), raw.cast());
    }
}
