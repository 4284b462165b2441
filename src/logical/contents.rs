// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brings absent contents to a local replica, and hands contents over so that they can be dropped.

use super::neighbours::{hosts_of, Ending, Neighbours, Search};
use super::reconcile::group::Group;
use crate::api::layer::Peer;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, now_ms, Box, EventOps, Inode, InodeOps, Vec};
use crate::base::text::{refusal, Refusal};
use crate::model::exchange::{Handover, NewVersion, Piece, REPLY_BUDGET};
use crate::model::ids::HostKey;
use crate::model::roster::Member;
use crate::physical::{self, Placeholder, Replica};
use crate::transport::is_lost;

const BATCH: usize = 128;

/// What a pin or an eviction did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The files that came or went, and their sizes.
    pub files: u64,
    pub bytes: u64,
    /// The files that no replica within reach has.
    pub unmatched: u64,
    /// Those that stay because they are in use, or because they are ignored.
    pub busy: u64,
    pub ignored: u64,
    /// Those that stay because too few others have them for their `min-replicas`.
    pub needed: u64,
}

pub struct Contents<'a> {
    pub(super) group: &'a Group,
    pub(super) neighbours: &'a Neighbours,
}

type Placeholders<'a> = Vec<Box<Placeholder<'a>>>;
/// Takes one host's answers, and returns whether those are enough.
type Answers<'a> = &'a mut dyn FnMut(&HostKey, &[bool]) -> Result<bool>;

