// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks the promises from outside, by what users wrote and removed and what they then see.
//! Every write leaves contents that no other has, so contents stand for versions.

use crate::cluster::{Cluster, Machine};
use crate::codec::decode;
use crate::layer::Node;
use crate::platform::DiskOps;
use crate::posix::Kind;
use crate::replication::ids::Dot;
use crate::replication::mark::Mark;
use crate::replication::record::MARK_XATTR;
use crate::user::Album;
use std::collections::{BTreeMap, BTreeSet};

/// Contents that many files have, of which the oracle can say nothing.
pub const COMMON: [&str; 2] = ["", "common"];

#[derive(Default)]
pub struct Oracle {
    /// Every state that a file has had at its writer, and that writer.
    authors: BTreeMap<String, usize>,
    /// What nobody has overwritten or removed.
    owed: BTreeSet<String>,
    /// What has not been synced, and where.
    volatile: BTreeMap<String, usize>,
    /// The inodes that users have written on each host, which a crash may leave in any state.
    written: BTreeSet<(usize, u64)>,
    /// Files written once and never renamed or linked: nothing can excuse their return.
    plain: BTreeSet<String>,
    removed: BTreeSet<String>,
    versions: BTreeMap<Dot, String>,
}

fn files(machine: &Machine) -> impl Iterator<Item = (String, Node, String)> + '_ {
    let regular =
        machine.user.walk().unwrap().into_iter().filter(|(_, _, kind)| *kind == Kind::Regular);
    regular.map(|(path, node, _)| (path, node.clone(), machine.user.contents(&node).unwrap()))
}

impl Oracle {
    /// A user changed a file from `before`, or made it, and it now holds `after`.
    pub fn wrote(
        &mut self,
        host: usize,
        node: &Node,
        before: Option<&str>,
        after: &str,
        named: bool,
    ) {
        self.written.insert((host, node.key().1));
        if before == Some(after) {
            return;
        }
        before.iter().for_each(|before| self.let_go(before));
        let fresh = !self.authors.contains_key(after) && !COMMON.contains(&after);
        self.authors.entry(after.into()).or_insert(host);
        if fresh && named {
            self.owed.insert(after.into());
            self.volatile.insert(after.into(), host);
            if before.is_none() {
                self.plain.insert(after.into());
            }
        }
    }

    fn let_go(&mut self, contents: &str) {
        self.owed.remove(contents);
        self.plain.remove(contents);
    }

    pub fn unlinked(&mut self, contents: &str) {
        self.owed.remove(contents);
        self.removed.insert(contents.into());
    }

    /// A concurrent rename or link rightly outlives a removal.
    pub fn renamed(&mut self, contents: &str) {
        self.plain.remove(contents);
    }

    pub fn synced(&mut self, host: usize) {
        self.volatile.retain(|_, writer| *writer != host);
    }

    fn held_elsewhere(cluster: &Cluster, host: usize) -> BTreeSet<String> {
        let others =
            (0..cluster.size()).filter(|&index| index != host).map(|index| cluster.machine(index));
        others.flat_map(|machine| files(&machine).map(|file| file.2).collect::<Vec<_>>()).collect()
    }

    /// The host has started after a power loss, which may undo or tear what was not synced.
    pub fn crashed(&mut self, cluster: &Cluster, host: usize) {
        let safe = Self::held_elsewhere(cluster, host);
        self.owed.retain(|contents| {
            self.volatile.get(contents) != Some(&host) || safe.contains(contents)
        });
        self.synced(host);
        self.plain.clear();
        self.adopt_torn_files(cluster, host, host);
    }

    /// `host` runs on a disk that was `origin`'s.
    pub fn adopt_torn_files(&mut self, cluster: &Cluster, host: usize, origin: usize) {
        self.plain.clear();
        for (_, node, contents) in files(&cluster.machine(host)) {
            if self.written.contains(&(origin, node.key().1)) {
                self.written.insert((host, node.key().1));
                self.authors.entry(contents).or_insert(host);
            }
        }
    }

    /// The host's disk is about to lose files: what only it holds is beyond saving.
    pub fn losing_disk(&mut self, cluster: &Cluster, host: usize) {
        let safe = Self::held_elsewhere(cluster, host);
        self.owed.retain(|contents| safe.contains(contents));
        self.plain.clear();
    }

    /// Removals may be undone by what follows.
    pub fn excuse_returns(&mut self) {
        self.plain.clear();
    }

    /// Whole versions, and history moves forward: every file is in a state that it had at its
    /// writer, and one version never names two contents.
    pub fn audit(&mut self, machine: &Machine, host: usize) {
        let disk = machine.device.beneath();
        for (path, node, contents) in files(machine) {
            assert!(
                contents.is_empty() || self.authors.contains_key(&contents),
                "h{host} shows /{path} as {contents:?}, which nobody wrote"
            );
            let Node::Stored(inode) = &node else { continue };
            let bytes = disk.xattr(inode, MARK_XATTR).unwrap_or_default();
            // Any other first byte says that the file is open, or that the mark is elsewhere.
            if let [0x01 | 0x21, mark @ ..] = &*bytes {
                let version = decode::<Mark>(mark).unwrap().version_dot();
                let known = self.versions.entry(version).or_insert_with(|| contents.clone());
                assert_eq!(
                    *known, contents,
                    "version {version:?} has other contents at /{path} on h{host}"
                );
            }
        }
    }

    /// No lost updates, and no file back from the dead.
    pub fn judge(&self, album: &Album) {
        let present: BTreeSet<&String> = album.values().map(|picture| &picture.contents).collect();
        for contents in &self.owed {
            assert!(
                present.contains(contents),
                "lost: {contents:?}, written on h{}",
                self.authors[contents]
            );
        }
        for contents in self.removed.intersection(&self.plain) {
            assert!(!present.contains(contents), "back after its removal: {contents:?}");
        }
    }
}
