// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The end of a history: the faults stop, the replicas come to rest, and the outcome is judged.

use super::{trace, World};
use crate::base::posix::Kind;
use crate::physical;
use crate::rng::Rng;
use crate::user::{GRAFT, ORPHANS};

impl World {
    pub(super) fn heal(&self) {
        trace!(self, "healing");
        self.handles.borrow_mut().clear();
        self.end_faults();
        let mut written = self.cluster.user(self.history.author()).tree_state().unwrap();
        written.values_mut().for_each(|it| it.contents = self.recall(&it.contents));
        self.store_everything_everywhere();
        // Any tree of links, and some more, in any order.
        let mut rng = Rng(!self.history.seed);
        let mut links = Vec::new();
        for index in (1..self.cluster.size()).flat_map(|index| [index, index]) {
            let link = (rng.below(index), index);
            if links.iter().all(|known: &(usize, usize)| known.1 != index) || rng.one_in(3) {
                links.insert(rng.below(links.len() + 1), link);
            }
        }
        self.link_guests(&mut links);
        let stalled = self.cluster.settle_over(&links);
        self.check_guests_take_no_slot();
        (0..self.cluster.size()).for_each(|host| self.show(host));
        assert_eq!(stalled, 0, "files are stalled for good");
        let tree_state = self.cluster.common_tree();
        for host in 0..self.cluster.size() {
            let machine = self.cluster.machine(host);
            self.oracle.borrow_mut().audit(&machine, host);
            let summary = machine.replica.summary().unwrap();
            assert_eq!(
                (summary.removed, summary.unpublished, summary.retained),
                (0, 0, 0),
                "h{host} keeps tombstones, unpublished files or removed contents"
            );
            if machine.replica.history.totals().0 > 0 {
                self.count("replicas that kept versions");
                for (path, file) in tree_state.iter().filter(|(_, it)| it.kind == Kind::Regular) {
                    let names =
                        tree_state.values().filter(|it| it.first_link == file.first_link).count();
                    let found = machine.user.0.attributes(&machine.user.node(path).unwrap());
                    assert_eq!(
                        found.unwrap().links as usize,
                        names,
                        "/{path} is an old version too"
                    );
                }
            }
            assert_eq!(physical::unadopted(&machine.replica), Ok(0), "h{host} has unadopted work");
            if machine.replica.stats.snapshots.get() > 0 {
                self.count("replicas that took snapshots");
            }
            if machine.replica.stats.files_patched.get() > 0 {
                self.count("replicas that patched in place");
            }
            if machine.replica.stats.reclaimed.get() > 0 {
                self.count("replicas that reclaimed");
            }
        }
        if self.history.conditions.ignoring {
            self.oracle.borrow_mut().excuse_returns();
        }
        self.oracle.borrow().judge(&tree_state);
        if tree_state
            .iter()
            .any(|(path, it)| path.starts_with(ORPHANS) && it.xattrs.contains_key(GRAFT))
        {
            self.count("orphaned graft points");
        }
        // What is removed or replaced while it is ignored stays on the other hosts.
        if self.history.conditions.one_writer && !self.history.conditions.ignoring {
            // A relay may have shown the writer an orphan for a while, which must be gone by now.
            for path in
                tree_state.keys().chain(written.keys().filter(|path| !path.starts_with(ORPHANS)))
            {
                assert_eq!(
                    tree_state.get(path),
                    written.get(path),
                    "/{path} is not as its only writer left it"
                );
            }
            assert_eq!(self.cluster.machine(0).conflicts(), [""; 0], "one writer has conflicts");
        }
        for row in self.cluster.machine(0).conflicts() {
            self.count(match row.split(' ').next() {
                Some("update") => "update conflicts",
                Some("name") => "name conflicts",
                Some("orphan") => "orphans",
                _ => "move conflicts",
            });
        }
    }
}
