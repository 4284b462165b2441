// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The in-memory platform.

mod collections;
mod disk;
mod ext4;
mod threads;

pub use collections::{boxed, fail_allocation_after, reliably, share, Map, Once, Vec};
pub use disk::{Disk, DiskFile, Inode, Origin};
pub use ext4::{Device, Ext4, Fault, Lie};
pub use std::boxed::Box;
pub use std::sync::Arc;
pub use threads::{on_fresh_stack, Event, Guard, Mutex, RwGuard, RwLock, Socket, Thread};

use crate::base::error::Result;
use crate::base::platform::Topic;
use crate::base::posix::{Credentials, Owner};
use crate::rng::Rng;
use sha2::{Digest, Sha256};
use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::LazyLock;
use std::time::Instant;

thread_local! {
    static USER: Cell<u32> = const { Cell::new(0) };
    static RANDOM: Cell<Rng> = Cell::new(Rng(RandomState::new().hash_one(0)));
}

/// Makes this thread's [`random`] repeatable.
pub fn seed_random(seed: u64) {
    RANDOM.set(Rng(seed));
}

pub fn random() -> u64 {
    let mut rng = RANDOM.get();
    let value = rng.draw();
    RANDOM.set(rng);
    value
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

/// What the clock shows while it is stopped, or zero.
static STOPPED_AT: AtomicU64 = AtomicU64::new(0);

/// Stops the whole process's clock at `time`, or with zero lets it run. Waits still take real time.
pub fn stop_clock(time: u64) {
    STOPPED_AT.store(time, SeqCst);
}

pub fn now_ms() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    match STOPPED_AT.load(SeqCst) {
        0 => START.elapsed().as_millis() as u64,
        time => time,
    }
}

pub fn now_ns() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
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
