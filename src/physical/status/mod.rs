// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a replica counts, limits and reports.

pub(super) mod faults;
pub(super) mod health;
pub(super) mod mounts;
pub(super) mod moves;
pub(super) mod pace;
pub(super) mod policy_use;
pub(super) mod stats;
