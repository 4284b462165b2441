// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Propagation: pulls contents into shadows, and merges each file when it is whole.

use super::pass::Pass;
use super::pipeline::Pipeline;
use super::trace;
use super::transfer::Transfer;
use crate::base::error::Result;
use crate::base::platform::{boxed, insert_sorted, Box, Vec};
use crate::model::exchange::{NewVersion, REPLY_BUDGET};
use crate::model::ids::FileId;
use crate::physical::{Outcome, Resolve};

/// Files above this size wait until all else is merged, and then come this much to a pass, so that
/// they starve nothing and an interruption loses little.
const SLICE: u64 = 32 << 20;

/// The large files of one pass.
#[derive(Default)]
pub(super) struct Large {
    /// Whether their turn has come.
    pub(super) due: bool,
    /// What an earlier pass left unfinished.
    pub(super) resumable: Option<Box<Transfer>>,
    /// What this pass leaves unfinished.
    pub(super) unfinished: Option<Box<Transfer>>,
}

#[inline(never)]
pub(super) fn pull(pass: &mut Pass<'_>, ids: &[FileId], resolve: Resolve) -> Result {
    if ids.is_empty() {
        return Ok(());
    }
    let (mut small, mut large) = sort_out(pass, ids)?;
    run(pass, &mut small, resolve)?;
    while let Some(transfer) = large.pop() {
        let id = transfer.new.id;
        if !pass.large.due {
            pass.backlog.await_contents(id)?;
        } else if pass.large.unfinished.is_some() {
            pass.postpone(id)?;
        } else {
            // Each pass asks again about all that wait, so the more they are the longer a turn.
            let mut alone = pipeline_of(transfer, large.len().max(SLICE as usize / REPLY_BUDGET))?;
            let outcome = run(pass, &mut alone, resolve);
            pass.large.unfinished = alone.unfinished();
            outcome?;
            if pass.large.unfinished.is_some() {
                pass.postpone(id)?;
            }
        }
    }
    Ok(())
}

#[inline(never)]
fn pipeline_of(transfer: Box<Transfer>, requests: usize) -> Result<Box<Pipeline>> {
    let mut transfers = Vec::new();
    transfers.push(Some(transfer))?;
    boxed(Pipeline::new(transfers, requests))
}

/// The small files, to come in the order given, and the large, from the end: one that is begun,
/// then by size.
#[inline(never)]
fn sort_out(pass: &mut Pass<'_>, ids: &[FileId]) -> Result<(Box<Pipeline>, Vec<Box<Transfer>>)> {
    let (mut small, mut large, mut begun) = (Vec::new(), Vec::new(), None);
    for change in ids.iter().filter_map(|id| pass.backlog.changes.get(id)) {
        let (mark, size) = (&change.record.mark, change.size.unwrap_or(0));
        let new = NewVersion { id: mark.id, version: mark.version_dot() };
        let resumes = pass.large.due && pass.large.unfinished.is_none();
        let is_it = |it: &mut Box<Transfer>| {
            resumes && (it.new.id, it.new.version) == (new.id, new.version)
        };
        match pass.large.resumable.take_if(is_it) {
            Some(transfer) => begun = Some(transfer),
            None if size > SLICE => {
                insert_sorted(&mut large, Transfer::new(new, size)?, |a, b| a.size > b.size)?
            }
            None => small.push(Some(Transfer::new(new, size)?))?,
        }
    }
    begun.into_iter().try_for_each(|transfer| large.push(transfer))?;
    Ok((boxed(Pipeline::new(small, usize::MAX))?, large))
}

fn run(pass: &mut Pass<'_>, pipeline: &mut Pipeline, resolve: Resolve) -> Result {
    while let Some(ended) = pipeline.advance(pass)? {
        // Each merge waits for its file's data, so all are written first: one wait for the batch.
        pass.replica.push_out(ended.iter().filter(|it| it.1).filter_map(|it| it.0.shadow()));
        for (mut transfer, whole) in ended {
            match whole {
                true => merge(pass, &mut transfer, resolve)?,
                false => pass.wait_for_contents(transfer.new.id)?,
            }
        }
        (pass.pulse)(pass.remaining)?;
    }
    Ok(())
}

fn merge(pass: &mut Pass<'_>, transfer: &mut Transfer, resolve: Resolve) -> Result {
    let id = transfer.new.id;
    let shadow = match transfer.complete(pass) {
        Ok(shadow) => shadow,
        Err(error) => return pass.fail(id, error),
    };
    pass.replica.stats.files_fetched.add(1);
    trace::fetched(pass.replica, transfer);
    match pass.merge(id, shadow, resolve)? {
        Outcome::NeedsContents => pass.postpone(id),
        // Another round would fetch it all over again.
        Outcome::Blocked if transfer.size > SLICE => pass.postpone(id),
        _ => Ok(()),
    }
}
