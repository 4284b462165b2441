// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What replicas say to each other, whether they share a host or not.

use super::ids::{Dot, FileId, HostKey, ReplicaId};
use super::ranges::Ranges;
use super::reclamation::Ledger;
use super::record::Record;
use super::roster::{Member, Roster};
use super::version::VersionVector;
use crate::base::codec::{coded_struct, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;
use core::ops::Range;

/// The most files that one request may name.
pub const MAX_FILES_ASKED: usize = 1024;
/// The most versions that one notification lists.
pub const MAX_ANNOUNCED: usize = 64;
/// The bytes of records or of contents after which a reply ends.
pub const REPLY_BUDGET: usize = 1 << 20;

#[derive(Debug)]
pub struct ChangesRequest {
    /// Added to the roster before it gets a reply, so that no reclamation overlooks it.
    pub asker: Member,
    /// Where to go on from. One from another history of the replica counts as zero.
    pub cursor: Dot,
    pub roster_digest: u64,
    /// Files to describe wherever they are in the log.
    pub also: Vec<FileId>,
    /// From a read-only replica, its row of the ledger, which nobody would otherwise pull.
    pub merged: Option<VersionVector>,
}
coded_struct!(ChangesRequest { asker, cursor, roster_digest, also, merged });

#[derive(Debug)]
pub struct Change {
    pub record: Record,
    /// The size of the record's version, or `None` if it has been written over since.
    pub size: Option<u64>,
    /// The sender has the version's name and attributes, but not its contents.
    pub absent: bool,
}
coded_struct!(Change { record, size, absent });

#[derive(Debug)]
pub struct Changes {
    pub replica: ReplicaId,
    /// Present if it differs from the asker's. It may be [abridged](Roster::as_told_to).
    pub roster: Option<Roster>,
    /// The present state of the files logged in this stretch, parents first.
    pub changes: Vec<Change>,
    /// The files in this stretch whose records could not be read. The asker must ask again by id.
    pub unreadable: Vec<FileId>,
    pub cursor: Dot,
    /// Log entries after the cursor.
    pub remaining: u64,
    /// Present at the end of the log. The asker has then been told all of one state of the replica.
    /// Only writers send each other all its rows.
    pub ledger: Option<Ledger>,
}
coded_struct!(Changes { replica, roster, changes, unreadable, cursor, remaining, ledger });

impl Changes {
    /// The cursor's counter. Before the end of the log it must have passed `floor`, or the pass
    /// would never end.
    pub fn advance_from(&self, floor: u64) -> Result<u64> {
        let moved = self.ledger.is_some() || self.cursor.counter > floor;
        moved.then_some(self.cursor.counter).ok_or(Error::EPROTO)
    }
}

/// Asks for one version's contents between two offsets.
#[derive(Clone, Copy, Debug)]
pub struct Want {
    pub id: FileId,
    pub version: Dot,
    pub offset: u64,
    pub end: u64,
}
coded_struct!(Want { id, version, offset, end });

impl Want {
    pub fn whole(id: FileId, version: Dot) -> Want {
        Want { id, version, offset: 0, end: u64::MAX }
    }
}

/// The most bytes that one [`SumsRequest`] covers.
pub const MAX_SUMMED: u64 = 32 << 20;

/// Asks for the SHA-256 of each block in some runs of a version. A run's last block may be short.
#[derive(Debug)]
pub struct SumsRequest {
    pub of: NewVersion,
    pub runs: Ranges,
    pub block: u64,
}
coded_struct!(SumsRequest { of, runs, block });

impl SumsRequest {
    pub fn blocks(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.runs.within(u64::MAX).flat_map(move |run| {
            let starts = run.clone().step_by(self.block.max(1) as usize);
            starts.map(move |start| start..run.end.min(start.saturating_add(self.block)))
        })
    }
}

/// How much of a version one [`Digest`] covers.
pub const SEGMENT: u64 = 16 << 20;

/// Equal for two segments exactly when their bytes, and their files' sizes, are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest(pub [u8; 32]);

impl Coded for Digest {
    fn put(&self, out: &mut Encoder) -> Result {
        out.raw(&self.0)
    }

    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        input.array().map(Digest)
    }
}

/// Part of the answer to the first want that has not ended yet.
#[derive(Clone, Copy, Debug)]
pub enum Piece<'a> {
    /// What no piece covers is a hole.
    Data { offset: u64, bytes: &'a [u8] },
    /// All the data wanted has been given, and was of that version, which has this size.
    End { size: u64 },
    /// The version cannot be had here; discard its data.
    Gone,
}

pub type PieceSink<'s> = &'s mut dyn FnMut(Piece<'_>) -> Result;

/// A request that can be sent before its reply is needed.
#[derive(Clone, Copy)]
pub enum Question<'a> {
    Changes(&'a ChangesRequest),
    /// With the reply's budget in bytes.
    Fetch(&'a [Want], usize),
    Sums(&'a SumsRequest),
}

/// How far a replica has got in publishing and reconciling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub replica: ReplicaId,
    /// The end of its log.
    pub head: Dot,
    /// How much of the other party's log it has taken in whole.
    pub followed: Dot,
    /// Changes that are not in its log yet.
    pub unpublished: u64,
    pub roster_digest: u64,
    /// Zero except in the reply to a request for progress.
    pub watermarks: Watermarks,
}
coded_struct!(Progress { replica, head, followed, unpublished, roster_digest, watermarks });

/// How much of its earlier work a replica has dealt with, even while more keeps coming.
/// The counters start afresh with each writer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Watermarks {
    /// The number of this sample.
    pub sample: u64,
    /// All that users did before the sample with this number is in the log.
    pub published: u64,
    /// Grows when users change something there.
    pub edits: u64,
    /// It has merged all that the other party had when that party's log ended here.
    pub caught_up: Dot,
}
coded_struct!(Watermarks { sample, published, edits, caught_up });

#[derive(Clone, Copy, Debug)]
pub struct NewVersion {
    pub id: FileId,
    pub version: Dot,
}
coded_struct!(NewVersion { id, version });

#[derive(Debug)]
pub struct Notification {
    pub host: HostKey,
    pub progress: Progress,
    /// Whether there is anything to pull.
    pub news: bool,
    /// Asks for a notification in return.
    pub greeting: bool,
    pub versions: Vec<NewVersion>,
}
coded_struct!(Notification { host, progress, news, greeting, versions });

/// Asks a replica to confirm that it stores versions that the asker means to evict.
#[derive(Debug)]
pub struct Handover {
    pub asker: Member,
    pub versions: Vec<NewVersion>,
}
coded_struct!(Handover { asker, versions });
