// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What one change to the tree leaves in memory for a later one.

use crate::base::posix::Time;
use crate::model::ids::Dot;
use crate::model::mark::Place;

#[derive(Clone, Copy, Default)]
pub(crate) struct DirectoryTime {
    /// What it showed before a pass first changed its entries.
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

/// An ignored file that has been given a name out of the patterns' reach, beside the one that it had.
pub(crate) struct Departure {
    pub(crate) former: Place,
    pub(crate) due: u64,
}
