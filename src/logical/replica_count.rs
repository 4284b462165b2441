// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Holds files to their `min-replicas` and `max-replicas`.
//!
//! Each replica counts the copies of a file when it or a peer logs that file, and acts for itself
//! alone: a skeletal one fetches what is short, or drops what is spare. All of them rank those that
//! lack a file alike, so just enough act, and the next in rank steps in if one does not.

use super::contents::{Contents, Tally};
use super::Logical;
use crate::base::codec::checksum;
use crate::base::error::Result;
use crate::base::platform::{insert_sorted, now_ms, random, EventOps, Map, Mutex, Rank, Vec};
use crate::base::worker::{Stop, Worker};
use crate::model::ids::{FileId, ReplicaId};
use crate::model::policy::UNSET;
use crate::model::roster::Member;
use crate::physical::{self, Holding, Rounds};

const BATCH: usize = 128;
/// Changes are left this long to reach the full replicas, and to gather.
const SETTLE_MS: u64 = 500;
/// How long a replica that is ahead in rank is given, and a millisecond more for each kilobyte.
const GRACE_MS: u64 = 10_000;
const RETRY_MS: u64 = 1000;
const MAX_RETRY_MS: u64 = 300_000;

/// How many replicas store a file, and how many should.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shortfall {
    pub copies: u64,
    pub wanted: u64,
}

/// A file that this replica may yet have to fetch or drop.
#[derive(Clone, Copy)]
struct Wait {
    since: u64,
    until: u64,
    /// It is spare, and waits only to be closed.
    for_close: bool,
}

#[derive(Default)]
pub struct ReplicaCounter {
    rounds: Rounds,
    /// The writable replicas, as of when all files were last gone through.
    writers: Vec<Member>,
    waiting: Map<FileId, Wait>,
    /// The replicas that have failed to answer since the last recount, and a digest of their rows
    /// in the ledger.
    missed: Vec<ReplicaId>,
    missed_digest: u64,
    /// When the short files may next be counted again, and how long the pause after that is.
    recount_at: u64,
    recount_pause: u64,
}

/// What is known of one file's copies.
#[derive(Default)]
struct Count {
    /// The copies that other replicas have just promised to keep.
    vouched: u64,
    /// Those of full replicas that did not answer, but have merged the version.
    presumed: u64,
    /// The replicas that lack it and should fetch it sooner than this one.
    ahead: u64,
}

enum Step {
    Fetch,
    /// Drop it if this many others promise to keep it.
    Drop(u64),
}

/// Full replicas come first, since they fetch everything.
fn rank(member: &Member, id: FileId) -> impl Ord {
    let words = [member.replica.0, id.0.writer.0, id.0.counter];
    (member.skeletal, checksum(words.map(u64::to_le_bytes).as_flattened()), member.replica)
}

/// The files that fewer replicas store than their `min-replicas`.
pub struct Shortfalls(Mutex<Map<FileId, Shortfall>>);

impl Shortfalls {
    pub(super) fn new() -> Result<Shortfalls> {
        Mutex::new(Map::new(), Rank::Leaf).map(Shortfalls)
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    /// Up to `count` of them.
    pub fn list(&self, count: usize) -> Result<Vec<(FileId, Shortfall)>> {
        let mut rows = Vec::new();
        self.0.lock().iter().take(count).try_for_each(|(&id, &it)| rows.push((id, it)))?;
        Ok(rows)
    }
}

impl Logical {
    /// Starts the thread that counts replicas, once any file has `min-replicas` or `max-replicas`.
    /// Calls must not overlap each other, or [`Logical::stop`].
    pub fn start_replica_counter(&self) -> Result {
        let (Some(group), Some(neighbours)) = (self.groups.first(), &self.selected.neighbours)
        else {
            return Ok(());
        };
        if physical::has_bounds(&group.replica) && self.replica_count.lock().is_none() {
            let (group, neighbours) = (group.clone(), neighbours.another()?);
            let worker = Worker::spawn("ficus-count", move |stop| {
                ReplicaCounter::run(&Contents { group: &group, neighbours: &neighbours }, stop)
            })?;
            *self.replica_count.lock() = Some(worker);
        }
        Ok(())
    }
}

impl ReplicaCounter {
    fn run(contents: &Contents<'_>, stop: &Stop) {
        let (mut replica_count, wait_queue, mut pause) =
            (ReplicaCounter::default(), &contents.group.replica.wait_queue, 0);
        while !stop.is_set() {
            stop.sleep(SETTLE_MS + pause);
            let seen = wait_queue.count();
            match replica_count.round(contents) {
                Ok(_) if stop.is_set() => {}
                Ok(next) => {
                    pause = 0;
                    let _ = wait_queue
                        .wait(seen, next.map_or(u64::MAX, |it| it.saturating_sub(now_ms())));
                }
                // Some files may have been passed over.
                Err(_) => {
                    (replica_count, pause) =
                        (ReplicaCounter::default(), (pause * 2).clamp(RETRY_MS, MAX_RETRY_MS))
                }
            }
        }
    }

