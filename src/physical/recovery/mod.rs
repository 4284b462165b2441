// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brings the marks and the catalog back in line with the tree.

pub(super) mod admit;
pub(super) mod beneath;
pub(super) mod replay;
pub(super) mod scan;
