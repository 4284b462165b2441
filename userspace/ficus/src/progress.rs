// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Shows on a terminal how long work is going. Elsewhere it shows nothing, and costs nothing.

use std::fs::Metadata;
use std::io::{self, IsTerminal};

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use ficus_common::name::Name;
use ficus_common::report;
use indicatif::{ProgressBar, ProgressStyle};

use crate::output::{count, size, span};
use crate::survey::{self, Extent};

/// Work that is over sooner than this shows nothing.
const REFRESH: Duration = Duration::from_millis(400);
/// Examining a name is about as much work as comparing this many bytes.
const NAME_WEIGHT: f64 = 16384.0;
const BAR_STEPS: u64 = 1000;

/// What has come of a volume so far.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Intake {
    records: u64,
    files: u64,
    bytes: u64,
    checked: Extent,
}

impl Intake {
    pub fn of(volume: &Name) -> Result<Self> {
        let stats = report::stats()?;
        let value = |counter: &str| {
            let row = stats.iter().find(|row| row.volume == *volume && row.name == counter);
            row.map_or(0, |row| row.value)
        };
        Ok(Self {
            records: value("records_merged"),
            files: value("files_fetched"),
            bytes: value("bytes_fetched"),
            checked: Extent { names: value("files_checked"), bytes: value("bytes_checked") },
        })
    }
}

/// What the work is over with.
#[derive(Clone, Copy)]
pub enum Goal<'a> {
    /// This many bytes have been fetched.
    Bytes(u64),
    /// No change waits to go to or come from that host, or any.
    InStep(Option<&'a Name>),
    /// Every name in this directory has been adopted.
    Adopted(&'a Path),
    /// Every name in this store has been examined, and perhaps its contents compared.
    Checked {
        store: &'a Path,
        contents: bool,
    },
    Unknown,
}

struct Reading {
    elapsed: Duration,
    files: u64,
    bytes: u64,
    /// The part of the work that is done, from 0 to 1.
    done: Option<f64>,
}

impl Reading {
    fn describe(&self) -> String {
        let seconds = self.elapsed.as_secs_f64();
        // A narrow terminal cuts off the end, so the time comes first.
        let mut parts = vec![match self.done.filter(|done| (0.001..1.0).contains(done)) {
            Some(done) => format!("{} left", span((seconds * (1.0 - done) / done).ceil() as u64)),
            None => format!("{} so far", span(self.elapsed.as_secs())),
        }];
        if self.bytes > 0 {
            let rate = size((self.bytes as f64 / seconds) as u64) + "/s";
            parts.extend([rate, size(self.bytes), count(self.files, "file")]);
        } else if self.files > 0 {
            parts.extend([
                format!("{:.0} files/s", self.files as f64 / seconds),
                count(self.files, "file"),
            ]);
        }
        parts.join(", ")
    }
}

struct Gauge<'a> {
    volume: &'a Name,
    goal: Goal<'a>,
    start: (Instant, Intake),
    /// The most changes that have been seen waiting, or files adopted.
    peak: u64,
    /// The size of the goal's tree, which is found while the work goes on.
    extent: &'a OnceLock<Extent>,
}

impl Gauge<'_> {
    fn read(&mut self) -> Result<Reading> {
        let (now, (began, before)) = (Intake::of(self.volume)?, self.start);
        let mut bytes = now.bytes.saturating_sub(before.bytes);
        let mut files = now.files.saturating_sub(before.files);
        let done = match self.goal {
            Goal::Bytes(total) => (total > 0).then(|| bytes as f64 / total as f64),
            Goal::InStep(host) => {
                let mut rows = report::replicas()?;
                rows.retain(|row| row.volume == *self.volume);
                rows.retain(|row| host.is_none_or(|it| row.host.as_deref() == Some(it.as_str())));
                let waiting = rows.iter().map(|it| it.incoming.max(it.outgoing).unwrap_or(0));
                let waiting = waiting.max().unwrap_or(0);
                self.peak = self.peak.max(waiting);
                (self.peak > 1).then(|| 1.0 - waiting as f64 / self.peak as f64)
            }
            Goal::Adopted(_) => {
                let opening = report::opening(self.volume)?;
                self.peak = self.peak.max(opening.unwrap_or(0));
                files = self.peak;
                self.extent.get().map(|total| files as f64 / total.names as f64)
            }
            Goal::Checked { .. } => {
                files = now.checked.names.saturating_sub(before.checked.names);
                bytes = now.checked.bytes.saturating_sub(before.checked.bytes);
                let work = |names: u64, bytes: u64| names as f64 * NAME_WEIGHT + bytes as f64;
                self.extent.get().map(|total| work(files, bytes) / work(total.names, total.bytes))
            }
            Goal::Unknown => None,
        };
        Ok(Reading { elapsed: began.elapsed(), files, bytes, done })
    }
}

pub fn is_shown() -> bool {
    io::stderr().is_terminal()
}

fn draw(bar: &ProgressBar, reading: &Reading) {
    let template = match reading.done {
        Some(_) => "{prefix} [{bar:16}] {wide_msg}",
        None => "{prefix}: {wide_msg}",
    };
    if let Ok(style) = ProgressStyle::with_template(template) {
        bar.set_style(style.progress_chars("=> "));
    }
    bar.set_position((reading.done.unwrap_or(0.0) * BAR_STEPS as f64) as u64);
    bar.set_message(reading.describe());
}

/// Runs `work`, which prints nothing, under a line such as "copying home", and erases that.
pub fn during<T>(verb: &str, volume: &Name, goal: Goal<'_>, work: impl FnOnce() -> T) -> T {
    if !is_shown() {
        return work();
    }
    let start = (Instant::now(), Intake::of(volume).unwrap_or_default());
    let (extent, ended) = (OnceLock::new(), AtomicBool::new(false));
    let mut gauge = Gauge { volume, goal, start, peak: 0, extent: &extent };
    let (working, over) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut bar = None;
            while over.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                let Ok(reading) = gauge.read() else { continue };
                let new = || ProgressBar::new(BAR_STEPS).with_prefix(format!("{verb} {volume}"));
                draw(bar.get_or_insert_with(new), &reading);
            }
            bar.iter().for_each(ProgressBar::finish_and_clear);
        });
        scope.spawn(|| {
            let (top, weigh): (_, fn(&Metadata) -> u64) = match goal {
                Goal::Checked { store, contents: true } => (store, Metadata::len),
                Goal::Checked { store, .. } | Goal::Adopted(store) => (store, |_| 0),
                _ => return,
            };
            if let Some(found) = survey::for_as_long_as(|| !ended.load(Relaxed), top, weigh) {
                extent.get_or_init(|| found);
            }
        });
        let _working = working;
        let outcome = work();
        ended.store(true, Relaxed);
        outcome
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_from_the_part_that_is_done() {
        let said = |bytes, done| {
            Reading { elapsed: Duration::from_secs(10), files: 30, bytes, done }.describe()
        };
        assert_eq!(said(20 << 20, Some(0.25)), "30 seconds left, 2.0 MiB/s, 20.0 MiB, 30 files");
        for done in [None, Some(0.0), Some(1.5)] {
            assert_eq!(said(0, done), "10 seconds so far, 3 files/s, 30 files");
        }
    }
}
