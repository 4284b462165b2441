// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How hosts come to know each other, and prove who they are.
//!
//! A key is trusted because it is in the peers file, or because a volume here is shared with it.
//! Nothing that another daemon says adds a key, except a host's signed statement of its next key.
//! Addresses are only hints: whoever answers at one must still show the key.

pub mod frame;
pub mod handshake;
pub mod introduction;
pub mod invitation;
pub mod known;
pub mod listening;
mod pinning;
pub mod redemption;
pub mod regrants;
pub mod revoked;
pub mod succession;
pub mod successors;
pub mod token;
mod traffic;
pub mod twins;
