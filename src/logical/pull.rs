// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Propagation: pulls contents into shadows, many files to a request, and merges each when whole.

use super::pass::Pass;
use crate::error::{Error, Result};
use crate::physical::{Outcome, Resolve, Shadow};
use crate::platform::{boxed, insert_sorted, Box, Vec};
use crate::replication::exchange::{Piece, Want, REPLY_BUDGET};
use crate::replication::ids::FileId;

/// Files above this size wait until all else is merged, and then come this much to a pass, so that
/// they starve nothing and an interruption loses little.
const SLICE: u64 = 32 << 20;
const WANTS_PER_REQUEST: usize = 256;

/// A version that is partly here.
pub(super) struct Transfer {
    want: Want,
    size: u64,
    /// `Err` once it has failed; the rest of its data is then dropped.
    shadow: Result<Option<Shadow>>,
}

impl Transfer {
    /// If the piece is the last, returns whether the version was still there.
    fn take(&mut self, pass: &Pass<'_>, piece: Piece<'_>) -> Result<Option<bool>> {
        match piece {
            Piece::Data { offset, bytes } if offset < self.want.offset || bytes.is_empty() => {
                Err(Error::EPROTO)
            }
            Piece::Data { offset, bytes } => {
                pass.replica.stats.bytes_fetched.add(bytes.len() as u64);
                self.want.offset = offset.saturating_add(bytes.len() as u64);
                if self.want.offset <= self.size {
                    self.shadow(pass, |shadow| shadow.write(offset, bytes));
                }
                Ok(None)
            }
            Piece::End { size } if size == self.size && self.want.offset <= size => {
                self.shadow(pass, |shadow| shadow.finish(size));
                Ok(Some(true))
            }
            Piece::End { .. } => {
                self.shadow = Err(Error::EBADMSG);
                Ok(Some(true))
            }
            Piece::Gone => Ok(Some(false)),
        }
    }

    fn shadow(&mut self, pass: &Pass<'_>, use_it: impl FnOnce(&mut Shadow) -> Result) {
        let Ok(slot) = &mut self.shadow else { return };
        let change = pass.backlog.changes.get(&self.want.id).ok_or(Error::ENOENT);
        let shadow = slot.take().map_or_else(|| pass.replica.shadow(&change?.record), Ok);
        self.shadow = shadow.and_then(|mut shadow| use_it(&mut shadow).map(|()| Some(shadow)));
    }
}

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

/// Transfers are served from the end.
type Queue = Vec<Box<Transfer>>;

#[inline(never)]
pub(super) fn pull(pass: &mut Pass<'_>, ids: &[FileId], resolve: Resolve) -> Result {
    let (mut small, mut large) = sort_out(pass, ids)?;
    while !small.is_empty() {
        advance(pass, &mut small, resolve)?;
    }
    while let Some(transfer) = large.pop() {
        let id = transfer.want.id;
        if !pass.large.due {
            pass.backlog.await_contents(id)?;
        } else if pass.large.unfinished.is_some() {
            pass.postpone(id)?;
        } else {
            small.push(transfer)?;
            // Each pass asks again about all that wait, so the more they are the longer a turn.
            let requests = large.len().max(SLICE as usize / REPLY_BUDGET);
            let outcome = (0..requests).try_for_each(|_| advance(pass, &mut small, resolve));
            pass.large.unfinished = small.pop();
            outcome?;
            if pass.large.unfinished.is_some() {
                pass.postpone(id)?;
            }
        }
    }
    Ok(())
}

/// The small files, to come in the order given, and the large: one that is begun, then by size.
#[inline(never)]
fn sort_out(pass: &mut Pass<'_>, ids: &[FileId]) -> Result<(Queue, Queue)> {
    let (mut small, mut large) = (Queue::new(), Queue::new());
    for change in ids.iter().rev().filter_map(|id| pass.backlog.changes.get(id)) {
        let (mark, size) = (&change.record.mark, change.size.unwrap_or(0));
        let want = Want { id: mark.id, version: mark.version_dot(), offset: 0 };
        let resumes = pass.large.due && pass.large.unfinished.is_none();
        let begun = pass
            .large
            .resumable
            .take_if(|it| resumes && (it.want.id, it.want.version) == (want.id, want.version));
        let transfer =
            begun.map_or_else(|| boxed(Transfer { want, size, shadow: Ok(None) }), Ok)?;
        match size > SLICE {
            true => insert_sorted(&mut large, transfer, |a, b| {
                (a.want.offset, b.size) < (b.want.offset, a.size)
            })?,
            false => small.push(transfer)?,
        }
    }
    Ok((small, large))
}

/// Makes one request, and merges the files that it completes.
fn advance(pass: &mut Pass<'_>, queue: &mut Queue, resolve: Resolve) -> Result {
    if queue.is_empty() {
        return Ok(());
    }
    for (mut transfer, whole) in request(pass, queue)? {
        let id = transfer.want.id;
        match transfer.shadow.as_mut().map(Option::take) {
            Ok(shadow @ Some(_)) if whole => {
                pass.replica.stats.files_fetched.add(1);
                // Another round would fetch it all over again.
                if pass.merge(id, shadow, resolve)? == Outcome::Blocked && transfer.size > SLICE {
                    pass.postpone(id)?;
                }
            }
            Err(&mut error) if whole => pass.fail(id, error)?,
            _ => pass.wait_for_contents(id)?,
        }
    }
    (pass.pulse)(pass.remaining)
}

/// Returns the transfers that have ended, each with whether its version was still there.
#[inline(never)]
fn request(pass: &Pass<'_>, queue: &mut Queue) -> Result<Vec<(Box<Transfer>, bool)>> {
    let mut wants = Vec::new();
    queue.iter().rev().take(WANTS_PER_REQUEST).try_for_each(|it| wants.push(it.want))?;
    let (mut ended, mut advanced) = (Vec::new(), false);
    pass.source.fetch(&wants, REPLY_BUDGET, &mut |piece| {
        let transfer =
            queue.last_mut().filter(|_| ended.len() < wants.len()).ok_or(Error::EPROTO)?;
        advanced = true;
        match transfer.take(pass, piece)? {
            Some(whole) => ended.push((queue.pop().ok_or(Error::EPROTO)?, whole)),
            None => Ok(()),
        }
    })?;
    if !advanced {
        return Err(Error::EPROTO);
    }
    // The rest of a file that has failed here, or grown there, is not worth asking for.
    if let Some(failed) = queue
        .last()
        .filter(|it| it.shadow.is_err() || it.want.offset > it.size)
        .map(|it| it.shadow.is_err())
    {
        ended.push((queue.pop().ok_or(Error::EPROTO)?, failed))?;
    }
    Ok(ended)
}
