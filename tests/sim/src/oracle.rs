// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks the promises from outside, by what users wrote and removed and what they then see.
//! Every write leaves contents that no other has, so contents stand for versions.

use crate::api::layer::Node;
use crate::base::error::Error;
use crate::base::platform::{Inode, InodeOps};
use crate::base::posix::Kind;
use crate::cluster::{Cluster, Machine};
use crate::model::ids::Dot;
use crate::physical;
use crate::sys::Fault;
use crate::user::{TreeState, ABSENT, GRAFT};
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
    volatile: BTreeSet<(String, usize)>,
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
    regular.filter_map(|(path, node, _)| match machine.user.contents(&node) {
        // A patch cannot be finished on a disk that has lost its power, or is full.
        Err(Error::EIO) if machine.device.lock().fault == Some(Fault::PowerFailsAfter(0)) => None,
        Err(Error::ENOSPC) if machine.device.lock().fault == Some(Fault::Full) => None,
        contents => Some((path, node, contents.unwrap())),
    })
}

/// Whether a failed merge has left two inodes with this one's id. Peers get neither until a repair.
fn awaits_repair(machine: &Machine, inode: &Inode) -> bool {
    let Some((_, mark)) = inode.mark() else { return false };
    let is_twin = |(_, node, _): &(String, Node, Kind)| {
        matches!(node, Node::Stored(other) if other.handle() != inode.handle()
            && other.mark().is_some_and(|it| it.1.id == mark.id))
    };
    physical::knows(&machine.replica, mark.id) == Err(Error::EAGAIN)
        && machine.user.walk().unwrap().iter().any(is_twin)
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
            self.volatile.insert((after.into(), host));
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
        self.volatile.retain(|(_, holder)| *holder != host);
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
            !self.volatile.contains(&(contents.clone(), host)) || safe.contains(contents)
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
        // A removed file that was written while it was open may come back as an orphan.
        for (number, contents) in cluster.machine(host).device.files_in(".ficus/limbo") {
            if self.written.contains(&(origin, number as _)) {
                self.written.insert((host, number as _));
                self.authors.entry(String::from_utf8_lossy(&contents).into()).or_insert(host);
            }
        }
    }

    /// Excuses the loss of what only this host holds, since its disk is about to lose files.
    pub fn losing_disk(&mut self, cluster: &Cluster, host: usize) {
        let safe = Self::held_elsewhere(cluster, host);
        self.owed.retain(|contents| safe.contains(contents));
        // What a peer has only just pulled from it may not be on that peer's device yet.
        let going: BTreeSet<String> = files(&cluster.machine(host)).map(|file| file.2).collect();
        for other in (0..cluster.size()).filter(|&other| other != host) {
            let machine = cluster.machine(other);
            let uncommitted = files(&machine).filter(|(_, node, contents)| {
                going.contains(contents)
                    && machine.device.lock().has_uncommitted(node.key().1 as usize)
            });
            self.volatile.extend(uncommitted.map(|file| (file.2, other)));
        }
        self.plain.clear();
    }

    /// Allows removed files to come back from now on.
    pub fn excuse_returns(&mut self) {
        self.plain.clear();
    }

    /// Whole versions, and history moves forward: every file is in a state that it had at its
    /// writer, and one version never names two contents.
    pub fn audit(&mut self, machine: &Machine, host: usize) {
        for (path, node, contents) in files(machine).filter(|file| !file.2.starts_with(ABSENT)) {
            assert!(
                contents.is_empty() || self.authors.contains_key(&contents),
                "h{host} shows /{path} as {contents:?}, which nobody wrote"
            );
            let Node::Stored(inode) = &node else { continue };
            // The highest flag says that the file is open.
            let settled = match inode.mark() {
                Some((0..0x80, mark)) => Some(mark.version_dot()),
                // Asking would give an unmarked file a mark.
                _ if machine.replica.is_selective()
                    && physical::version_of(&machine.replica, inode)
                        .is_ok_and(|it| it.is_some()) =>
                {
                    machine.user.0.describe(&node).ok().and_then(|it| it.settled_version())
                }
                _ => None,
            };
            if let Some(version) = settled.filter(|_| !awaits_repair(machine, inode)) {
                let known = self.versions.entry(version).or_insert_with(|| contents.clone());
                assert_eq!(
                    *known, contents,
                    "version {version:?} has other contents at /{path} on h{host}"
                );
            }
        }
    }

    /// What absent contents stand for, if some replica has been seen to hold their version.
    pub fn recall(&self, contents: &str) -> Option<String> {
        match contents.strip_prefix(ABSENT) {
            Some(version) => self.versions.get(&Dot::parse(version.as_bytes())?).cloned(),
            None => Some(contents.into()),
        }
    }

    pub fn is_owed(&self, contents: &str) -> bool {
        self.owed.contains(contents)
    }

    /// A user gave a graft point an entry, which starts with the id of its volume.
    pub fn hinted(&mut self, host: usize, entry: &str) {
        self.authors.insert(entry.into(), host);
        self.owed.insert(entry.into());
        self.volatile.insert((entry.into(), host));
    }

    /// A graft point holds its own volume's entries and nothing else, and they are nowhere else.
    fn check_grafts(tree_state: &TreeState) {
        for (path, file_state) in tree_state {
            let parent = path.rsplit_once('/').and_then(|(parent, _)| tree_state.get(parent));
            let listed = file_state.contents.split_once(':').map(|(volume, _)| volume);
            let grafted = parent.and_then(|it| it.xattrs.get(GRAFT)).map(String::as_str);
            assert_eq!(listed, grafted, "/{path} does not belong where it is");
        }
    }

    /// Checks that no update is lost, and that no removed file has come back.
    pub fn judge(&self, tree_state: &TreeState) {
        Self::check_grafts(tree_state);
        let present: BTreeSet<&String> =
            tree_state.values().map(|file_state| &file_state.contents).collect();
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
