// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What one change to the tree leaves in memory for a later one.

use crate::base::posix::Time;
use crate::model::ids::Dot;
use crate::model::mark::Place;

#[derive(Clone, Copy, Default)]
pub(crate) struct DirectoryTime {
    /// The directory's time before a pass first changed its entries.
    pub(crate) before: Option<Time>,
    pub(crate) incoming: Option<Incoming>,
}

#[derive(Clone, Copy)]
pub(crate) struct Incoming {
    pub(crate) stamp: Dot,
    pub(crate) time: Time,
    /// The time that it replaces was set by the same writer, so an earlier one is meant.
    pub(crate) may_go_back: bool,
}

/// An ignored file that has been renamed, within its directory, to a name that no pattern matches.
pub(crate) struct HeldRename {
    pub(crate) former: Place,
    pub(crate) due: u64,
}
