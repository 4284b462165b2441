// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Operations on single files, which the folders above share.

pub(super) mod conflicts;
pub(super) mod failures;
pub(super) mod grants;
pub(super) mod handles;
pub(super) mod keeping;
pub(super) mod kept;
pub(super) mod lookup;
pub(super) mod outside;
pub(super) mod reading;
pub(super) mod shadows;
