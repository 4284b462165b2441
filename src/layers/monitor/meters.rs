// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What one monitor has counted. It takes no lock, so counting makes no caller wait for another.

use crate::base::error::Result;
use crate::base::platform::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// One operation's totals.
#[derive(Default)]
struct Meter {
    calls: AtomicU64,
    errors: AtomicU64,
    bytes: AtomicU64,
    nanoseconds: AtomicU64,
    longest: AtomicU64,
}

/// A copy of one operation's totals.
pub struct Reading {
    pub operation: &'static str,
    pub calls: u64,
    pub errors: u64,
    pub bytes: u64,
    pub nanoseconds: u64,
    pub longest: u64,
}

pub struct Meters {
    meters: Vec<(&'static str, Meter)>,
    retired: AtomicBool,
}

impl Meters {
    pub(super) fn new(operations: &[&'static str]) -> Result<Meters> {
        let mut meters = Vec::with_capacity(operations.len())?;
        operations.iter().try_for_each(|&name| meters.push((name, Meter::default())))?;
        Ok(Meters { meters, retired: AtomicBool::new(false) })
    }

    /// Counts one call, with the bytes that it moved or its error.
    pub(super) fn record(&self, operation: usize, outcome: Result<usize>, nanoseconds: u64) {
        let Some((_, meter)) = self.meters.get(operation) else { return };
        meter.calls.fetch_add(1, Relaxed);
        match outcome {
            Ok(bytes) => meter.bytes.fetch_add(bytes as u64, Relaxed),
            Err(_) => meter.errors.fetch_add(1, Relaxed),
        };
        meter.nanoseconds.fetch_add(nanoseconds, Relaxed);
        meter.longest.fetch_max(nanoseconds, Relaxed);
    }

    pub fn readings(&self) -> impl Iterator<Item = Reading> + '_ {
        self.meters.iter().map(|(operation, meter)| Reading {
            operation,
            calls: meter.calls.load(Relaxed),
            errors: meter.errors.load(Relaxed),
            bytes: meter.bytes.load(Relaxed),
            nanoseconds: meter.nanoseconds.load(Relaxed),
            longest: meter.longest.load(Relaxed),
        })
    }

    pub(super) fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    /// Whether its monitor is gone.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }
}
