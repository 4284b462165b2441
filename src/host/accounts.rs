// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The host's users and groups, as its daemon tells of them.

use super::daemon::Daemon;
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Mutex, Rank, Vec};
use crate::base::text::{Escaped, Text};
use crate::model::ids::Label;
use crate::model::owners::{parse_number, spell_number, Accounts, Class};
use core::fmt::Arguments;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

const ANSWER_MS: u64 = 5000;
/// After a question that was not answered, others fail at once for this long. Askers may hold
/// locks.
const SILENCE_MS: u64 = 30_000;

pub(super) struct HostAccounts {
    daemon: Arc<Daemon>,
    /// Whether they have names; `None` until the host has been identified.
    named: Mutex<Option<bool>>,
    silent_until: AtomicU64,
}

impl HostAccounts {
    pub(super) fn new(daemon: Arc<Daemon>) -> Result<Arc<HostAccounts>> {
        let (named, silent_until) = (Mutex::new(None, Rank::Leaf)?, AtomicU64::new(0));
        share(HostAccounts { daemon, named, silent_until })
    }

    pub(super) fn set_named(&self, named: bool) {
        *self.named.lock() = Some(named);
        self.end_silence();
    }

    pub(super) fn end_silence(&self) {
        self.silent_until.store(0, SeqCst);
    }

    fn are_named(&self) -> Result<bool> {
        self.named.lock().ok_or(Error::EAGAIN)
    }

    /// `None` if there is no such account.
    #[inline(never)]
    fn ask(&self, question: Arguments<'_>) -> Result<Option<Text>> {
        if now_ms() < self.silent_until.load(SeqCst) {
            return Err(Error::EAGAIN);
        }
        match self.daemon.ask_for(question, ANSWER_MS).map_err(|refusal| refusal.error) {
            Ok(answer) => Ok(Some(answer)),
            Err(Error::ENOENT) => Ok(None),
            Err(error @ (Error::EINTR | Error::ENOMEM)) => Err(error),
            Err(Error::EINPROGRESS) => {
                self.silent_until.store(now_ms() + SILENCE_MS, SeqCst);
                Err(Error::EAGAIN)
            }
            Err(_) => Err(Error::EAGAIN),
        }
    }
}

impl Accounts for HostAccounts {
    fn name(&self, volume: Label, class: Class, id: u32) -> Result<Vec<u8>> {
        let ask = || self.ask(format_args!("name {volume} {} {id}", class.word()));
        match self.are_named()?.then(ask).transpose()?.flatten() {
            Some(name) => copy_of(name.as_bytes()),
            None => spell_number(id),
        }
    }

    fn number(&self, volume: Label, class: Class, name: &[u8]) -> Result<Option<u32>> {
        if !self.are_named()? {
            return Ok(parse_number(name));
        }
        let name = Escaped(name);
        let answer = self.ask(format_args!("number {volume} {} {name}", class.word()))?;
        Ok(answer.and_then(|number| parse_number(number.as_bytes())))
    }
}
