// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The journal: what may have changed since the last checkpoint.

pub(super) mod clock;
pub(super) mod intent;
pub(super) mod intents;
