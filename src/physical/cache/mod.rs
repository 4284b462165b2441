// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Skeletal replicas: pinning, evicting and fetching contents.

pub(super) mod eviction;
pub(super) mod holdings;
pub(super) mod pins;
pub(super) mod placeholder;
