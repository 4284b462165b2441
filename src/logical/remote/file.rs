// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A file that is open on another host, and moves to another replica when that one is lost.

use super::choice::{Choice, Server};
use super::journal::{is_same, Action, Journal};
use crate::api::layer::{Description, Layer, OpenRequest, Peer, Preview, RemoteNode, Usage};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, credentials, now_ms, share, Arc, Box, Mutex, Rank, Vec};
use crate::base::posix::{AttributeChange, Credentials, Time};
use crate::logical::neighbours::{Ending, Search};
use crate::logical::turns::Turns;
use crate::transport::{is_lost, Handle, Opened};
use core::sync::atomic::AtomicUsize;

/// How long to wait before asking again for a version that may be on its way to a replica.
const RETRY_MS: u64 = 200;

/// Where the file is open now.
pub(super) struct Binding {
    pub(super) server: Arc<Server>,
    pub(super) opened: Opened,
    pub(super) writable: bool,
    /// Whoever opened it, with whose rights it is opened again.
    user: Arc<Credentials>,
}

pub(super) struct Opening {
    pub(super) binding: Arc<Binding>,
    pub(super) claim: Option<Handle>,
    pub(super) preview: Option<Box<Preview>>,
}

impl Binding {
    #[inline(never)]
    pub(super) fn open(
        server: &Arc<Server>,
        node: RemoteNode,
        request: &OpenRequest<'_>,
    ) -> Result<Opening> {
        Binding::open_as(server, node, request, share(credentials()?)?)
    }

    fn open_as(
        server: &Arc<Server>,
        node: RemoteNode,
        request: &OpenRequest<'_>,
        user: Arc<Credentials>,
    ) -> Result<Opening> {
        let mut opened = server.client.open_as(node, request, Some(&user))?;
        let (claim, preview, writable) =
            (opened.claim.take(), opened.preview.take(), request.writable);
        let binding = share(Binding { server: server.clone(), opened, writable, user })?;
        Ok(Opening { binding, claim, preview })
    }

    pub(super) fn node(&self) -> RemoteNode {
        self.opened.description.node
    }

    #[inline(never)]
    pub(super) fn perform(&self, action: Action<'_>) -> Result<Description> {
        match action {
            Action::Write { offset, data } | Action::Append { offset, data } => {
                self.opened.write(offset, data)
            }
            Action::Allocate { mode, offset, length } => self.opened.allocate(mode, offset, length),
            Action::Resize(size) => {
                self.set(&AttributeChange { size: Some(size), ..Default::default() })
            }
            Action::Date(time) => {
                self.set(&AttributeChange { modified: Some(time), ..Default::default() })
            }
        }
    }

    fn set(&self, change: &AttributeChange) -> Result<Description> {
        self.server.client.set_attributes_as(self.node(), change, Some(&self.user))
    }

    /// Appends `data` again, unless it is at `offset` already. Others may have appended too, here
    /// or where it was first, so it may come to be at another offset.
    #[inline(never)]
    fn restore(&self, offset: &mut u64, data: &[u8], latest: &mut Description) -> Result {
        let mut present = Vec::new();
        present.resize(data.len(), 0)?;
        if self.opened.read(*offset, &mut present)? < data.len() || *present != *data {
            let (end, found) = self.opened.append(data)?;
            (*offset, *latest) = (end.saturating_sub(data.len() as u64), found);
        }
        Ok(())
    }
}

/// Where an open file's contents have come from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Provenance {
    /// From trusted servers alone, so far.
    Trusted,
    /// The same, and so it must stay: it has run with privileges.
    Privileged,
    Tainted,
}

struct State {
    binding: Arc<Binding>,
    provenance: Provenance,
    latest: Description,
    /// It has changes that a crash of its server could take.
    unsynced: bool,
    /// The holder of `turns` takes it out while using it.
    journal: Option<Box<Journal>>,
    /// How many of its opens write it or run it, which of the two the last did, and the claim for
    /// them.
    claimants: usize,
    usage: Usage,
    claim: Option<Handle>,
}

