// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Notification, propagation and reconciliation between a local replica and its peers.

mod barrier;
mod claims;
pub(super) mod delta;
pub(super) mod follower;
pub(super) mod group;
pub(super) mod new_versions;
pub(super) mod pass;
pub(super) mod peer;
pub(super) mod pipeline;
pub(super) mod pull;
pub(super) mod scrub;
mod setbacks;
pub(super) mod sync;
pub(super) mod trace;
pub(super) mod transfer;
