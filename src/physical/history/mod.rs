// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Old versions of files.

pub(super) mod index;
pub(super) mod label;
pub(super) mod pending;
pub(super) mod versions;
