// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Remembers the files that failed in earlier passes over one peer's log, so that retries are
//! cheap.
//!
//! Every pass tries such a file's record again, which costs little. Its contents are fetched again
//! only after a pause that grows with the bytes wasted, and, if they did not fit, only once there
//! is more room.

use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, Map};
use crate::model::exchange::NewVersion;
use crate::model::ids::{Dot, FileId};

const FIRST_PAUSE_MS: u64 = 500;
const MINUTE_MS: u64 = 60_000;
/// Once the pauses have grown, a stuck file costs about this many bytes a second.
const WASTE_RATE: u64 = 64 << 10;
/// What a file must find room for after another has not fitted in the same pass.
const TRIAL_ROOM: u64 = 256 << 10;

#[derive(Default)]
struct Setback {
    /// `None` if it was the peer that could not give the contents.
    error: Option<Error>,
    version: Dot,
    /// The most bytes that one attempt has fetched, and when the last attempt that fetched any
    /// failed.
    wasted: u64,
    wasted_at: u64,
    costly_failures: u32,
    /// Its merge left the store in need of a scan, which stops all other files. So the pause
    /// applies to its record too.
    forced_scan: bool,
    /// However short that pause is, one pass must get past the file.
    skip_once: bool,
    retry_at: u64,
    /// The pause holds only while this is the table's epoch.
    epoch: u64,
}

impl Setback {
    /// The first failure is often a race, and is retried at once.
    fn pause(&mut self, longest: u64, epoch: u64) {
        let doubled = self.costly_failures.checked_sub(1).map(|it| FIRST_PAUSE_MS << it.min(16));
        (self.retry_at, self.epoch) = (now_ms() + doubled.unwrap_or(0).min(longest), epoch);
        self.costly_failures = self.costly_failures.saturating_add(1);
    }

    fn is_paused(&self, epoch: u64) -> bool {
        self.epoch == epoch && now_ms() < self.retry_at
    }
}

fn is_lack_of_room(error: Option<Error>) -> bool {
    matches!(error, Some(Error::ENOSPC | Error::EDQUOT))
}

#[derive(Default)]
pub(super) struct Setbacks {
    files: Map<FileId, Setback>,
    /// Contents have not fitted in this pass.
    short_of_room: bool,
    epoch: u64,
}

impl Setbacks {
    pub(super) fn begin_pass(&mut self) {
        self.short_of_room = false;
    }

    fn entry(&mut self, id: FileId) -> Result<&mut Setback> {
        if self.files.get(&id).is_none() {
            self.files.insert(id, Setback::default())?;
        }
        self.files.get_mut(&id).ok_or(Error::ENOMEM)
    }

    /// Records a failure after so many bytes were `fetched`. With no `error`, the peer's failure.
    pub(super) fn note(&mut self, new: NewVersion, error: Option<Error>, fetched: u64) -> Result {
        self.short_of_room |= fetched > 0 && is_lack_of_room(error);
        let (epoch, setback) = (self.epoch, self.entry(new.id)?);
        if error.is_none() && setback.version != new.version {
            setback.costly_failures = 0;
        }
        (setback.error, setback.version, setback.forced_scan) = (error, new.version, false);
        if fetched > 0 {
            (setback.wasted, setback.wasted_at) = (setback.wasted.max(fetched), now_ms());
            let longest = if is_lack_of_room(error) { MINUTE_MS } else { 60 * MINUTE_MS };
            setback.pause(longest.min((fetched / WASTE_RATE).saturating_mul(1000)), epoch);
        }
        Ok(())
    }

    /// Records a failure that only a scan can clear up. Returns whether the file has done so
    /// before.
    pub(super) fn note_forced_scan(&mut self, id: FileId, error: Error) -> Result<bool> {
        let (epoch, setback) = (self.epoch, self.entry(id)?);
        let repeated = core::mem::replace(&mut setback.forced_scan, true);
        (setback.error, setback.skip_once) = (Some(error), repeated);
        setback.pause(if repeated { MINUTE_MS } else { 0 }, epoch);
        Ok(repeated)
    }

    /// The file's last error, if even its record must wait.
    pub(super) fn pauses_merge(&mut self, id: FileId) -> Option<Error> {
        let setback = self.files.get_mut(&id).filter(|it| it.forced_scan)?;
        let skip = core::mem::take(&mut setback.skip_once) && setback.epoch == self.epoch;
        setback.error.filter(|_| skip || setback.is_paused(self.epoch))
    }

    /// The file's last error, or `Some(None)` for the peer's, if its contents must wait.
    pub(super) fn pauses_fetch(&self, new: NewVersion) -> Option<Option<Error>> {
        let setback = self.files.get(&new.id).filter(|it| it.is_paused(self.epoch))?;
        (setback.error.is_some() || setback.version == new.version).then_some(setback.error)
    }

    /// How many bytes must be reserved before a file of this size is asked for, if any.
    ///
    /// A sparse file needs less than its size, and only fetching it tells how much. So twice what
    /// was too much last time will do, and after a minute a little more than that.
    pub(super) fn room_needed(&self, id: FileId, size: u64) -> Option<u64> {
        let Some(setback) = self.files.get(&id).filter(|it| is_lack_of_room(it.error)) else {
            return self.short_of_room.then_some(size.min(TRIAL_ROOM));
        };
        let margin = match now_ms() < setback.wasted_at + MINUTE_MS {
            true => setback.wasted,
            false => setback.wasted / 16,
        };
        Some(size.min(setback.wasted.saturating_add(margin).max(TRIAL_ROOM)))
    }

    /// Ends every pause. What did not fit still waits for room.
    pub(super) fn end_pauses(&mut self) {
        self.epoch += 1;
    }

    pub(super) fn forget(&mut self, id: FileId) {
        self.files.remove(&id);
    }

    pub(super) fn files(&self) -> impl Iterator<Item = FileId> + '_ {
        self.files.iter().map(|(&id, _)| id)
    }
}
