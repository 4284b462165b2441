// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The files of a store, and the marks on its inodes.

pub(super) mod contents;
pub(super) mod numbers;
pub(super) mod object;
pub(super) mod originals;
pub(super) mod patching;
pub(super) mod properties;
pub(super) mod reaper;
pub(super) mod shadow;
pub(super) mod side_marks;
pub(super) mod spool;
pub(super) mod store;
pub(super) mod table;
pub(super) mod walk;
