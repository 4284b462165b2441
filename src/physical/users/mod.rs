// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Users' operations on the tree.

pub(super) mod crossing;
pub(super) mod graft_points;
pub(super) mod keeping_copies;
pub(super) mod local;
pub(super) mod opening;
