// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives other replicas the contents of versions.

use crate::base::error::{Error, Result};
use crate::base::platform::{DiskFile, DiskOps, Inode, InodeOps, Vec};
use crate::model::exchange::{Piece, PieceSink, Want};
use crate::model::ids::FileId;
use crate::model::mark::Place;
use crate::physical::disk::contents::Reader;
use crate::physical::disk::object::Object;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::status::faults::Action;
use crate::physical::writes::snapshots::Snapshot;
use core::sync::atomic::Ordering::SeqCst;

/// What a piece counts against the budget besides its data.
const PIECE_COST: u64 = 32;

/// A version, open for reading.
pub(crate) struct Holding {
    inode: Inode,
    pub(crate) file: DiskFile,
    pub(crate) size: u64,
    /// It is too small to have holes.
    dense: bool,
}

impl Replica {
    pub(crate) fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result {
        let mut given = 0;
        let outcome = self.give(wants, budget.min(self.outgoing.budget()) as u64, &mut |piece| {
            if let Piece::Data { bytes, .. } = piece {
                given += bytes.len();
            }
            sink(piece)
        });
        outcome.and(self.outgoing.spend(given))
    }

    fn give(&self, wants: &[Want], mut budget: u64, sink: PieceSink<'_>) -> Result {
        for want in wants {
            if budget == 0 {
                break;
            }
            budget = budget.saturating_sub(PIECE_COST);
            let mut refused = false;
            let ended = self.with_version(want, &mut |holding| {
                let sink = &mut |piece: Piece<'_>| sink(piece).inspect_err(|_| refused = true);
                Ok(read(holding, want, &mut budget, sink)?.then_some(holding.size))
            });
            match ended {
                Ok(Some(Some(size))) => {
                    self.faults.clear(want.id, Action::Read);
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
                    self.note_unreadable(want.id, error);
                    sink(Piece::Gone)?;
                }
                Err(error) => return Err(error),
                Ok(None) => {
                    self.lock_sound()?.note_missed(want)?;
                    sink(Piece::Gone)?;
                }
            }
        }
        Ok(())
    }

    #[inline(never)]
    pub(crate) fn note_unreadable(&self, id: FileId, error: Error) {
        self.faults.note(id, Action::Read, error, || self.shown_path(id, None).ok());
    }

    /// Where users see a file, or for one that is not here, where they would see it at `place`.
    #[inline(never)]
    pub fn shown_path(&self, id: FileId, place: Option<&Place>) -> Result<Vec<u8>> {
        let mut tree = self.lock()?;
        let name = tree.live(id).unwrap_or(None).and_then(|mut it| it.mark.names.remove(0));
        let place = name.as_ref().map(|name| &name.place).or(place).ok_or(Error::ENOENT)?;
        let mut path = tree.directory_path(place.parent)?;
        path.extend_from_slice(&place.name).map(|()| path)
    }

    /// `None` unless the version is here, and was for as long as `read` took.
    pub(crate) fn with_version<T>(
        &self,
        want: &Want,
        read: &mut dyn FnMut(&Holding) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(holding) = self.lock_sound()?.open_version(want)? else { return Ok(None) };
        let value = read(&holding)?;
        // Writers take no lock, so only now is it known that the data was all of one version.
        let now = self.lock_sound()?.holder(want)?;
        Ok(now.is_some_and(|(inode, _)| inode.handle() == holding.inode.handle()).then_some(value))
    }
}

/// Gives the data wanted, and returns whether the budget reached to its end.
fn read(holding: &Holding, want: &Want, budget: &mut u64, sink: PieceSink<'_>) -> Result<bool> {
    let Holding { file, size, dense, .. } = holding;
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

impl Tree<'_> {
    /// The snapshot that holds the version in the object's mark.
    pub(crate) fn snapshot(&self, object: &Object) -> Option<Snapshot> {
        self.replica.snapshots.get(&object.inode.handle()).filter(|it| {
            it.version == object.mark.version_dot()
                && it.is_current(&self.replica.tracker)
                && !self.store.patching.covers(&object.inode)
        })
    }

    /// The inode that holds exactly the version wanted; for a snapshot, with the version's size.
    fn holder(&mut self, want: &Want) -> Result<Option<(Inode, Option<u64>)>> {
        let object = self.live(want.id)?.filter(|object| {
            object.mark.version.as_ref().is_some_and(|it| it.dot == want.version) && !object.absent
        });
        let Some(object) = object else { return Ok(None) };
        Ok(match self.snapshot(&object).map(|it| (it.source, Some(it.size))) {
            None => (!self.is_dirty(&object.inode)).then_some((object.inode, None)),
            snapshot => {
                let now = self.replica.schedule.ticks();
                self.replica.snapshots.update(&object.inode.handle(), |it| it.note_use(now));
                snapshot
            }
        })
    }

    /// It is opened under the lock, since an open file is not evicted.
    fn open_version(&mut self, want: &Want) -> Result<Option<Holding>> {
        let Some((inode, size)) = self.holder(want)? else { return Ok(None) };
        let (file, attributes) =
            (self.disk.open(&inode, false, None)?, self.disk.attributes(&inode)?);
        let dense = attributes.size <= 4096 && attributes.blocks > 0;
        Ok(Some(Holding { size: size.unwrap_or(attributes.size), dense, inode, file }))
    }

    /// If the version was written over here before a peer could fetch it, the next might be too.
    #[inline(never)]
    fn note_missed(&mut self, want: &Want) -> Result {
        let object =
            self.live(want.id)?.filter(|it| it.mark.version.is_some() && !it.absent && !it.ignored);
        if let Some(object) = object.filter(|it| !it.received || self.is_dirty(&it.inode)) {
            self.replica.tracker.track(&object.inode)?.missed.store(true, SeqCst);
        }
        Ok(())
    }
}
