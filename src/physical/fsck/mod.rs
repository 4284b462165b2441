// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Recovery, scans and checks.

pub(super) mod admit;
pub(super) mod audit;
pub(super) mod beneath;
pub(super) mod divergence;
pub(super) mod reowning;
pub(super) mod replay;
pub(super) mod scan;
