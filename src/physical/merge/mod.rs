// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Merging a peer's records into the tree.

pub(super) mod access;
pub(super) mod adoption;
pub(super) mod base;
pub(super) mod cycles;
pub(super) mod intake;
pub(super) mod orphanage;
pub(super) mod patch;
pub(super) mod placement;
pub(super) mod record;
pub(super) mod second_class;
pub(super) mod settle;
pub(super) mod update;
pub(super) mod version;
pub(super) mod withdrawal;