impl Contents<'_> {
    fn replica(&self) -> &Replica {
        &self.group.replica
    }

    pub(super) fn other_writers(&self) -> Result<Vec<HostKey>> {
        let own = self.replica().identity.replica;
        self.replica()
            .with_roster(|roster| hosts_of(roster.writers().filter(|it| it.replica != own)))?
    }

    /// Waits for another caller who is filling it. `None` once the contents are there.
    fn claim(&self, inode: &Inode) -> Result<Option<Box<Placeholder<'_>>>> {
        loop {
            let seen = self.replica().wait_queue.count();
            match physical::claim_placeholder(self.replica(), inode) {
                Err(Error::EBUSY | Error::EAGAIN) => self.replica().wait_queue.wait(seen, 200)?,
                outcome => return outcome?.map(boxed).transpose(),
            }
            self.group.check_open()?;
        }
    }

    /// Fails with `ESTALE` if a newer version has taken the inode's place, and otherwise with
    /// `EHOSTDOWN` if no replica within reach has the contents.
    #[inline(never)]
    pub(super) fn fill(&self, inode: &Inode) -> Result {
        let (mut placeholders, mut tally) = (Vec::new(), Tally::default());
        let Some(placeholder) = self.claim(inode)? else { return Ok(()) };
        placeholders.push(placeholder)?;
        let declined = self.fill_all(placeholders, &mut tally)?;
        self.explain_absence(inode, declined)
    }

    /// Fails as [`Contents::fill`] does, unless the contents are here.
    pub(super) fn explain_absence(&self, inode: &Inode, declined: bool) -> Result {
        if declined {
            // The host has a newer version, whose record has not arrived yet.
            self.group.catch_up(now_ms() + self.neighbours.margin())?;
        }
        match self.replica().is_absent(inode)? {
            false => Ok(()),
            true if inode.links() == 0 => Err(Error::ESTALE),
            true => Err(Error::EHOSTDOWN),
        }
    }

    /// Fetches the files' contents, except those that another caller is fetching.
    #[inline(never)]
    pub(super) fn fill_unclaimed(&self, files: &[Inode]) -> Result {
        let mut placeholders = Vec::new();
        for inode in files {
            let placeholder = physical::claim_placeholder(self.replica(), inode)
                .unless(Error::EBUSY)
                .unless(Error::ESTALE)?;
            placeholder
                .flatten()
                .flatten()
                .into_iter()
                .try_for_each(|it| placeholders.push(boxed(it)?))?;
        }
        self.fill_all(placeholders, &mut Tally::default()).map(drop)
    }

    /// Returns whether some file is still absent although a host answered.
    fn fill_all(&self, mut placeholders: Placeholders<'_>, tally: &mut Tally) -> Result<bool> {
        placeholders.iter_mut().try_for_each(|placeholder| placeholder.clear())?;
        let (listed, mut asked) = (self.other_writers()?, false);
        let deadline = now_ms() + self.neighbours.timeout_ms;
        let search = Search { lingers: true, deadline, ..self.neighbours.among(&listed) };
        if !placeholders.is_empty() {
            self.neighbours.ask(search, &mut |_, link| {
                let (source, mut declined) =
                    (self.neighbours.client(link)?, Vec::with_capacity(placeholders.len())?);
                let mut outcome = Ok(());
                while outcome.is_ok() && !placeholders.is_empty() {
                    if self.group.check_open().is_err() {
                        return Err(Error::EINTR);
                    }
                    outcome = advance(&*source, &mut placeholders, &mut declined, tally);
                }
                declined.into_iter().try_for_each(|placeholder| placeholders.push(placeholder))?;
                asked |= outcome.is_ok();
                outcome.map(|()| placeholders.is_empty())
            })?;
        }
        tally.unmatched += placeholders.len() as u64;
        Ok(asked && !placeholders.is_empty())
    }

    /// Fetches the contents at and below `top`, and keeps them here from now on.
    pub fn pin(&self, top: &Inode) -> Result<Tally> {
        let mut tally = Tally::default();
        let outcome = self.fill_below(top, &mut tally);
        if outcome.is_err() || tally.unmatched > 0 {
            physical::seek_contents(self.replica())?;
        }
        outcome.map(|()| tally)
    }

    fn fill_below(&self, top: &Inode, tally: &mut Tally) -> Result {
        let mut subtree = physical::set_keep(self.replica(), top, true)?;
        loop {
            let (files, mut placeholders, mut taken) =
                (subtree.next(BATCH)?, Vec::new(), Vec::new());
            if files.is_empty() {
                return Ok(());
            }
            for inode in &files {
                match physical::claim_placeholder(self.replica(), inode) {
                    Ok(Some(placeholder)) => placeholders.push(boxed(placeholder)?)?,
                    Err(Error::EBUSY) => taken.push(inode)?,
                    outcome => drop(outcome.unless(Error::ESTALE)?),
                }
            }
            self.fill_all(placeholders, tally)?;
            for inode in taken {
                let outcome = self.fill(inode).unless(Error::ESTALE).unless(Error::EHOSTDOWN)?;
                tally.unmatched += u64::from(outcome.is_none());
            }
        }
    }

    /// Drops the contents at and below `top` that enough other replicas promise to keep, and stops
    /// fetching them. On a full replica it fails with `EPERM`, and changes nothing, if any of them
    /// is strict.
    pub fn evict(&self, top: &Inode) -> Result<Tally> {
        let (replica, mut tally) = (self.replica(), Tally::default());
        if !replica.member().skeletal && physical::has_strict_files(replica, top)? {
            return Err(Error::EPERM);
        }
        physical::publish_all(replica)?;
        let mut subtree = physical::set_keep(replica, top, false)?;
        loop {
            let mut files = Vec::new();
            subtree.next(BATCH)?.into_iter().try_for_each(|inode| files.push((inode, 1)))?;
            if files.is_empty() {
                return Ok(tally);
            }
            self.drop_contents(&files, &mut tally)?;
        }
    }

    /// Each file comes with the number of other replicas that must promise to keep it.
    #[inline(never)]
    pub(super) fn drop_contents(&self, files: &[(Inode, u64)], tally: &mut Tally) -> Result {
        let mut eviction = physical::begin_eviction(self.replica(), files)?;
        let vouchers = self.hand_over(&eviction.versions, &eviction.needed)?;
        if vouchers.iter().any(|&found| found > 0) {
            let (files, bytes) = eviction.finish(&vouchers)?;
            tally.files += files;
            tally.bytes = tally.bytes.saturating_add(bytes);
        }
        for (&found, &needed) in vouchers.iter().zip(&eviction.needed) {
            tally.unmatched += u64::from(found == 0);
            tally.needed += u64::from((1..needed).contains(&found));
        }
        tally.busy += eviction.busy;
        tally.ignored += eviction.ignored;
        Ok(())
    }

    /// Says of each version how many other replicas promise to keep it. It stops asking at the
    /// number `needed`, or at one where none is given.
    fn hand_over(&self, versions: &[NewVersion], needed: &[u64]) -> Result<Vec<u64>> {
        let mut vouchers = Vec::new();
        vouchers.resize(versions.len(), 0)?;
        self.quorum_call(versions, &mut |_, answers| {
            vouchers.iter_mut().zip(answers).for_each(|(found, &held)| *found += u64::from(held));
            let needed = needed.iter().chain(core::iter::repeat(&1));
            Ok(vouchers.iter().zip(needed).all(|(found, needed)| found >= needed))
        })?;
        Ok(vouchers)
    }

    /// Asks each other writable replica within reach which of the versions it will keep.
    #[inline(never)]
    pub(super) fn quorum_call(&self, versions: &[NewVersion], take: Answers<'_>) -> Result {
        let listed = self.other_writers()?;
        let mut handover = Handover { asker: self.replica().member(), versions: Vec::new() };
        handover.versions.extend_from_slice(versions)?;
        if !versions.is_empty() {
            self.neighbours.ask(self.neighbours.among(&listed), &mut |host, link| {
                let answers = match self.neighbours.client(link)?.vouch(&handover) {
                    Err(error) if !is_lost(error) && error != Error::EINTR => return Ok(false),
                    answers => answers?,
                };
                take(&host.key, &answers)
            })?;
        }
        Ok(())
    }

    /// Leaves the volume, once another replica has every change and every version that is here.
    /// `close_files` is called once no more can be opened for writing.
    pub fn retire(
        &self,
        drop_ignored: bool,
        milliseconds: u64,
        close_files: &dyn Fn(),
    ) -> Result<(), Refusal> {
        let (replica, name) = (self.replica(), self.replica().identity.name);
        let retirement = physical::begin_retirement(replica)?;
        close_files();
        let listed = self.other_writers()?;
        let mut successors: Vec<Member> = Vec::new();
        let roster = replica.roster()?;
        if roster.is_forgotten(replica.identity.replica) {
            return Err(refusal!(
                EIDRM,
                "the volume {name} has forgotten this replica, which may hold unsent work"
            ));
        }
        // A host that has gone since its last answer would be waited for until the timeout.
        let mut search = self.neighbours.among(&listed);
        search.ping_age_ms = 0;
        self.neighbours.ask(search, &mut |host, _| {
            roster
                .writers()
                .filter(|it| it.host.key == host.key)
                .try_for_each(|it| successors.push(*it))?;
            Ok(false)
        })?;
        let mut outcome = Err(match listed.is_empty() {
            true => {
                refusal!(EBUSY, "this is the last writable replica of {name}; add another first")
            }
            false => refusal!(
                EHOSTDOWN,
                "no other writable replica of {name} can be reached, so this may be the last copy"
            ),
        });
        for successor in &successors {
            outcome = self.group.sync(Some(successor.host.name), milliseconds).and_then(|()| {
                let (mut position, mut alone, mut ignored) = (Some(0), 0, 0);
                while let Some(after) = position {
                    let inventory = retirement.inventory(after)?;
                    alone += self.hand_over(&inventory.versions, &[])?.iter().filter(|&&it| it == 0).count();
                    (position, ignored) = (inventory.next, ignored + inventory.ignored);
                }
                match (alone, ignored) {
                    (1.., _) => Err(refusal!(EBUSY, "this replica may have the last copy of {alone} files of {name}: no other within reach will keep them")),
                    (_, 1..) if !drop_ignored => Err(refusal!(ENOTEMPTY, "this replica has the only copy of {ignored} ignored files and directories")),
                    _ => self.await_pending_deletions().and_then(|()| self.ask_to_be_forgotten(successor)),
                }
            });
            if outcome.is_ok() {
                retirement.complete();
                break;
            }
        }
        outcome
    }

    /// A replica that is away may have given a removed file a name, and lack its contents.
    fn await_pending_deletions(&self) -> Result<(), Refusal> {
        let (replica, deadline) = (self.replica(), now_ms() + self.neighbours.timeout_ms);
        while replica.summary()?.retained > 0 {
            if now_ms() >= deadline {
                let name = replica.identity.name;
                return Err(refusal!(EBUSY, "this replica may have the last copy of removed files that a skeletal replica still names; let every replica be reached, or run `ficus volume purge {name}`"));
            }
            replica.wait_queue.wait(replica.wait_queue.count(), 100)?;
        }
        Ok(())
    }

    fn ask_to_be_forgotten(&self, successor: &Member) -> Result<(), Refusal> {
        let (asker, listed) = (self.replica().member(), [successor.host.key]);
        let mut forget_asker = |_: &_, link: &_| {
            Ok(self.neighbours.client(link)?.forget_asker(asker).unless(Error::EROFS)?.is_some())
        };
        match self.neighbours.ask(self.neighbours.among(&listed), &mut forget_asker)? {
            Ending::Done => Ok(()),
            _ => Err(refusal!(
                EBUSY,
                "the replica on {} is going too, so this may be the last copy",
                successor.host.name
            )),
        }
    }
}

