// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Trouble with one file, one peer or one disk holds up no other.

mod disks;
mod files;
mod peers;

use ficus_sim::physical::Replica;
use ficus_sim::sys::thread;
use ficus_sim::test_host::TestHost;
use std::sync::Arc;
use std::time::Duration;

fn replica(test_host: &TestHost) -> Arc<Replica> {
    test_host.user().0.replica().unwrap().clone()
}

fn fetched(test_host: &TestHost) -> u64 {
    replica(test_host).stats.bytes_fetched.get()
}

fn sleep_ms(milliseconds: u64) {
    thread::sleep(Duration::from_millis(milliseconds));
}
