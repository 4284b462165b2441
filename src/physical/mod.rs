// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The physical layer: one replica, stored as plain files on ext4.
//!
//! Folders, lowest first: journal, disk, status, catalog, writes, membership, history, namespace,
//! files, cache, merge, users, recovery, publish, serve, fsck, strict.
//!
//! Those up to `history` hold the owners of a replica's state. `namespace` joins them in `Replica`,
//! and the rest are procedures that work on one.

mod attach;
mod cache;
mod catalog;
mod disk;
mod files;
mod fsck;
mod history;
mod journal;
mod layer;
mod membership;
mod merge;
mod namespace;
mod patterns;
mod publish;
mod recovery;
mod serve;
mod status;
mod strict;
mod users;
mod writes;

pub use attach::close;
pub use attach::ClaimedStore;
pub use cache::eviction::{begin_eviction, begin_retirement};
pub use cache::eviction::{Eviction, Inventory, Retirement};
pub use cache::holdings::{
    has_bounds, has_strict_files, holding_of, is_merged_at, ledger_digest, next_to_count,
};
pub use cache::holdings::{Holding, Rounds};
pub use cache::pins::Subtree;
pub use cache::pins::{make_skeletal, seek_contents, set_keep};
pub use cache::placeholder::{claim_placeholder, open_absent, reads_through};
pub use cache::placeholder::{AbsentFile, Placeholder};
pub use disk::shadow::Shadow;
pub use files::conflicts::ConflictRow;
pub use files::conflicts::{is_contested, list_conflicts};
pub use files::grants::{
    follow_key, forget_replica, grant, learn_forgotten, merge_roster, share_with,
};
pub use files::keeping::{free_space, with_room};
pub use files::kept::Kept;
pub use files::kept::{find_kept, kept_versions};
pub use files::lookup::{knows, path_of_file, shown_path, version_of};
pub use files::shadows::{new_shadow, push_out, reserve_space};
pub use fsck::audit::{audit, rescan};
pub use fsck::audit::{Finding, FindingSink, Flaw};
pub use fsck::divergence::{keep_all, locate_version, next_version};
pub use fsck::rejoin::drop_reclaimed;
pub use fsck::reowning::review_owners;
pub use layer::{LocalFile, Physical};
pub use merge::adoption::meet_peer;
pub use merge::base::Base;
pub use merge::base::{base_for, copy_unchanged, next_data};
pub use merge::intake::begin_intake;
pub use merge::intake::Intake;
pub use merge::patch::patch_in_place;
pub use merge::record::merge_change;
pub use merge::record::{Backlog, Outcome, Resolve};
pub use merge::second_class::{as_adopted, check_adopted, unadopted};
pub use namespace::grafts::{has_grafts_of, visit_grafts};
pub use namespace::notices::report_change;
pub use namespace::owners::OwnerRow;
pub use namespace::owners::{find_owner, list_owners, spell_owner};
pub use namespace::pending_deletions::purge_pending_deletions;
pub use namespace::policies::{policy_of, setting};
pub use namespace::replica::{Replica, Summary};
pub use patterns::set_pattern;
pub use publish::checkpoint::checkpoint_now;
pub use publish::flush_points::Flushed;
pub use publish::flush_points::{flush_point_of, flush_up_to, watermark_of};
pub use publish::publisher::{publish_all, publish_early, run_publisher_round};
pub use publish::reclaim::is_held_by;
pub use recovery::beneath::follow_beneath;
pub use serve::changes::{news_digest, shorten_replies};
pub use serve::digest::{digests, sums};
pub use status::faults::{Action, Advice, Fault, FaultKey, Faults};
pub use status::mounts::Mounts;
pub use status::pace::{Pace, MIN_RATE};
pub use status::stats::{Counter, Stats};
pub use strict::acceptor_state::lock_acceptor;
pub use strict::closing::{may_be_strict, summarise_closed};
pub use strict::queries::{
    adopt_or_recall, arrivals, inode_of, is_strict, rights_stamp, share_strict_top, stable_roster,
};
pub use strict::{Acceptor, Edit, Role, StrictChange};
pub use users::keeping_copies::keep_contents;
pub use writes::activity::{StoredFile, Writing};
