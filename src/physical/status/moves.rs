// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The entries that users have moved or linked files to while a scan is running.

use crate::base::codec::copy_of;
use crate::base::error::Result;
use crate::base::platform::{Inode, Mutex, Rank, Vec};
use core::mem::take;

#[derive(Default)]
struct State {
    entries: Vec<(Inode, Vec<u8>)>,
    is_scanning: bool,
}

pub(crate) struct Moves(Mutex<State>);

impl Moves {
    pub(crate) fn new() -> Result<Moves> {
        Mutex::new(State::default(), Rank::Leaf).map(Moves)
    }

    pub(crate) fn begin(&self) {
        self.0.lock().is_scanning = true;
    }

    pub(crate) fn end(&self) {
        let _left = take(&mut *self.0.lock());
    }

    /// Called before the move, under the same hold of the tree's lock.
    pub(crate) fn note(&self, dir: &Inode, name: &[u8]) -> Result {
        let mut state = self.0.lock();
        match state.is_scanning {
            true => state.entries.push((dir.clone(), copy_of(name)?)),
            false => Ok(()),
        }
    }

    pub(crate) fn next(&self) -> Option<(Inode, Vec<u8>)> {
        self.0.lock().entries.pop()
    }
}
