// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Background work: turning local changes into versions, and checkpoints.

pub(super) mod checkpoint;
pub(super) mod checksums;
pub(super) mod drafts;
pub(super) mod flush_points;
pub(super) mod publisher;
pub(super) mod reclaim;
pub(super) mod snapshot;
