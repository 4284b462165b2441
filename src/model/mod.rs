// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What replicas know and how that knowledge merges: plain values and pure functions, no I/O.

pub mod access;
pub mod adoption;
pub mod conflict_name;
pub mod exchange;
pub mod graft;
pub mod ids;
pub mod locks;
pub mod mark;
pub mod owners;
pub mod pattern;
pub mod paxos;
pub mod policy;
pub mod policy_request;
pub mod ranges;
pub mod receipt;
pub mod reclamation;
pub mod record;
pub mod roster;
pub mod version;
