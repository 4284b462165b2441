// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One replica's part in strict consistency: its votes, and drafting and applying Paxos entries.
//!
//! A change to a strict file is applied nowhere until a majority has it on stable storage. So all
//! that is in a replica's tree has been chosen, and reconciliation may pass it on like anything
//! else.

pub(super) mod acceptor_state;
mod applying;
pub(super) mod closing;
mod drafting;
pub(super) mod queries;

pub use acceptor_state::Acceptor;
pub use applying::Role;
pub use drafting::{Edit, StrictChange};