/// All the opens of one node on this host share this.
pub(super) struct OpenFile {
    /// Serialises changes, and moves to another replica.
    turns: Turns,
    state: Mutex<State>,
}

impl OpenFile {
    #[inline(never)]
    pub(super) fn new(
        binding: Arc<Binding>,
        journalled: &Arc<AtomicUsize>,
    ) -> Result<Arc<OpenFile>> {
        let latest = binding.opened.description;
        let journal = Some(boxed(Journal::new(latest, journalled.clone()))?);
        let state = State {
            provenance: if binding.server.trusted {
                Provenance::Trusted
            } else {
                Provenance::Tainted
            },
            binding,
            latest,
            unsynced: false,
            journal,
            claimants: 0,
            usage: Usage::Reading,
            claim: None,
        };
        share(OpenFile { turns: Turns::new()?, state: Mutex::new(state, Rank::Leaf)? })
    }

    /// Makes it privileged or tainted for as long as it is open, unless it is the other already.
    fn fix_provenance(&self, wanted: Provenance) -> bool {
        let provenance = &mut self.state.lock().provenance;
        if *provenance == Provenance::Trusted {
            *provenance = wanted;
        }
        *provenance == wanted
    }

    /// Returns whether it may run with privileges.
    pub(super) fn privilege(&self) -> bool {
        self.fix_provenance(Provenance::Privileged)
    }

    /// Returns whether its contents may come from this server.
    fn accept(&self, server: &Server) -> bool {
        server.trusted || self.fix_provenance(Provenance::Tainted)
    }

    pub(super) fn is_tainted(&self) -> bool {
        self.state.lock().provenance == Provenance::Tainted
    }

    /// Counts an open. The newest claim serves for all.
    pub(super) fn enter(&self, usage: Usage, claim: Option<Handle>) {
        if usage != Usage::Reading {
            let mut state = self.state.lock();
            (state.claimants, state.usage) = (state.claimants + 1, usage);
            drop(state);
            self.set_claim(claim);
        }
    }

    /// The claim ends with the last open that needs it, though readers keep the binding.
    pub(super) fn leave(&self, usage: Usage) {
        if usage != Usage::Reading {
            let mut state = self.state.lock();
            state.claimants -= 1;
            let is_last = state.claimants == 0;
            let claim = state.claim.take_if(|_| is_last);
            drop(state);
            drop(claim);
        }
    }

    fn set_claim(&self, mut claim: Option<Handle>) {
        let mut state = self.state.lock();
        if state.claimants > 0 {
            core::mem::swap(&mut state.claim, &mut claim);
        }
    }

    pub(super) fn binding(&self) -> Arc<Binding> {
        self.state.lock().binding.clone()
    }

    pub(super) fn latest(&self) -> Description {
        self.state.lock().latest
    }

    /// Takes a further open of the file, and keeps it if it is the first for writing.
    pub(super) fn join(&self, binding: Arc<Binding>) -> Result {
        self.accept(&binding.server).then_some(()).ok_or(Error::ESTALE)?;
        let _turn = self.turns.take()?;
        if binding.writable && !self.binding().writable {
            self.bind(binding.opened.description, binding);
        }
        Ok(())
    }

    fn bind(&self, latest: Description, binding: Arc<Binding>) {
        let mut state = self.state.lock();
        let old = core::mem::replace(&mut state.binding, binding);
        state.latest = latest;
        drop(state);
        drop(old);
    }

    /// Records a description that a reader was given. If the file is open for writing, the replies
    /// to the writes are newer.
    pub(super) fn saw(&self, found: &Description) {
        let mut state = self.state.lock();
        if state.latest.node == found.node && !state.binding.writable {
            state.latest = *found;
        }
    }

