// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The platform that [`crate::base::platform`] describes, made of the kernel's own parts.

mod collections;
mod credentials;
mod disk;
mod freezer;
mod heap;
mod inode;
mod socket;
mod sync;
mod thread;
mod work;

pub use collections::{Map, Vec};
pub use credentials::credentials;
pub use disk::{Disk, DiskFile, Origin};
pub use inode::Inode;
pub use kernel::alloc::KBox as Box;
pub use kernel::sync::{Arc, SetOnce as Once};
pub use socket::Socket;
pub use sync::{Event, Guard, Mutex, RwGuard, RwLock};
pub use thread::Thread;
pub use work::on_fresh_stack;

pub(super) use credentials::Credentials;
pub(super) use freezer::is_freezing;
pub(super) use heap::Heap;
pub(super) use inode::{from_timespec, to_timespec, Path, MAGIC};
pub(super) use work::{OwnedWork, Queue, Work};

use super::c;
use crate::base::error::{Error, Result};
use crate::base::platform::Topic;
use core::fmt;
use kernel::alloc::{flags::GFP_KERNEL, KBox};

/// Prepares the platform's static state.
///
/// # Safety
///
/// Called once, before anything else here.
pub(super) unsafe fn init() {
    // SAFETY: The caller's promise.
    unsafe { disk::init() };
}

/// Moves `value` into counted, shared memory.
pub fn share<T>(value: T) -> Result<Arc<T>> {
    Arc::new(value, GFP_KERNEL).map_err(|_| Error::ENOMEM)
}

/// Moves `value` to the heap.
pub fn boxed<T>(value: T) -> Result<KBox<T>> {
    KBox::new(value, GFP_KERNEL).map_err(|_| Error::ENOMEM)
}

/// Moves a value off the heap.
pub fn unbox<T>(value: KBox<T>) -> T {
    KBox::into_inner(value)
}

/// Milliseconds on a monotonic clock, as of the last tick.
pub fn now_ms() -> u64 {
    // SAFETY: It may be called anywhere.
    unsafe { c::ktime_get_coarse_ns() / 1_000_000 }
}

/// Nanoseconds on a monotonic clock.
pub fn now_ns() -> u64 {
    // SAFETY: It may be called anywhere.
    unsafe { c::ktime_get_ns() }
}

/// Bits from the kernel's cryptographic generator.
pub fn random() -> u64 {
    // SAFETY: It may be called anywhere.
    unsafe { c::get_random_u64() }
}

/// The SHA-256 of `bytes`.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut sum = [0; 32];
    // SAFETY: It reads `bytes`, and writes 32 bytes.
    unsafe { c::sha256(bytes.as_ptr(), bytes.len(), sum.as_mut_ptr()) };
    sum
}

/// Continues the CRC-32C `sum`, which is zero at first, over `bytes`.
pub fn crc32c(sum: u32, bytes: &[u8]) -> u32 {
    // SAFETY: It reads only so many bytes. The kernel leaves the inversions to its caller.
    !unsafe { c::crc32c(!sum, bytes.as_ptr().cast(), bytes.len()) }
}

/// Prints one line to the kernel's log, unless there have been too many lately.
pub fn log(line: fmt::Arguments<'_>) {
    // SAFETY: It may be called anywhere.
    if unsafe { c::may_log() } {
        kernel::pr_notice!("{}\n", line);
    }
}

/// Prints one line to the kernel's log, if dynamic debug has its topic switched on.
pub fn trace(topic: Topic, line: fmt::Arguments<'_>) {
    let line = (&raw const line).cast();
    // SAFETY: Each passes `line` to `%pA`, which takes a pointer to live `fmt::Arguments`.
    unsafe {
        match topic {
            Topic::Propagation => c::trace_propagation(line),
            Topic::Reconciliation => c::trace_reconciliation(line),
            Topic::Grafting => c::trace_grafting(line),
        }
    }
}
