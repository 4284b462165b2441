// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The physical layer: one replica, stored as plain files on ext4.
//!
//! Folders, lowest first: status, journal, disk, writes, membership, catalog, history, namespace,
//! users, serve, cache, publish, merge, strict, fsck.

mod attach;
mod cache;
mod catalog;
mod disk;
mod fsck;
mod history;
mod journal;
mod layer;
mod membership;
mod merge;
mod namespace;
mod publish;
mod serve;
mod status;
mod strict;
mod users;
mod writes;

pub use attach::Site;
pub use cache::eviction::{Eviction, Inventory, Retirement};
pub use cache::holdings::{Holding, Rounds};
pub use cache::pins::Subtree;
pub use cache::placeholder::{AbsentFile, Placeholder};
pub use disk::shadow::Shadow;
pub use fsck::audit::{Finding, FindingSink, Flaw};
pub use layer::{LocalFile, Physical};
pub use merge::base::Base;
pub use merge::intake::Intake;
pub use merge::record::{Backlog, Outcome, Resolve};
pub use namespace::conflicts::ConflictRow;
pub use namespace::kept::Kept;
pub use namespace::owners::OwnerRow;
pub use namespace::replica::{Replica, Summary};
pub use publish::flush_points::Flushed;
pub use status::faults::{Action, Advice, Culprit, Fault, Faults};
pub use status::mounts::Mounts;
pub use status::pace::{Pace, MIN_RATE};
pub use status::stats::{Counter, Stats};
pub use strict::{Acceptor, Edit, Intent, Role};
pub use writes::activity::{StoredFile, Writing};
