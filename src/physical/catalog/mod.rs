// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What is derived from the marks: the index, the change log and the tombstones.

pub(super) mod conflicts;
pub(super) mod files;
pub(super) mod index;
pub(super) mod log;
pub(super) mod reclaimed;
pub(super) mod tombstones;