    /// Deals with all that is due, and says when more will be even if nothing happens.
    pub fn round(&mut self, contents: &Contents<'_>) -> Result<Option<u64>> {
        self.follow_roster(contents)?;
        for files in self.due(contents)?.chunks(BATCH) {
            self.count(contents, files)?;
        }
        loop {
            let files = physical::next_to_count(&contents.group.replica, &mut self.rounds, BATCH)?;
            if files.is_empty() {
                let recount_at = self.recount(contents)?;
                return Ok(self.waiting.values().map(|it| it.until).chain(recount_at).min());
            }
            self.count(contents, &files)?;
        }
    }

    #[inline(never)]
    fn follow_roster(&mut self, contents: &Contents<'_>) -> Result {
        let mut writers = Vec::new();
        let replica = &contents.group.replica;
        replica.with_roster(|roster| roster.writers().try_for_each(|it| writers.push(*it)))??;
        if writers != self.writers {
            (self.writers, self.rounds) = (writers, Rounds::default());
            // Going through all files would miss the short ones that have been removed.
            self.count_short(contents)?;
        }
        Ok(())
    }

    fn count_short(&mut self, contents: &Contents<'_>) -> Result {
        let mut short = Vec::new();
        contents.group.short.0.lock().iter().try_for_each(|(&id, _)| short.push(id))?;
        short.chunks(BATCH).try_for_each(|files| self.count(contents, files))
    }

    /// Counts the short files again if there is news of a replica that was missed. If it is too
    /// soon for that, it says when.
    #[inline(never)]
    fn recount(&mut self, contents: &Contents<'_>) -> Result<Option<u64>> {
        let (group, now) = (contents.group, now_ms());
        let mut missed = self.writers.iter().filter(|it| self.missed.contains(&it.replica));
        let is_back = |it: &Member| group.peer(&it.host.key).is_some_and(|it| it.is_answering());
        // Read first, so that news that comes meanwhile is not overlooked.
        let (any_is_back, digest) =
            (missed.any(is_back), physical::ledger_digest(&group.replica, &self.missed)?);
        // Only one that is connected and keeps failing is asked less and less often.
        if !any_is_back {
            self.recount_pause = 0;
        }
        if self.missed.is_empty() || (!any_is_back && digest == self.missed_digest) {
            return Ok(None);
        } else if now < self.recount_at {
            return Ok(Some(self.recount_at));
        }
        self.missed_digest = digest;
        self.missed.clear();
        self.count_short(contents)?;
        self.recount_pause = (self.recount_pause * 2).clamp(RETRY_MS, MAX_RETRY_MS);
        self.recount_at = now_ms() + self.recount_pause.max(4 * (now_ms() - now));
        Ok((!self.missed.is_empty()).then_some(self.recount_at))
    }

    /// The files whose wait is over. A reader's close sends no event, so it is polled for, and no
    /// peer is asked until it has happened.
    #[inline(never)]
    fn due(&mut self, contents: &Contents<'_>) -> Result<Vec<FileId>> {
        let (mut due, mut ready, now) = (Vec::new(), Vec::new(), now_ms());
        for (&id, &wait) in self.waiting.iter().filter(|(_, wait)| wait.until <= now) {
            due.push((id, wait))?;
        }
        for (id, wait) in due {
            match wait.for_close
                && physical::holding_of(&contents.group.replica, id)?.is_some_and(|it| it.in_use)
            {
                true => self.waiting.insert(id, Wait { until: now + RETRY_MS, ..wait })?,
                false => ready.push(id)?,
            }
        }
        Ok(ready)
    }

