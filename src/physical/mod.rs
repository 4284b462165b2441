// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The physical layer: one replica, stored as plain files on ext4.

mod activity;
mod attach;
mod catalog;
mod conflicts;
mod cycles;
mod entries;
mod eviction;
mod grafts;
mod hollow;
mod ignored;
mod index;
mod intake;
mod layer;
mod limbo;
mod local;
mod merge;
mod mounts;
mod object;
mod orphanage;
mod pins;
mod placement;
mod properties;
mod publish;
mod reclaim;
mod rejoin;
mod replica;
mod scan;
mod serve;
mod settle;
mod shadow;
mod spool;
mod stats;
mod store;
mod tree;
mod version;
mod walk;

pub use activity::{Extent, StoredFile, Writing};
pub use attach::Site;
pub use conflicts::ConflictRow;
pub use eviction::{Eviction, Inventory, Retirement};
pub use hollow::Hollow;
pub use intake::Intake;
pub use layer::Physical;
pub use merge::{Backlog, Outcome, Resolve};
pub use mounts::Mounts;
pub use pins::Subtree;
pub use replica::{Replica, Summary};
pub use shadow::Shadow;
pub use stats::{Counter, Stats};
