// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The counters of /proc/ficus/stats.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

macro_rules! stats {
    ($($name:ident),*) => {
        #[derive(Default)]
        pub struct Stats {
            $(pub $name: Counter,)*
        }

        impl Stats {
            pub fn all(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name.get())),*].into_iter()
            }
        }
    };
}

stats!(
    published,
    notifications_sent,
    notifications_received,
    passes,
    records_received,
    records_merged,
    files_fetched,
    bytes_fetched,
    bytes_compared,
    files_patched,
    conflicts_found,
    reclaimed,
    scans,
    checkpoints,
    files_recovered,
    versions_missed,
    bytes_read_through,
    snapshots,
    motions,
    tokens_taken,
    secured,
    files_scanned,
    files_checked,
    bytes_checked
);