/// Makes one request, for the placeholders at the end of `queue`.
#[inline(never)]
fn advance<'r>(
    source: &dyn Peer,
    queue: &mut Placeholders<'r>,
    declined: &mut Placeholders<'r>,
    tally: &mut Tally,
) -> Result {
    let mut wants = Vec::with_capacity(queue.len())?;
    queue.iter().rev().try_for_each(|placeholder| wants.push(placeholder.want()))?;
    let (mut whole, mut advanced, mut trouble_here) =
        (Vec::with_capacity(queue.len())?, false, false);
    let outcome = source.fetch(&wants, REPLY_BUDGET, &mut |piece| {
        let placeholder = queue.last_mut().ok_or(Error::EPROTO)?;
        advanced = true;
        let taken = match piece {
            Piece::Data { offset, bytes } => placeholder.write(offset, bytes),
            Piece::End { size } if size == placeholder.size() => {
                whole.push(queue.pop().ok_or(Error::EPROTO)?)
            }
            _ => {
                placeholder.clear().and_then(|()| declined.push(queue.pop().ok_or(Error::EPROTO)?))
            }
        };
        trouble_here = taken.is_err_and(|error| error != Error::EPROTO);
        taken
    });
    // What came of a reply that was not read to its end may not be of the version wanted.
    if let (Err(_), true, Some(placeholder)) = (outcome, advanced, queue.last_mut()) {
        placeholder.clear()?;
    }
    for mut placeholder in whole {
        if placeholder.finish().unless(Error::ESTALE)?.is_some() {
            (tally.files, tally.bytes) =
                (tally.files + 1, tally.bytes.saturating_add(placeholder.size()));
        }
    }
    match outcome {
        Ok(()) if advanced => Ok(()),
        Err(error) if trouble_here || is_lost(error) || error == Error::EINTR => Err(error),
        _ => Err(Error::ENODEV),
    }
}
