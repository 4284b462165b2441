// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The replicas of the volume, and how far each has got.

pub(super) mod bindings;
pub(super) mod cursors;
pub(super) mod offer;
pub(super) mod roster;
pub(super) mod volume_file;
pub(super) mod votes;
