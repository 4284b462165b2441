// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand};
use ficus_common::address::Address;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::owners::Assignment;
use ficus_common::rate::Rate;

use crate::graft::Source;

/// Administers Ficus replicated volumes
#[derive(Parser)]
#[command(
    name = "ficus",
    version,
    after_help = "Exit status: 0 done, 1 failed or not so, 2 bad usage."
)]
pub enum Command {
    /// Show this host's name and key
    #[command(args_conflicts_with_subcommands = true)]
    Host {
        #[command(subcommand)]
        part: Option<HostPart>,
        #[command(flatten)]
        format: Format,
    },
    /// Print one line that lets another host join a volume
    Invite(crate::invite::Options),
    /// Pair with the host that made a token, and make a replica of its volume
    Join(crate::join::Options),
    /// Choose the hosts that this one trusts
    #[command(subcommand)]
    Peer(PeerCommand),
    /// Make, share, list, attach and detach volumes
    #[command(subcommand)]
    Volume(VolumeCommand),
    /// Add, move, remove and forget replicas of a volume
    #[command(subcommand)]
    Replica(ReplicaCommand),
    /// Show and set how a volume's users and groups appear on this host
    #[command(subcommand)]
    Owner(OwnerCommand),
    /// Make one volume appear at a path in another
    #[command(subcommand)]
    Graft(GraftCommand),
    /// Show or set how a file or subtree is replicated
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Keep the contents of files and subtrees on this host
    Pin {
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Drop the contents of files and subtrees from this host, keeping their names
    Evict {
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
    /// Show which version of a file each replica has, and whether it stores the contents
    Where {
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// List the old versions of a file, or of a removed one, that this host keeps
    Versions {
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Bring back an old version of a file
    Restore {
        path: PathBuf,
        /// Its number in `ficus versions` [default: the newest]
        version: Option<u64>,
    },
    /// Reconcile now, and wait until the replicas have all earlier work
    Sync {
        /// Any path in a mounted volume
        path: PathBuf,
        /// Wait for this host's replica alone
        #[arg(long, value_name = "HOST")]
        with: Option<Name>,
        /// Give up after this long
        #[arg(long, value_name = "SECONDS", default_value_t = 120)]
        #[arg(value_parser = clap::value_parser!(u32).range(..=1_000_000))]
        timeout: u32,
    },
    /// Show replicas, who is behind, conflicts and what awaits reclamation
    Status {
        /// Any path in a mounted volume [default: every volume]
        path: Option<PathBuf>,
        /// Keep the report up to date until interrupted
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Verify this host's store against its marks and its peers
    Check {
        name: Name,
        /// Mend what is found, discarding nothing
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        format: Format,
    },
    /// List the conflicts at or below a path
    Conflicts {
        /// Any path in a mounted volume
        path: PathBuf,
        /// Show how each version differs from the first
        #[arg(long)]
        diff: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Settle a conflict for every replica, keeping one version and removing the others
    #[command(group = ArgGroup::new("how").required(true))]
    Resolve {
        /// The path in conflict, as `ficus conflicts` shows it; with --auto, also a directory
        path: PathBuf,
        /// The version to keep, which may be PATH itself
        #[arg(long, value_name = "VERSION_PATH", group = "how")]
        keep: Option<PathBuf>,
        /// Run the resolvers of /etc/ficus/resolvers on the conflicts at or below PATH
        #[arg(long, group = "how")]
        auto: bool,
    },
    /// Check /etc/ficus/resolvers and list its rules
    Resolvers(Format),
    /// Check the kernel, the module, the daemon, the tables, the stores and the peers
    Doctor(Format),
    /// Print this host's state and counters for Prometheus
    Metrics(Format),
    /// Print a script that completes this command in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the source of ficus(8)
    #[command(hide = true)]
    ManPage,
    /// Run a volume's resolvers, but not those that have failed; for ficus-graftd
    #[command(hide = true)]
    RunResolvers { name: Name },
}

#[derive(Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum HostPart {
    /// Show the key alone
    Key,
    /// Replace this host's key, and have its peers and grants follow
    Rotate,
}

#[derive(Subcommand)]
pub enum PeerCommand {
    /// Trust a host, or change its key or address
    Add {
        /// The name that `ficus host` prints there
        host: Name,
        /// The key that `ficus host` prints there
        key: Key,
        /// NAME, IPV4 or [IPV6], with an optional :PORT [default: HOST]
        address: Option<Address>,
        /// Never dial it; wait for it to dial this host
        #[arg(long, conflicts_with = "address")]
        no_dial: bool,
    },
    /// Stop trusting a host, close its connection and withdraw its grants
    Remove { host: Name },
    /// Remove a host that is lost or stolen, and fail if any grant of it stays
    Revoke { host: Name },
    /// List the trusted hosts and their connections
    List(Format),
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Make a volume with its first replica in DIR, adopting the files there
    Create {
        name: Name,
        /// A directory on ext4; it is made if missing
        dir: PathBuf,
    },
    /// Let hosts use and replicate a volume
    Share {
        name: Name,
        #[arg(required = true, value_name = "HOST")]
        hosts: Vec<Name>,
        /// Take no changes from them
        #[arg(long)]
        read_only: bool,
        /// Have a writable replica adopt their changes, so that they add nothing to version vectors
        #[arg(long, conflicts_with = "read_only")]
        second_class: bool,
        /// Let their root be root in mounts that use another host's replica
        #[arg(long)]
        no_root_squash: bool,
    },
    /// Withdraw hosts' access to a volume
    Unshare {
        name: Name,
        #[arg(required = true, value_name = "HOST")]
        hosts: Vec<Name>,
    },
    /// Keep matching paths on the host where they are made; with no pattern, list them
    Ignore {
        name: Name,
        /// As in .gitignore, such as '*.o', target/ or /build
        #[arg(value_name = "PATTERN", conflicts_with = "json")]
        patterns: Vec<OsString>,
        #[command(flatten)]
        format: Format,
    },
    /// Withdraw patterns, so that what they matched replicates
    Unignore {
        name: Name,
        #[arg(required = true, value_name = "PATTERN")]
        patterns: Vec<OsString>,
    },
    /// Limit how fast this host sends and fetches a volume's contents; with no option, show the limits
    Limit {
        name: Name,
        /// Bytes a second to all peers together, such as 500K or 20M, or none
        #[arg(long, value_name = "RATE")]
        send: Option<Rate>,
        /// The same, from all peers
        #[arg(long, value_name = "RATE")]
        receive: Option<Rate>,
        #[command(flatten)]
        format: Format,
    },
    /// Free the removed files that are kept for skeletal replicas, as on a full disk
    Purge { name: Name },
    /// List this host's volumes
    List(Format),
    /// Start serving a volume from /etc/voltab
    Attach(Selection),
    /// Close a volume's store cleanly, as before unplugging its disk
    Detach(Selection),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Selection {
    pub name: Option<Name>,
    /// Every volume, though attach passes over those marked noauto
    #[arg(long)]
    all: bool,
}

#[derive(Subcommand)]
pub enum ReplicaCommand {
    /// Make a replica here of a volume that a peer has shared with this host
    Add {
        name: Name,
        /// A directory on ext4, made if missing; or this host's forgotten replica, to rejoin
        dir: PathBuf,
        /// The peer to copy from
        #[arg(long, value_name = "HOST")]
        from: Name,
        /// Return at once, and let the first copy go on in the background
        #[arg(long)]
        no_wait: bool,
        /// Store every name, and the contents only of what is pinned, written or opened here
        #[arg(long)]
        skeletal: bool,
    },
    /// Bring a host's replica here, and have it removed there
    Move {
        name: Name,
        /// A directory on ext4, made if missing
        dir: PathBuf,
        /// The peer that has the replica
        #[arg(long, value_name = "HOST")]
        from: Name,
    },
    /// Delete this host's replica, once others have all that it holds
    Remove {
        name: Name,
        /// Delete its ignored files too, of which there is no other copy
        #[arg(long)]
        drop_ignored: bool,
    },
    /// Ignore a host's replica for good
    Forget { name: Name, host: Name },
}

#[derive(Subcommand)]
pub enum OwnerCommand {
    /// List a volume's users and groups, with their numbers, names and maps here
    List {
        name: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Have a volume's user or group stand for one of this host's
    Map {
        name: Name,
        /// The volume's name or number, and this host's; THEIRS= removes the map
        #[arg(value_name = "THEIRS=OURS")]
        assignment: Assignment,
        /// Map a group, not a user
        #[arg(long)]
        group: bool,
    },
}

#[derive(Subcommand)]
pub enum GraftCommand {
    /// Make a graft point
    Add {
        /// A new name in a mounted volume
        path: PathBuf,
        /// The volume to appear there
        #[arg(value_name = "[HOST:]NAME")]
        source: Source,
    },
    /// Remove a graft point, and nothing of its volume
    Remove { path: PathBuf },
    /// Show a graft point's volume and the replicas that it lists
    Show {
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Unmount every graft that is not in use
    Prune,
}

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Show each key's value at a path, and where it comes from
    Get {
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Set keys on a file, or on a directory for all below it
    Set {
        path: PathBuf,
        /// KEY=VALUE, KEY=inherit to unset, or a preset: available, durable or strict
        #[arg(required = true, value_name = "KEY=VALUE")]
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        settings: Vec<String>,
    },
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parses(line: &str) -> bool {
        Command::try_parse_from(["ficus"].into_iter().chain(line.split(' '))).is_ok()
    }

    #[test]
    fn alternatives_exclude_each_other() {
        let add = format!("peer add b {}", Key::of(b"b"));
        for good in [
            "volume attach a",
            "volume detach --all",
            "host key",
            "resolve a --auto",
            &format!("{add} --no-dial"),
        ] {
            assert!(parses(good), "{good}");
        }
        for bad in [
            "volume attach",
            "resolve a",
            "resolve a --auto --keep b",
            "volume detach a --all",
            &format!("{add} b --no-dial"),
        ] {
            assert!(!parses(bad), "{bad}");
        }
    }
}
