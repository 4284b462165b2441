// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Open files whose writes are subject to `write-quorum` or `write-safety`.

use super::selected::Selected;
use crate::api::layer::{DataPath, File, FileOps, Node, Terms};
use crate::base::error::Result;
use crate::base::platform::share;

pub(super) struct GuardedFile {
    below: File,
    terms: Terms,
    selected: Selected,
}

impl GuardedFile {
    /// A file with no terms is returned as it is.
    pub(super) fn wrap(below: File, terms: Terms, selected: &Selected) -> Result<File> {
        if terms.quorum == 0 && !terms.safety {
            return Ok(below);
        }
        Ok(share(GuardedFile { below, terms, selected: selected.clone() })?)
    }
}

impl FileOps for GuardedFile {
    fn below(&self) -> Option<&dyn FileOps> {
        Some(&*self.below)
    }

    fn path(&self) -> DataPath<'_> {
        self.below.path()
    }

    fn terms(&self) -> Terms {
        self.terms
    }

    fn admit_write(&self) -> Result {
        match self.terms.quorum {
            0 => Ok(()),
            quorum => self.selected.coordinator()?.safety.require_quorum(quorum.into(), true),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        self.admit_write().and_then(|()| self.below.write(offset, data))
    }

    fn append(&self, data: &[u8]) -> Result<u64> {
        self.admit_write().and_then(|()| self.below.append(data))
    }

    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        self.admit_write().and_then(|()| self.below.allocate(mode, offset, length))
    }

    fn close(&self, node: &Node) -> Result {
        // A peer's fetch commits the journal, which makes the sync that follows it cheap.
        let secure = || self.selected.secure(node).and(self.below.sync(false));
        match self.below.path().backing() {
            _ if !self.terms.safety => Ok(()),
            Some(file) => file.if_changed(&secure),
            None => secure(),
        }
    }
}
