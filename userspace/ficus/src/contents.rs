// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus pin`, `ficus evict` and `ficus where`.

use std::cell::RefCell;
use std::fs::Metadata;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use ficus_common::control;
use ficus_common::reply::Tally;
use ficus_common::text::show;
use serde_json::{json, Value};

use crate::mounts;
use crate::output::{self, count, size};
use crate::progress::{self, Goal};
use crate::survey;

/// How long peers are given to take what has only just been written here.
const HANDOVER: Duration = Duration::from_secs(5);

/// What has been done to each path, printed as it goes or, for JSON, at the end.
struct Account(Option<RefCell<Vec<Value>>>);

impl Account {
    fn add(&self, path: &Path, verb: &str, tally: &Tally) -> Result<()> {
        let &Tally { files, bytes, unmatched, busy, ignored, needed } = tally;
        let Some(items) = &self.0 else {
            let (files, bytes) = (count(files, "file"), size(bytes));
            return output::line(&format!("{}: {verb} {files}, {bytes}", show(path)));
        };
        let mut item = json!({"files": files, "bytes": bytes, "unmatched": unmatched, "busy": busy, "ignored": ignored, "needed": needed});
        output::set_path(&mut item, "path", path);
        items.borrow_mut().push(item);
        Ok(())
    }
}

/// Pins each path, or with `keep` false evicts it.
pub fn keep_all(paths: &[PathBuf], keep: bool, json: bool) -> Result<()> {
    let (account, act) = (Account(json.then(RefCell::default)), if keep { pin } else { evict });
    let outcome = output::each(paths.iter(), |path| act(path, &account));
    account.0.map_or(Ok(()), |items| output::json(&items.into_inner().into())).and(outcome)
}

fn pin(path: &Path, account: &Account) -> Result<()> {
    let (volume, file) = (mounts::entered(path)?.volume, mounts::enter(path)?);
    // Absent contents are a hole.
    let absent = |it: &Metadata| it.len().saturating_sub(it.blocks().saturating_mul(512));
    let wanted = progress::is_shown().then(|| survey::briefly(path, absent)).flatten();
    let goal = wanted.map_or(Goal::Unknown, Goal::Bytes);
    let tally =
        progress::during("fetching from", &volume, goal, || control::keep(file.as_fd(), true));
    let tally = tally.with_context(|| format!("cannot pin {}", show(path)))?;
    account.add(path, "fetched", &tally)?;
    ensure!(
        tally.unmatched == 0,
        "{} is pinned, but no replica within reach has the contents of {}; they come when one is reached",
        show(path),
        count(tally.unmatched, "file")
    );
    Ok(())
}

fn evict(path: &Path, account: &Account) -> Result<()> {
    let (volume, file) = (mounts::entered(path)?.volume, mounts::enter(path)?);
    let attempt = || {
        control::keep(file.as_fd(), false).with_context(|| format!("cannot evict {}", show(path)))
    };
    let mut tally = attempt()?;
    if tally.unmatched + tally.needed + tally.busy > 0 {
        // The second try tells what could not be handed over.
        let _ = control::sync(&volume, HANDOVER, None);
        let (files, bytes) = (tally.files, tally.bytes);
        tally = attempt()?;
        (tally.files, tally.bytes) = (tally.files + files, tally.bytes + bytes);
    }
    account.add(path, "dropped", &tally)?;
    let reasons = [
        (tally.unmatched, "of which this may be the only copy"),
        (tally.needed, "that too few other replicas within reach have for min-replicas"),
        (tally.busy, "in use"),
        (tally.ignored, "that no other host is given"),
    ];
    let kept = reasons.iter().filter(|(number, _)| *number > 0);
    let kept: Vec<_> =
        kept.map(|(number, why)| format!("{} {why}", count(*number, "file"))).collect();
    ensure!(
        kept.is_empty(),
        "{}: kept {}; `ficus where` shows who has a file",
        show(path),
        kept.join(", and ")
    );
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
