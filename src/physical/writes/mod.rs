// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which files are being written, and when to publish them.

pub(super) mod activity;
pub(super) mod deltas;
pub(super) mod mirror;
pub(super) mod news;
pub(super) mod schedule;
pub(super) mod snapshots;
pub(super) mod tracker;
pub(super) mod written;
