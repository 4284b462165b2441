// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What users wrote, saw and destroyed. Every write leaves contents that no other has.
//!
//! Facts are only ever added, so it does not matter in which order racing threads report them.

use ficus_sim::user::TreeState;
use std::collections::{BTreeMap, BTreeSet};

/// One host from a start to a power loss.
pub type BootId = usize;
/// With the inode's number.
pub type InodeId = (BootId, u32);

#[derive(Default)]
pub struct Ledger {
    /// Every state that a file has had at its writer.
    states: BTreeSet<String>,
    /// What a writer left in a file that still had a name.
    saved: BTreeMap<String, BootId>,
    /// What somebody overwrote or removed.
    destroyed: BTreeSet<String>,
    /// What users took a link from.
    unlinked_contents: BTreeSet<String>,
    unlinked_inodes: BTreeSet<InodeId>,
    /// What each file held before the first write after which it had no name.
    nameless: BTreeMap<InodeId, String>,
    synced: BTreeSet<String>,
    seen: BTreeMap<String, BTreeMap<BootId, String>>,
    crashed: BTreeSet<BootId>,
}

impl Ledger {
    pub fn allow(&mut self, contents: &str) {
        self.states.insert(contents.into());
    }

    pub fn saved(&mut self, boot: BootId, contents: &str) {
        self.saved.insert(contents.into(), boot);
    }

    pub fn destroyed(&mut self, contents: &str) {
        self.destroyed.insert(contents.into());
    }

    pub fn unlinked(&mut self, inode: InodeId, contents: &str) {
        self.destroyed(contents);
        self.unlinked_contents.insert(contents.into());
        self.unlinked_inodes.insert(inode);
    }

    pub fn wrote_nameless(&mut self, inode: InodeId, before: &str) {
        self.nameless.entry(inode).or_insert_with(|| before.into());
    }

    pub fn saw(&mut self, boot: BootId, path: &str, contents: &str) {
        self.seen.entry(contents.into()).or_default().insert(boot, path.into());
    }

    pub fn saved_on(&self, boot: BootId) -> Vec<String> {
        self.saved.iter().filter(|(_, &by)| by == boot).map(|(it, _)| it.clone()).collect()
    }

    pub fn synced(&mut self, contents: Vec<String>) {
        self.synced.extend(contents);
    }

    pub fn crashed(&mut self, boot: BootId) {
        self.crashed.insert(boot);
    }

    /// A power loss may take what was neither synced nor seen anywhere else.
    fn is_owed(&self, contents: &str, writer: BootId) -> bool {
        let travelled = self.seen.get(contents).is_some_and(|it| it.keys().any(|&by| by != writer));
        let is_safe =
            travelled || self.synced.contains(contents) || !self.crashed.contains(&writer);
        is_safe && !self.destroyed.contains(contents)
    }

    /// Whole versions, and no lost updates. Returns how many updates had to be in `tree_state`.
    pub fn judge(&self, tree_state: &TreeState) -> usize {
        for (contents, places) in &self.seen {
            let is_whole = contents.is_empty() || self.states.contains(contents);
            assert!(is_whole, "nobody wrote {contents:?}, which was seen at {places:?}");
        }
        for (inode, before) in self.nameless.iter().filter(|(_, it)| !it.is_empty()) {
            let was_removed =
                self.unlinked_inodes.contains(inode) || self.unlinked_contents.contains(before);
            assert!(was_removed, "lost: the write over {before:?}, a file that nobody removed");
        }
        let present: BTreeSet<&String> = tree_state.values().map(|it| &it.contents).collect();
        let owed = self.saved.iter().filter(|(contents, &writer)| self.is_owed(contents, writer));
        owed.inspect(|(contents, _)| assert!(present.contains(contents), "lost: {contents:?}"))
            .count()
    }
}