    #[inline(never)]
    fn count(&mut self, contents: &Contents<'_>, ids: &[FileId]) -> Result {
        let (group, mut files) = (contents.group, Vec::new());
        group.check_open()?;
        for &id in ids {
            let matters =
                |it: &Holding| it.bounds.least > 1 || (it.is_spare && it.bounds.most != UNSET);
            match physical::holding_of(&group.replica, id)?.filter(matters) {
                Some(file) if files.iter().any(|it: &Holding| it.version.id == file.version.id) => {
                }
                Some(file) => files.push(file)?,
                None => {
                    self.waiting.remove(&id);
                    group.short.0.lock().remove(&id);
                }
            }
        }
        let (counts, mut wanted, mut spare) = (self.ask(contents, &files)?, Vec::new(), Vec::new());
        for (file, count) in files.iter().zip(&counts) {
            match self.judge(contents, file, count)? {
                Some(Step::Fetch) => wanted.push(file.inode.clone())?,
                Some(Step::Drop(others)) => spare.push((file.inode.clone(), others))?,
                None => {}
            }
        }
        // What fails is tried again after its wait.
        let _ = contents
            .fill_unclaimed(&wanted)
            .and(contents.drop_contents(&spare, &mut Tally::default()));
        Ok(())
    }

    fn own(&self, contents: &Contents<'_>) -> Option<&Member> {
        self.writers.iter().find(|it| it.replica == contents.group.replica.identity.replica)
    }

    #[inline(never)]
    fn ask(&mut self, contents: &Contents<'_>, files: &[Holding]) -> Result<Vec<Count>> {
        let (replica, own) = (&contents.group.replica, self.own(contents));
        let (mut versions, mut counts, mut answered) = (Vec::new(), Vec::new(), Vec::new());
        for file in files {
            versions.push(file.version).and_then(|()| counts.push(Count::default()))?;
        }
        contents.quorum_call(&versions, &mut |host, answers| {
            let Some(member) = self.writers.iter().find(|it| it.host.key == *host) else {
                return Ok(false);
            };
            for ((count, new), &held) in counts.iter_mut().zip(&versions).zip(answers) {
                let is_ahead = own.is_some_and(|own| rank(member, new.id) < rank(own, new.id));
                count.vouched += u64::from(held);
                count.ahead += u64::from(!held && is_ahead);
            }
            answered.push(*host).map(|()| false)
        })?;
        let silent =
            |it: &&Member| it.host.key != replica.host.key && !answered.contains(&it.host.key);
        for member in self.writers.iter().filter(silent).filter(|_| !files.is_empty()) {
            for (count, &new) in counts.iter_mut().zip(&versions).filter(|_| !member.skeletal) {
                count.presumed += u64::from(physical::is_merged_at(replica, member.replica, new)?);
            }
            if !self.missed.contains(&member.replica) {
                insert_sorted(&mut self.missed, member.replica, |a, b| a < b)?;
            }
        }
        Ok(counts)
    }

    #[inline(never)]
    fn judge(
        &mut self,
        contents: &Contents<'_>,
        file: &Holding,
        count: &Count,
    ) -> Result<Option<Step>> {
        let (id, now, own) = (file.version.id, now_ms(), self.own(contents).copied());
        let copies = count.vouched + count.presumed + u64::from(own.is_some() && !file.absent);
        let lacking = file.bounds.least.saturating_sub(copies);
        match lacking {
            0 => drop(contents.group.short.0.lock().remove(&id)),
            _ => contents
                .group
                .short
                .0
                .lock()
                .insert(id, Shortfall { copies, wanted: file.bounds.least })?,
        }
        let since = self.waiting.remove(&id).map_or(now, |wait| wait.since);
        let retry = now + (now - since).clamp(RETRY_MS, MAX_RETRY_MS);
        let (until, step) = match own.is_some_and(|own| own.skeletal) {
            true if lacking > 0 && file.absent && count.vouched > 0 => {
                let turns = (count.ahead + 1).saturating_sub(lacking);
                let turn = since.saturating_add(turns.saturating_mul(GRACE_MS + (file.size >> 10)));
                if turn <= now {
                    (retry, Some(Step::Fetch))
                } else {
                    (turn, None)
                }
            }
            true if copies > file.bounds.most && file.is_spare => {
                let others = file.bounds.least.max(file.bounds.most.saturating_sub(count.presumed));
                // Two replicas that try at once both fail, so the next try comes after a random
                // pause.
                (retry + random() % RETRY_MS, Some(Step::Drop(others)).filter(|_| !file.in_use))
            }
            _ => return Ok(None),
        };
        self.waiting.insert(id, Wait { since, until, for_close: !file.absent && file.in_use })?;
        Ok(step)
    }
}
