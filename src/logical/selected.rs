// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The replica that users' operations go to.

use super::paxos::Coordinator;
use super::{Contents, Group, Neighbours};
use crate::api::layer::{Layer, Node};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Inode};
use crate::model::policy::{Key, Policy};
use crate::physical;
use core::ops::Deref;

/// The layer below a [`Logical`](super::Logical), with what it takes to fetch its absent contents
/// and to enforce its policies. Open files keep a clone.
#[derive(Clone)]
pub(super) struct Selected {
    pub(super) layer: Arc<dyn Layer>,
    /// Present if it is local.
    pub(super) group: Option<Arc<Group>>,
    pub(super) neighbours: Option<Arc<Neighbours>>,
    pub(super) coordinator: Option<Arc<Coordinator>>,
}

impl Deref for Selected {
    type Target = dyn Layer;

    fn deref(&self) -> &Self::Target {
        &*self.layer
    }
}

pub(super) fn inode(node: &Node) -> Result<&Inode> {
    match node {
        Node::Stored(inode) => Ok(inode),
        _ => Err(Error::EXDEV),
    }
}

impl Selected {
    /// Layers that were stacked by hand have none, so they fail where a policy needs one.
    pub(super) fn coordinator(&self) -> Result<&Coordinator> {
        self.coordinator.as_deref().ok_or(Error::EREMOTE)
    }

    #[inline]
    pub(super) fn setting(&self, node: &Node, key: Key) -> Result<u64> {
        match (node, &self.group) {
            (Node::Stored(inode), Some(group)) => physical::setting(&group.replica, inode, key),
            _ => Ok(Policy::default().get(key)),
        }
    }

    /// The coordinator, if the node is strict.
    pub(super) fn coordinator_for(&self, node: &Node) -> Result<Option<&Coordinator>> {
        match (node, self.coordinator.as_deref()) {
            (Node::Stored(inode), Some(coordinator))
                if physical::is_strict(coordinator.replica(), inode)? =>
            {
                Ok(Some(coordinator))
            }
            _ => Ok(None),
        }
    }

    pub(super) fn secure(&self, node: &Node) -> Result {
        match self.setting(node, Key::WriteSafety)? {
            ..=1 => self.layer.policies().secure(node),
            copies => {
                let size = self.layer.attributes(node)?.size;
                self.coordinator()?.safety.secure(inode(node)?, size, copies as usize - 1)
            }
        }
    }

    pub(super) fn contents(&self) -> Option<Contents<'_>> {
        Some(Contents { group: self.group.as_ref()?, neighbours: self.neighbours.as_ref()? })
    }

    /// Brings a file's absent contents.
    pub(super) fn fetch(&self, inode: &Inode) -> Result {
        self.contents().ok_or(Error::ENODATA)?.fill(inode)
    }

    /// Runs an operation that needs a file's contents, bringing them first if they are absent.
    pub(super) fn with_contents<T>(
        &self,
        node: &Node,
        operation: impl Fn() -> Result<T>,
    ) -> Result<T> {
        // It can be evicted again in between.
        for _ in 0..4 {
            match (operation(), node, self.contents()) {
                (Err(Error::ENODATA), Node::Stored(inode), Some(contents)) => {
                    contents.fill(inode)?
                }
                (outcome, ..) => return outcome,
            }
        }
        operation()
    }
}
