// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Graft points in a history.

use super::{trace, World};
use crate::base::posix::Kind;
use crate::model::graft::{Hint, Target};
use crate::model::ids::{HostId, HostKey, ReplicaId, VolumeId};
use crate::rng::Rng;
use crate::user::{join, ORPHANS};

impl World {
    pub(super) fn graft_points(&self, host: usize) -> Vec<String> {
        let user = self.cluster.user(host);
        let paths = if self.history.conditions.grafts { user.walk().unwrap() } else { Vec::new() };
        let points =
            paths.into_iter().filter(|(_, node, _)| user.0.graft_target(node).unwrap().is_some());
        points.map(|(path, ..)| path).collect()
    }

    /// The links in `path`, if it is a graft point.
    pub(super) fn entries(&self, host: usize, path: &str) -> Vec<String> {
        if !self.graft_points(host).iter().any(|point| point == path) {
            return Vec::new();
        }
        let user = self.cluster.user(host);
        let mut links = user.walk().unwrap();
        links.retain(|it| it.0.starts_with(&format!("{path}/")) && it.2 == Kind::Symlink);
        let target = |node| String::from_utf8_lossy(&user.0.read_link(node).unwrap()).into_owned();
        links.iter().map(|it| target(&it.1)).collect()
    }

    /// Makes a graft point for one of two volumes, or lists one more replica in one.
    pub(super) fn graft_step(&self, host: usize, rng: &mut Rng) {
        let (user, mut points) = (self.cluster.user(host), self.graft_points(host));
        let mut dirs = user.walk().unwrap();
        dirs.retain(|(path, _, kind)| {
            *kind == Kind::Directory && !points.contains(path) && !path.starts_with(ORPHANS)
        });
        points.retain(|path| !path.starts_with(ORPHANS));
        let Some(point) = rng.pick(&points).filter(|_| !rng.one_in(3)) else {
            let path = join(&rng.pick(&dirs).unwrap().0, ["a", "c"][rng.below(2)]);
            let target =
                Target { volume: VolumeId(1 + rng.below(2) as u64), ..self.cluster.target() };
            let outcome = user.graft(&path, &target);
            trace!(self, "h{host}: graft {} at /{path}: {outcome:?}", target.volume);
            return;
        };
        let volume = user.0.graft_target(&user.node(point).unwrap()).unwrap().unwrap().volume;
        let key = HostKey(std::array::from_fn(|_| rng.draw() as u8));
        let hint = Hint {
            replica: ReplicaId(rng.draw()),
            host: HostId { key, name: self.cluster.target().name },
        };
        let link = hint.link(volume).unwrap().to_string();
        let outcome = user
            .make(&join(point, &hint.name().unwrap().to_string()), Kind::Symlink, &link)
            .map(drop);
        trace!(self, "h{host}: list a replica in /{point}: {outcome:?}");
        if outcome.is_ok() {
            self.oracle.borrow_mut().hinted(host, &link);
            self.count("graft entries");
        }
    }
}
