// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where inodes come from, and how they go.

use super::{Inode, Role, STALE};
use crate::base::error::Result;
use crate::base::platform::Box;
use crate::base::posix::Kind;
use crate::linux::ffi::allocated;
use crate::linux::{c, compat};
use core::cell::UnsafeCell;
use core::ptr::{self, null_mut};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

static CACHE: AtomicPtr<c::kmem_cache> = AtomicPtr::new(null_mut());

/// The memory that inodes come from. There is one, and it outlasts every mount.
pub(in crate::linux::vfs) struct Cache(());

impl Cache {
    pub(in crate::linux::vfs) fn new() -> Result<Cache> {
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

pub(in crate::linux::vfs) unsafe extern "C" fn allocate(sb: *mut c::super_block) -> *mut c::inode {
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

/// An unused inode is not cached, since its node could hold a removed file's space. The exception
/// is one with dirty pages, which a killed writer can leave.
pub(in crate::linux::vfs) unsafe extern "C" fn is_disposable(raw: *mut c::inode) -> i32 {
    // SAFETY: The VFS holds the inode.
    unsafe { compat::links(raw) == 0 || !c::mapping_is_dirty((*raw).i_mapping) }.into()
}

pub(in crate::linux::vfs) unsafe extern "C" fn evict(raw: *mut c::inode) {
    // SAFETY: Only an inode that was assigned is evicted, once, when nobody holds it.
    unsafe {
        c::truncate_inode_pages_final(&raw mut (*raw).i_data);
        c::clear_inode(raw);
        Inode::from_raw(raw).pages().iter().for_each(|pages| pages.close());
        (*(*raw.cast::<Inode>()).node.get()).assume_init_drop();
        let merged = Inode::from_raw(raw).merged.swap(null_mut(), Relaxed);
        drop((!merged.is_null()).then(|| Box::from_raw(merged)));
    }
}

pub(in crate::linux::vfs) unsafe extern "C" fn free(raw: *mut c::inode) {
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
