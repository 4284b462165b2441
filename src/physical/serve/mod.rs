// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answering other replicas' requests.

pub(super) mod changes;
pub(super) mod contents;
pub(super) mod digest;
