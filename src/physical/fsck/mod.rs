// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks and repairs that an administrator, or a change on the host, asks for.

pub(super) mod audit;
pub(super) mod divergence;
pub(super) mod rejoin;
pub(super) mod reowning;
