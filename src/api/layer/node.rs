// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Nodes, which stand for files, and what a replica says about one.

use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Inode, InodeOps};
use crate::base::posix::{Attributes, Kind};
use crate::model::ids::{Dot, FileId, ReplicaId, WriterId};
use core::any::Any;

/// A file of any kind. Only the layer that made a node looks inside it; the others pass it down
/// as it came up.
#[derive(Clone)]
pub enum Node {
    /// An inode of a local replica. An incoming version is another inode, and so another node.
    Stored(Inode),
    /// A file on another host.
    Remote(RemoteNode),
    /// A file that is in no directory of the volume, and that some layer shows by itself.
    Virtual(Arc<dyn VirtualNode>),
}

/// The layer that makes such a node must answer every operation on it. Those below refuse it.
pub trait VirtualNode: Send + Sync {
    /// It must differ from the key of every other node in the stack.
    fn key(&self) -> Key;
    /// Whether [`Layer::find_virtual`](super::Layer::find_virtual) finds it by that key, so that
    /// it can have a file handle.
    fn is_findable(&self) -> bool;
    /// For [`Node::downcast`].
    fn as_any(&self) -> &dyn Any;
}

/// Tells files, or nodes, apart.
pub type Key = (u64, u64);

/// A file as other hosts know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RemoteNode {
    pub id: FileId,
    /// Tells apart the inodes that have held a regular file, on any replica. Zero stands for any.
    pub incarnation: u64,
}

/// The incarnation of every strict file, which is the same file whatever inode holds it.
pub const STRICT_INCARNATION: u64 = 1;

impl RemoteNode {
    pub fn any(id: FileId) -> RemoteNode {
        RemoteNode { id, incarnation: 0 }
    }

    /// The same on every replica.
    pub fn number(&self) -> u64 {
        self.id.0.writer.0.wrapping_add(self.id.0.counter)
    }
}

impl Node {
    /// Its [`RemoteNode::incarnation`], if it is of `replica`.
    pub fn incarnation(&self, replica: ReplicaId) -> u64 {
        let (generation, number) = self.key();
        match self {
            Node::Stored(inode) if inode.kind() == Kind::Regular => {
                (((generation << 32) | number) ^ replica.0).max(STRICT_INCARNATION + 1)
            }
            _ => 0,
        }
    }

    /// Fails unless it is a file on another host.
    pub fn remote(&self) -> Result<RemoteNode> {
        match self {
            Node::Remote(node) => Ok(*node),
            _ => Err(Error::EXDEV),
        }
    }

    /// Equal for two nodes of one layer exactly when they are the same node.
    pub fn key(&self) -> Key {
        match self {
            Node::Stored(inode) => {
                let handle = inode.handle();
                (handle.generation.into(), handle.number.into())
            }
            Node::Remote(RemoteNode { id, incarnation }) => {
                (id.0.writer.0 ^ incarnation, id.0.counter)
            }
            Node::Virtual(node) => node.key(),
        }
    }

    /// The virtual node that it is, if that has the type `T`.
    pub fn downcast<T: Any>(&self) -> Option<&T> {
        match self {
            Node::Virtual(node) => node.as_any().downcast_ref(),
            _ => None,
        }
    }
}

/// The file that a caller found under a name, and checked its rights against. A removal or rename
/// fails with `ESTALE` if another is there by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Anything,
    Nothing,
    /// By its [`Handles::handle`](super::Handles::handle), which means nothing to another host.
    Handle(Key),
    Id(FileId),
}

/// What one replica has of a file.
#[derive(Clone, Copy, Debug)]
pub struct Description {
    pub node: RemoteNode,
    pub attributes: Attributes,
    /// The last version published or received.
    pub version: Dot,
    /// The contents have not been written since.
    pub settled: bool,
    pub absent: bool,
    /// The replica's writer. After a crash it has another.
    pub epoch: WriterId,
    pub has_xattrs: bool,
    pub is_graft: bool,
    pub strict: bool,
}

impl Description {
    pub fn settled_version(&self) -> Option<Dot> {
        self.settled.then_some(self.version)
    }
}
