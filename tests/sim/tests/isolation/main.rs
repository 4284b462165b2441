// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Trouble with one file, one peer or one disk holds up no other.

mod disks;
mod files;
mod peers;

use ficus_sim::physical::Replica;
use ficus_sim::station::Station;
use ficus_sim::sys::thread;
use std::sync::Arc;
use std::time::Duration;

fn replica(station: &Station) -> Arc<Replica> {
    station.user().0.replica().unwrap().clone()
}

fn fetched(station: &Station) -> u64 {
    replica(station).stats.bytes_fetched.get()
}

fn sleep_ms(milliseconds: u64) {
    thread::sleep(Duration::from_millis(milliseconds));
}
