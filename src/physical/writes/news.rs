// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What peers have yet to be told, and what they have last been told and shown.

use crate::base::codec::TryClone;
use crate::base::error::Result;
use crate::base::platform::{Mutex, Rank, Vec};
use crate::model::exchange::{NewVersion, MAX_ANNOUNCED};
use crate::model::ids::Dot;
use core::mem::take;

#[derive(Default)]
struct State {
    /// There is something to announce; some of it began here; some is contents written here, which
    /// no burst of removals holds back.
    any: bool,
    local: bool,
    urgent: bool,
    /// How many announcements there have been, and how many of those had local news.
    announcements: (u64, u64),
    /// The versions last published here, oldest first.
    recent: Vec<NewVersion>,
    /// A peer has read the log since the last version was made here, so one would fetch the next.
    is_pulled: bool,
    /// Whether anything was unpublished when the publisher last looked.
    was_behind: bool,
    /// The log position, and the count of the roster's saves, that are known to be stable.
    stable: (u64, u64),
}

pub struct News(Mutex<State>);

impl News {
    pub(crate) fn new() -> Result<News> {
        Mutex::new(State { announcements: (1, 1), ..State::default() }, Rank::Leaf).map(News)
    }

    pub(crate) fn note(&self) {
        self.0.lock().any = true;
    }

    /// Says that the next announcement has something that began here.
    pub(crate) fn note_local(&self) {
        self.0.lock().local = true;
    }

    /// Says that a file has been published, with its version if peers are to fetch one.
    pub(crate) fn note_published(&self, new: Option<NewVersion>) -> Result {
        let mut state = self.0.lock();
        (state.local, state.is_pulled) = (true, false);
        let Some(new) = new else { return Ok(()) };
        if state.recent.len() >= MAX_ANNOUNCED {
            state.recent.remove(0);
        }
        state.urgent = true;
        state.recent.push(new)
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.0.lock().any
    }

    pub(crate) fn is_urgent(&self) -> bool {
        self.0.lock().urgent
    }

    /// Counts an announcement if there is anything to announce, and returns whether there is.
    pub(crate) fn announce(&self) -> bool {
        let mut state = self.0.lock();
        state.urgent = false;
        let any = take(&mut state.any);
        if any {
            state.announcements.0 += 1;
            state.announcements.1 += u64::from(take(&mut state.local));
        }
        any
    }

    /// How often there has been news for peers, and how often news that began here.
    pub fn announcements(&self) -> (u64, u64) {
        self.0.lock().announcements
    }

    /// The versions published here after `position`, as far as they are remembered.
    pub fn versions_after(&self, position: Dot) -> Result<Vec<NewVersion>> {
        let mut versions = self.0.lock().recent.try_clone()?;
        versions.retain(|new| new.version > position);
        Ok(versions)
    }

    pub(crate) fn is_pulled(&self) -> bool {
        self.0.lock().is_pulled
    }

    pub(crate) fn note_pulled(&self) {
        self.0.lock().is_pulled = true;
    }

    /// Records whether anything is unpublished, and returns whether that has changed.
    pub(crate) fn set_behind(&self, behind: bool) -> bool {
        core::mem::replace(&mut self.0.lock().was_behind, behind) != behind
    }

    pub(crate) fn is_stable(&self, (position, saves): (u64, u64)) -> bool {
        let stable = self.0.lock().stable;
        position <= stable.0 && saves <= stable.1
    }

    pub(crate) fn set_stable(&self, (position, saves): (u64, u64)) {
        let stable = &mut self.0.lock().stable;
        *stable = (position.max(stable.0), saves.max(stable.1));
    }
}
