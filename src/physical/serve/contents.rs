// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives other replicas the contents of versions.

use crate::base::error::{Error, Result};
use crate::model::exchange::{Piece, PieceSink, Want};
use crate::physical::disk::contents::Reader;
use crate::physical::files::reading::{self, OpenVersion};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::status::faults::Action;
use core::sync::atomic::Ordering::SeqCst;

/// What a piece counts against the budget besides its data.
const PIECE_COST: u64 = 32;

pub(crate) fn fetch(
    replica: &Replica,
    wants: &[Want],
    budget: usize,
    sink: PieceSink<'_>,
) -> Result {
    let mut given = 0;
    let outcome =
        give(replica, wants, budget.min(replica.outgoing.budget()) as u64, &mut |piece| {
            if let Piece::Data { bytes, .. } = piece {
                given += bytes.len();
            }
            sink(piece)
        });
    outcome.and(replica.outgoing.spend(given))
}

fn give(replica: &Replica, wants: &[Want], mut budget: u64, sink: PieceSink<'_>) -> Result {
    for want in wants {
        if budget == 0 {
            break;
        }
        budget = budget.saturating_sub(PIECE_COST);
        let mut refused = false;
        let ended = reading::with_version(replica, want, &mut |holding| {
            let sink = &mut |piece: Piece<'_>| sink(piece).inspect_err(|_| refused = true);
            Ok(read(holding, want, &mut budget, sink)?.then_some(holding.size))
        });
        match ended {
            Ok(Some(Some(size))) => {
                replica.faults.clear(want.id, Action::Read);
                sink(Piece::End { size })?
            }
            Ok(Some(None)) => break,
            // One bad block must not hold up every other file. The peer asks again later.
            Err(
                error @ (Error::EIO
                | Error::EUCLEAN
                | Error::EBADMSG
                | Error::EACCES
                | Error::EPERM),
            ) if !refused => {
                reading::note_unreadable(replica, want.id, error);
                sink(Piece::Gone)?;
            }
            Err(error) => return Err(error),
            Ok(None) => {
                note_missed(&mut replica.lock_sound()?, want)?;
                sink(Piece::Gone)?;
            }
        }
    }
    Ok(())
}

/// Gives the data wanted, and returns whether the budget reached to its end.
fn read(holding: &OpenVersion, want: &Want, budget: &mut u64, sink: PieceSink<'_>) -> Result<bool> {
    let OpenVersion { file, size, dense, .. } = holding;
    let mut reader = if *dense { Reader::dense(file) } else { Reader::new(file) };
    let (end, mut pieces) = (want.end.min(*size), 0);
    *budget = (*budget).max(1);
    let next = reader.copy(want.offset..end, budget, &mut |offset, bytes| {
        pieces += 1;
        sink(Piece::Data { offset, bytes })
    })?;
    *budget = budget.saturating_sub(pieces * PIECE_COST);
    Ok(next == end)
}

/// Notes that a version was overwritten before a peer could fetch it, since the next might be too.
#[inline(never)]
fn note_missed(tree: &mut Tree<'_>, want: &Want) -> Result {
    let object =
        tree.live(want.id)?.filter(|it| it.mark.version.is_some() && !it.absent && !it.ignored);
    if let Some(object) = object.filter(|it| !it.received || tree.is_dirty(&it.inode)) {
        tree.replica.tracker.track(&object.inode)?.missed.store(true, SeqCst);
    }
    Ok(())
}
