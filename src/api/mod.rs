// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The traits that layers offer and consume, and the values that cross them.

pub mod layer;
pub mod rights;
