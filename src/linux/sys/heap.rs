// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The memory of vectors and descriptors. Most are empty or tiny, and `kvrealloc` takes five calls
//! to find that out.

use crate::linux::c;
use core::alloc::Layout;
use core::ptr::NonNull;
use kernel::alloc::allocator::KVmalloc;
use kernel::alloc::{AllocError, Allocator, Flags, NumaNode};
use kernel::page::PAGE_SIZE;

/// [`KVmalloc`] with short cuts. Small blocks are always allocated with `GFP_KERNEL`.
pub struct Heap;

// SAFETY: It hands out what `kmalloc` or `KVmalloc` does, and `kvrealloc` and `kvfree` take both.
unsafe impl Allocator for Heap {
    const MIN_ALIGN: usize = KVmalloc::MIN_ALIGN;

    #[inline]
    unsafe fn realloc(
        old: Option<NonNull<u8>>,
        layout: Layout,
        old_layout: Layout,
        flags: Flags,
        node: NumaNode,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let is_first = old.is_none() || old_layout.size() == 0;
        if is_first && (1..=PAGE_SIZE).contains(&layout.size()) && layout.align() <= Self::MIN_ALIGN
        {
            // SAFETY: It is used only where sleeping is allowed.
            let block = NonNull::new(unsafe { c::kmalloc(layout.size()) }.cast());
            return Ok(NonNull::slice_from_raw_parts(block.ok_or(AllocError)?, layout.size()));
        }
        // SAFETY: The caller's promise.
        unsafe { KVmalloc::realloc(old, layout, old_layout, flags, node) }
    }

    unsafe fn free(block: NonNull<u8>, layout: Layout) {
        if layout.size() > 0 {
            // SAFETY: The caller's promise; only an empty block is not an allocation.
            unsafe { c::kvfree(block.as_ptr().cast()) };
        }
    }
}
