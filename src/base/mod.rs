// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What every other folder builds on: errors, encoding, text, POSIX values and the platform.

pub mod codec;
pub mod error;
pub mod listing;
pub mod platform;
pub mod posix;
pub mod shared_map;
pub mod text;
pub mod worker;
