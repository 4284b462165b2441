// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The in-memory platform.

mod collections;
mod disk;
mod disk_file;
mod ext4;
mod locks;
mod scheduler;
mod socket;
pub mod thread;

pub use collections::{boxed, fail_allocation_after, reliably, share, Map, Once, Vec};
pub use disk::{watch_unlinks, Disk, Inode, Origin};
pub use disk_file::DiskFile;
pub use ext4::{Device, Ext4, Fault, Lie};
pub use locks::{Event, Guard, Lock, Mutex, RwGuard, RwLock};
pub use scheduler::{
    describe_threads, now_ms, now_ns, random, schedule_digest, seed_random, set_pace, simulate,
    stop_clock, Pace,
};
pub use socket::{Socket, Stream};
pub use std::boxed::Box;
pub use std::sync::Arc;
pub use thread::{on_fresh_stack, Thread};

use crate::base::error::Result;
use crate::base::platform::Topic;
use crate::base::posix::{Credentials, Owner};
use sha2::{Digest, Sha256};
use std::cell::Cell;
use std::sync::LazyLock;

thread_local! {
    static USER: Cell<u32> = const { Cell::new(0) };
}

#[allow(clippy::boxed_local)]
pub fn unbox<T>(value: Box<T>) -> T {
    *value
}

pub fn crc32c(sum: u32, bytes: &[u8]) -> u32 {
    crc32c::crc32c_append(sum, bytes)
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

/// Makes this thread act as another user, in the group of the same number and no other.
pub fn act_as(uid: u32) {
    USER.set(uid);
}

pub fn credentials() -> Result<Credentials> {
    Ok(Credentials { owner: Owner { uid: USER.get(), gid: USER.get() }, groups: Vec::new() })
}

/// Whether `FICUS_TRACE` asks for the log, and for each step of a history.
pub static TRACE: LazyLock<bool> = LazyLock::new(|| std::env::var_os("FICUS_TRACE").is_some());

pub fn log(line: std::fmt::Arguments<'_>) {
    if *TRACE {
        println!("    log: {line}");
    }
}

pub fn trace(topic: Topic, line: std::fmt::Arguments<'_>) {
    log(format_args!("{topic:?}: {line}"));
}
