// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A replica, its locked tree, and the steps that every change is made of.

pub(super) mod entries;
pub(super) mod grafts;
pub(super) mod ignored;
pub(super) mod memos;
pub(super) mod notices;
pub(super) mod owners;
pub(super) mod paths;
pub(super) mod pending_deletions;
pub(super) mod policies;
pub(super) mod removals;
pub(super) mod replica;
pub(super) mod strictness;
pub(super) mod times;
pub(super) mod tree;