    /// Runs an operation that changes no contents, wherever the file can be had.
    pub(super) fn run(
        &self,
        choice: &Choice,
        operation: &mut dyn FnMut(&Binding) -> Result,
    ) -> Result {
        self.persist(choice, false, operation)
    }

    fn persist(
        &self,
        choice: &Choice,
        has_turn: bool,
        operation: &mut dyn FnMut(&Binding) -> Result,
    ) -> Result {
        let start = now_ms();
        for _ in 0..super::MAX_MOVES {
            let binding = self.binding();
            match operation(&binding) {
                Err(error) if is_lost(error) => {
                    if error != Error::EBADF {
                        choice.abandon(&binding.server);
                    }
                    let deadline = choice.deadline(start);
                    let _turn = (!has_turn).then(|| self.turns.take()).transpose()?;
                    if Arc::ptr_eq(&binding, &self.binding()) {
                        self.move_on(choice, &binding, deadline)?;
                    }
                }
                outcome => return outcome,
            }
        }
        Err(Error::EHOSTDOWN)
    }

    /// Changes the contents by `perform`, which does at least `action`.
    pub(super) fn change(
        &self,
        choice: &Choice,
        action: Action<'_>,
        perform: &dyn Fn(&Binding) -> Result<Description>,
    ) -> Result {
        let _turn = self.turns.take()?;
        self.persist(choice, true, &mut |binding| {
            choice.locks.check(&binding.server.client)?;
            let found = perform(binding)?;
            // A resize needs no handle, so it works on a server that has lost the writes before it.
            let same_server = found.epoch == binding.opened.description.epoch;
            same_server.then(|| self.state.lock().latest = found).ok_or(Error::EBADF)
        })?;
        self.record(action);
        Ok(())
    }

    /// The caller has the turn.
    fn record(&self, action: Action<'_>) {
        self.state.lock().unsynced = true;
        if !self.latest().strict {
            self.with_journal(|journal| journal.record(action));
        }
    }

    /// Returns where the data ends. One whose reply was lost is made again only where the file is
    /// too short to have it.
    pub(super) fn append(&self, choice: &Choice, data: &[u8]) -> Result<u64> {
        let _turn = self.turns.take()?;
        let (length, mut end, mut size_before, mut in_doubt) = (data.len() as u64, 0, 0, false);
        self.persist(choice, true, &mut |binding| {
            let state = self.state.lock();
            let (size, strict) = (state.latest.attributes.size, state.latest.strict);
            drop(state);
            if in_doubt && (strict || size >= size_before + length) {
                return Err(Error::EHOSTDOWN);
            } else if !binding.server.client.is_reachable() {
                return Err(Error::ENOTCONN);
            }
            choice.locks.check(&binding.server.client)?;
            size_before = size;
            let outcome = binding.opened.append(data);
            in_doubt |= matches!(outcome, Err(Error::ENOTCONN | Error::ETIMEDOUT));
            (end, self.state.lock().latest) = outcome?;
            Ok(())
        })?;
        let offset = end.saturating_sub(length);
        if offset != size_before {
            self.with_journal(Journal::note_other_writer);
        }
        self.record(Action::Append { offset, data });
        Ok(end)
    }

    /// Records that its modification time has been set, which replaying its writes must not undo.
    pub(super) fn dated(&self, time: Time) -> Result {
        let _turn = self.turns.take()?;
        self.with_journal(|journal| journal.record(Action::Date(time)));
        Ok(())
    }

    pub(super) fn sync(&self, choice: &Choice, data_only: bool) -> Result {
        let _turn = self.turns.take()?;
        self.persist(choice, true, &mut |binding| binding.opened.sync(data_only))?;
        self.state.lock().unsynced = false;
        self.with_journal(|journal| journal.synced(self.latest()));
        Ok(())
    }

