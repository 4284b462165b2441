// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which policy keys are in use. A volume that uses none looks for none.

use crate::base::error::Result;
use crate::base::platform::{Mutex, Rank};
use crate::model::ids::FileId;
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

pub(crate) struct PolicyUse {
    /// The keys that some file has ever set.
    keys: AtomicU32,
    /// Recovery failed at attach, so any key may be in use.
    unknown: AtomicU32,
    /// What is about to become strict, and so takes no optimistic change.
    closing: Mutex<Option<FileId>>,
}

impl PolicyUse {
    pub(crate) fn new(keys: u32) -> Result<PolicyUse> {
        Ok(PolicyUse {
            keys: AtomicU32::new(keys),
            unknown: AtomicU32::new(0),
            closing: Mutex::new(None, Rank::Leaf)?,
        })
    }

    /// The keys that may be in use.
    pub(crate) fn possible_keys(&self) -> u32 {
        self.keys() | self.unknown.load(SeqCst)
    }

    pub(crate) fn assume_all_keys(&self) {
        self.unknown.store(u32::MAX, SeqCst);
    }

    /// The keys that have been seen.
    pub(crate) fn keys(&self) -> u32 {
        self.keys.load(SeqCst)
    }

    /// Called before a stored policy can apply to anything. Returns whether any key is new.
    pub(crate) fn add_keys(&self, keys: u32) -> bool {
        self.keys() & keys != keys && self.keys.fetch_or(keys, SeqCst) & keys != keys
    }

    pub(crate) fn closing(&self) -> Option<FileId> {
        *self.closing.lock()
    }

    pub(crate) fn set_closing(&self, top: Option<FileId>) {
        *self.closing.lock() = top;
    }
}
