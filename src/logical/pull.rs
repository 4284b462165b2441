// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Propagation: pulls contents into shadows, many files to a request, and merges each when whole.

use super::pass::Pass;
use crate::error::{Error, Result};
use crate::physical::{Resolve, Shadow};
use crate::platform::{insert_sorted, Vec};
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
    fn shadow(&mut self, pass: &Pass<'_>, use_it: impl FnOnce(&mut Shadow) -> Result) {
        let Ok(slot) = &mut self.shadow else { return };
        let change = pass.backlog.changes.get(&self.want.id).ok_or(Error::ENOENT);
        let shadow = slot.take().map_or_else(|| pass.replica.shadow(&change?.record), Ok);
        self.shadow = shadow.and_then(|mut shadow| use_it(&mut shadow).map(|()| Some(shadow)));
    }
}

type Transfers<'t> = Option<(&'t mut Option<Transfer>, &'t mut Option<Transfer>)>;

pub(super) fn pull(
    pass: &mut Pass<'_>,
    ids: &[FileId],
    resolve: Resolve,
    transfers: Transfers<'_>,
) -> Result {
    let (mut small, mut large) = (Vec::new(), Vec::new());
    for change in ids.iter().filter_map(|id| pass.backlog.changes.get(id)) {
        let (mark, size) = (&change.record.mark, change.size.unwrap_or(0));
        let want = Want { id: mark.id, version: mark.version_dot(), offset: 0 };
        let transfer = Transfer { want, size, shadow: Ok(None) };
        match size > SLICE {
            true => insert_sorted(&mut large, transfer, |a, b| a.size <= b.size)?,
            false => small.push(transfer)?,
        }
    }
    small.reverse();
    while !small.is_empty() {
        request(pass, &mut small, resolve)?;
    }

    let Some((resumable, unfinished)) = transfers else {
        return large.iter().try_for_each(|transfer| pass.backlog.await_contents(transfer.want.id));
    };
    let resumes = |it: &Transfer, old: &Transfer| {
        (it.want.id, it.want.version) == (old.want.id, old.want.version)
    };
    if let Some(index) = large.iter().position(|it| resumable.as_ref().is_some_and(|old| resumes(it, old))) {
        large.swap(0, index);
    }
    for transfer in large {
        let id = transfer.want.id;
        if unfinished.is_none() {
            let mut queue = Vec::new();
            queue.push(resumable.take_if(|old| resumes(&transfer, old)).unwrap_or(transfer))?;
            let outcome = (0..SLICE / REPLY_BUDGET as u64)
                .try_for_each(|_| request(pass, &mut queue, resolve));
            *unfinished = queue.pop();
            outcome?;
            if unfinished.is_none() {
                continue;
            }
        }
        pass.postpone(id)?;
    }
    Ok(())
}

/// Makes one request for the transfers at the end of `queue`, and merges those that it completes.
fn request(pass: &mut Pass<'_>, queue: &mut Vec<Transfer>, resolve: Resolve) -> Result {
    let mut wants = Vec::new();
    queue
        .iter()
        .rev()
        .take(WANTS_PER_REQUEST)
        .try_for_each(|transfer| wants.push(transfer.want))?;
    if wants.is_empty() {
        return Ok(());
    }
    let (mut ended, mut advanced) = (Vec::new(), false);
    let stats = &pass.replica.stats;
    pass.source.fetch(&wants, REPLY_BUDGET, &mut |piece| {
        let transfer =
            queue.last_mut().filter(|_| ended.len() < wants.len()).ok_or(Error::EPROTO)?;
        advanced = true;
        let whole = match piece {
            Piece::Data { offset, bytes } => {
                if offset < transfer.want.offset || bytes.is_empty() {
                    return Err(Error::EPROTO);
                }
                stats.bytes_fetched.add(bytes.len() as u64);
                transfer.want.offset = offset.saturating_add(bytes.len() as u64);
                // A file that has grown is about to be declared gone.
                if transfer.want.offset <= transfer.size {
                    transfer.shadow(pass, |shadow| shadow.write(offset, bytes));
                }
                return Ok(());
            }
            Piece::End { size } if size == transfer.size && transfer.want.offset <= size => {
                transfer.shadow(pass, |shadow| shadow.finish(size));
                true
            }
            Piece::End { .. } => {
                transfer.shadow = Err(Error::EBADMSG);
                true
            }
            Piece::Gone => false,
        };
        ended.push((queue.pop().ok_or(Error::EPROTO)?, whole))
    })?;
    if !advanced {
        return Err(Error::EPROTO);
    }
    if let Some(last) = queue
        .last()
        .map(|it| (it.shadow.is_err(), it.want.offset > it.size))
        .filter(|it| it.0 || it.1)
    {
        ended.push((queue.pop().ok_or(Error::EPROTO)?, last.0))?;
    }

    for (Transfer { want, shadow, .. }, whole) in ended {
        match shadow {
            Ok(shadow @ Some(_)) if whole => {
                stats.files_fetched.add(1);
                pass.merge(want.id, shadow, resolve)?;
            }
            Err(error) if whole => pass.fail(want.id, error)?,
            _ => pass.wait_for_contents(want.id)?,
        }
    }
    (pass.pulse)(pass.remaining)
}
