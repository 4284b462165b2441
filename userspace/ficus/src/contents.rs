// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus pin`, `ficus evict` and `ficus where`.

use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use ficus_common::control;
use ficus_common::text::show;
use serde_json::json;

use crate::mounts;
use crate::output::{self, count, size};

/// How long peers are given to take what has only just been written here.
const HANDOVER: Duration = Duration::from_secs(5);

pub fn pin(path: &Path) -> Result<()> {
    mounts::entered(path)?;
    let tally = control::keep(mounts::enter(path)?.as_fd(), true);
    let tally = tally.with_context(|| format!("cannot pin {}", show(path)))?;
    output::line(&format!(
        "{}: fetched {}, {}",
        show(path),
        count(tally.files, "file"),
        size(tally.bytes)
    ))?;
    ensure!(
        tally.unmatched == 0,
        "{} is pinned, but no replica within reach has the contents of {}; they come when one is reached",
        show(path),
        count(tally.unmatched, "file")
    );
    Ok(())
}

pub fn evict(path: &Path) -> Result<()> {
    let (volume, file) = (mounts::entered(path)?.volume, mounts::enter(path)?);
    let attempt = || {
        control::keep(file.as_fd(), false).with_context(|| format!("cannot evict {}", show(path)))
    };
    let mut tally = attempt()?;
    if tally.unmatched + tally.busy > 0 {
        // The second try tells what could not be handed over.
        let _ = control::sync(&volume, HANDOVER, None);
        let (files, bytes) = (tally.files, tally.bytes);
        tally = attempt()?;
        (tally.files, tally.bytes) = (tally.files + files, tally.bytes + bytes);
    }
    output::line(&format!(
        "{}: dropped {}, {}",
        show(path),
        count(tally.files, "file"),
        size(tally.bytes)
    ))?;
    let reasons = [
        (tally.unmatched, "of which this may be the only copy"),
        (tally.busy, "in use"),
        (tally.ignored, "that no other host is given"),
    ];
    let kept = reasons.iter().filter(|(number, _)| *number > 0);
    let kept: Vec<_> =
        kept.map(|(number, why)| format!("{} {why}", count(*number, "file"))).collect();
    ensure!(kept.is_empty(), "{}: kept {}", show(path), kept.join(", and "));
    Ok(())
}

pub fn whereabouts(path: &Path, json: bool) -> Result<()> {
    mounts::entered(path)?;
    let rows = control::whereabouts(mounts::enter(path)?.as_fd());
    let mut rows = rows.with_context(|| format!("cannot find the replicas of {}", show(path)))?;
    rows.sort_by(|a, b| a.host.cmp(&b.host));
    if json {
        let items = rows.iter().map(|row| {
            json!({"host": row.host.as_str(), "replica": row.replica, "state": row.state, "version": row.version})
        });
        return output::json(&items.collect());
    }
    let rows = rows
        .into_iter()
        .map(|row| [row.host.to_string(), row.state, row.version.unwrap_or("-".into())]);
    output::table(["HOST", "CONTENTS", "VERSION"], rows.collect())
}