    /// The caller has the turn.
    fn with_journal<T>(&self, work: impl FnOnce(&mut Journal) -> T) -> Option<T> {
        let mut journal = self.state.lock().journal.take()?;
        let outcome = work(&mut journal);
        self.state.lock().journal = Some(journal);
        Some(outcome)
    }

    /// Opens it on a replica that has what it had, or can be brought there. Fails with `ESTALE` if
    /// those within reach have something else.
    #[inline(never)]
    fn move_on(&self, choice: &Choice, old: &Binding, deadline: u64) -> Result {
        let (listed, neighbours, mut met) = (choice.listed()?, &choice.neighbours, false);
        // One that has locks of this host's is kept, even if another is nearer.
        if let Some(keeper) = choice.locks.server().filter(|it| it.client.is_reachable()) {
            match self.move_to(choice, &keeper, old) {
                Ok(true) => return Ok(()),
                Err(error) if !is_lost(error) => return Err(error),
                _ => {}
            }
        }
        loop {
            // Those that lack the version now may have it in a moment, so each round is short.
            let round = deadline.min(now_ms() + RETRY_MS);
            let last = round == deadline || neighbours.is_failing();
            let search = Search {
                unlisted: true,
                lingers: last,
                deadline: round,
                ..neighbours.among(&listed)
            };
            let ending = neighbours.ask(search, &mut |host, link| {
                let current = choice.current().filter(|it| it.host.key == host.key);
                let server = current.map_or_else(|| choice.meet(host, link), Ok)?;
                met = true;
                self.move_to(choice, &server, old)
            })?;
            match ending {
                Ending::Done => return Ok(()),
                _ if last => return Err(if met { Error::ESTALE } else { Error::EHOSTDOWN }),
                _ => neighbours.pause_until(round)?,
            }
        }
    }

    /// Returns whether the server would do.
    #[inline(never)]
    fn move_to(&self, choice: &Choice, server: &Arc<Server>, old: &Binding) -> Result<bool> {
        let (node, client) = (server.client.find(old.node().id)?, &server.client);
        let Some(found) = client.describe(&node).unless(Error::ESTALE)? else { return Ok(false) };
        if self.replays_on(&found).is_none() {
            return Ok(false);
        }
        let state = self.state.lock();
        let executing = state.claimants > 0 && state.usage == Usage::Running;
        drop(state);
        let writable = old.writable && !executing;
        let request = OpenRequest { writable, executing, ..OpenRequest::default() };
        let Opening { binding, claim, .. } =
            match Binding::open_as(server, found.node, &request, old.user.clone()) {
                Err(Error::ESTALE | Error::EROFS | Error::EHOSTDOWN) => return Ok(false),
                opening => opening?,
            };
        let mut latest = binding.opened.description;
        let Some(replays) = self.replays_on(&latest).filter(|_| self.accept(server)) else {
            return Ok(false);
        };
        choice.locks.move_to(server.replica());
        if replays {
            choice.locks.check(client)?;
            let mut perform = |action: &mut Action<'_>| match action {
                Action::Append { offset, data } => binding.restore(offset, data, &mut latest),
                action => binding.perform(*action).map(|found| latest = found),
            };
            self.with_journal(|journal| journal.replay(&mut perform)).ok_or(Error::EIO)??;
            self.state.lock().unsynced = true;
        }
        self.bind(latest, binding);
        self.set_claim(claim);
        Ok(true)
    }

    /// Whether the journal must be replayed over `found`; `None` if even that would not do.
    #[inline(never)]
    fn replays_on(&self, found: &Description) -> Option<bool> {
        let (latest, unsynced) = (self.latest(), self.state.lock().unsynced);
        let intact = match found.node == latest.node {
            // Every replica shows a strict file as it is, and no crash takes a write from it.
            _ if latest.strict => return Some(false),
            true => found.epoch == latest.epoch || !unsynced,
            false => is_same(found, &latest),
        };
        (intact || self.with_journal(|journal| journal.applies_to(found, &latest))?)
            .then_some(!intact)
    }
}
