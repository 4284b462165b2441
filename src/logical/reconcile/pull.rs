// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Propagation: pulls contents into shadows, and merges each file when it is whole.

use super::claims::Claim;
use super::pass::Pass;
use super::pipeline::{End, Pipeline};
use super::trace;
use super::transfer::Transfer;
use crate::base::error::Result;
use crate::base::platform::{boxed, insert_sorted, Box, Vec};
use crate::model::exchange::{NewVersion, REPLY_BUDGET};
use crate::physical::{self, Action, Outcome, Resolve};

/// Files above this size wait until all else is merged, and then come this much to a pass, so that
/// they starve nothing and an interruption loses little.
const SLICE: u64 = 32 << 20;

/// The large files of one pass.
#[derive(Default)]
pub(super) struct Large {
    /// The end of the log has been reached, so they may be fetched.
    pub(super) due: bool,
    /// What an earlier pass left unfinished.
    pub(super) resumable: Option<Box<Transfer>>,
    /// What this pass leaves unfinished.
    pub(super) unfinished: Option<Box<Transfer>>,
}

impl Large {
    /// The transfer of this version that an earlier pass began, if it may go on now.
    pub(super) fn resume(&mut self, new: NewVersion) -> Option<Box<Transfer>> {
        let resumes = self.due && self.unfinished.is_none();
        self.resumable.take_if(|it| resumes && (it.new.id, it.new.version) == (new.id, new.version))
    }
}

#[inline(never)]
pub(super) fn pull(pass: &mut Pass<'_>, wanted: Vec<Box<Transfer>>, resolve: Resolve) -> Result {
    if wanted.is_empty() {
        return Ok(());
    }
    let (mut small, mut large) = sort_out(wanted)?;
    run(pass, &mut small, resolve)?;
    while let Some(transfer) = large.pop() {
        let id = transfer.new.id;
        if !pass.large.due {
            pass.backlog.await_contents(id)?;
        } else if pass.large.unfinished.is_some() {
            pass.postpone(id)?;
        } else {
            // Each pass asks again about all that wait, so with more of them a slice is longer.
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
fn sort_out(wanted: Vec<Box<Transfer>>) -> Result<(Box<Pipeline>, Vec<Box<Transfer>>)> {
    let (mut small, mut large, mut begun) = (Vec::new(), Vec::new(), None);
    for transfer in wanted {
        match transfer.size {
            ..=SLICE => small.push(Some(transfer))?,
            _ if transfer.has_begun() => begun = Some(transfer),
            _ => insert_sorted(&mut large, transfer, |a, b| a.size > b.size)?,
        }
    }
    begun.into_iter().try_for_each(|transfer| large.push(transfer))?;
    Ok((boxed(Pipeline::new(small, usize::MAX))?, large))
}

fn run(pass: &mut Pass<'_>, pipeline: &mut Pipeline, resolve: Resolve) -> Result {
    while let Some(ended) = pipeline.advance(pass)? {
        // Each merge waits for its file's data, so all are written first: one wait for the batch.
        let whole = ended.iter().filter(|it| it.1 == End::Whole);
        physical::push_out(pass.replica, whole.filter_map(|it| it.0.shadow()));
        for (mut transfer, end) in ended {
            match end {
                End::Whole => merge(pass, &mut transfer, resolve)?,
                End::Gone => note_gone(pass, &transfer)?,
                End::Overtaken => {
                    if pass.merge(transfer.new.id, &mut None, 0, resolve)? == Outcome::NeedsContents
                    {
                        pass.defer(transfer.new.id, resolve)?;
                    }
                }
            }
        }
        (pass.pulse)(pass.remaining)?;
    }
    Ok(())
}

/// A peer with a bad block sends all that comes before it each time, so that counts as a setback.
#[inline(never)]
fn note_gone(pass: &mut Pass<'_>, transfer: &Transfer) -> Result {
    if transfer.fetched > 0 {
        pass.setbacks.note(transfer.new, None, transfer.fetched)?;
    }
    pass.wait_for_contents(transfer.new.id)
}

fn merge(pass: &mut Pass<'_>, transfer: &mut Transfer, resolve: Resolve) -> Result {
    let id = transfer.new.id;
    let mut shadow = match transfer.complete(pass) {
        Ok(shadow) => shadow,
        Err(error) => return pass.fail(id, Action::Store, error, transfer.fetched),
    };
    pass.replica.stats.files_fetched.add(1);
    trace::fetched(pass.replica, transfer);
    match pass.merge(id, &mut shadow, transfer.fetched, resolve)? {
        Outcome::Merged => {
            transfer.claim.take().into_iter().for_each(Claim::deliver);
            Ok(())
        }
        Outcome::NeedsContents => pass.postpone(id),
        // Another round would fetch it all over again.
        Outcome::Blocked if transfer.size > SLICE => pass.postpone(id),
        _ => Ok(()),
    }
}
