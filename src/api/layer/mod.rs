// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The interface that every layer offers and consumes.
//!
//! [`Layer`] has names and attributes, and [`FileOps`] an open file's data. The other traits are
//! for the few layers that take part in replication, policies or caching; `Layer` leads to the
//! topmost layer that implements each. An operation that a layer does not handle passes to the
//! layer below it.
//!
//! A layer checks no permissions: the VFS has, against the attributes that the top layer shows.

/// Declares operations whose default is to pass to whatever the method `$below` returns.
macro_rules! pass_through {
    ($below:ident: $(
        $(#[$doc:meta])* fn $name:ident(&self $(, $arg:ident: $type:ty)*) -> $out:ty;
    )*) => {$(
        $(#[$doc])*
        fn $name(&self $(, $arg: $type)*) -> $out {
            self.$below().ok_or(Error::EOPNOTSUPP)?.$name($($arg),*)
        }
    )*};
}

mod coherence;
mod file;
mod node;
mod peer;
mod policies;
mod remote_users;

pub use coherence::{Coherence, FileEvent, Handles, Notice, Watcher};
pub use file::{
    BackingFile, Bypass, DataPath, Extent, File, FileOps, Observer, OpenRequest, Preview, Terms,
    Usage, WriteGuard,
};
pub use node::{Description, Expected, Key, Node, RemoteNode, VirtualNode, STRICT_INCARNATION};
pub use peer::{Peer, PendingReply};
pub use policies::Policies;
pub use remote_users::{LockOwner, RemoteUsers, UseClaim};

use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;
use crate::base::posix::{
    AttributeChange, Attributes, EntrySink, NewFile, RenameMode, Space, XattrMode,
};
use crate::model::graft::Target;
use crate::model::ids::{FileId, Label, ReplicaId, VolumeId};
use crate::model::roster::Roster;
use core::any::Any;

/// Which volume a layer shows.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    /// Its id.
    pub volume: VolumeId,
    /// Its name.
    pub name: Label,
    /// The replica at the bottom of the stack.
    pub replica: ReplicaId,
}

/// A file system layer. Any operation may sleep unless it says otherwise.
pub trait Layer: Send + Sync {
    /// Where unhandled operations go.
    fn below(&self) -> Option<&dyn Layer> {
        None
    }

    pass_through! { below:
        /// The volume shown. It needs no I/O.
        fn identity(&self) -> Result<Identity>;
        /// The volume's replicas, grants and writers.
        fn roster(&self) -> Result<Roster>;
        /// The size and free space of the storage.
        fn space(&self) -> Result<Space>;
        /// Makes all changes to names and attributes stable; with `data`, all contents too.
        fn sync(&self, data: bool) -> Result;

        /// The volume's root directory.
        fn root(&self) -> Result<Node>;
        /// The file that `name` stands for in `dir`, or `ENOENT`.
        fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node>;
        /// Lists `dir` from `position`, 0 at first, and returns the position to go on from. It
        /// gives no entry only at the end. `sink` must not call the layer.
        fn read_dir(&self, dir: &Node, position: u64, sink: EntrySink<'_>) -> Result<u64>;
        /// Makes a file of any kind.
        fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node>;
        /// Makes a regular file with no name, as if in `dir`. It can be given one by `link`.
        fn create_unnamed(&self, dir: &Node, new: &NewFile<'_>) -> Result<Node>;
        /// Makes a graft point with no entries.
        fn create_graft(&self, dir: &Node, name: &[u8], target: &Target) -> Result<Node>;
        /// Gives a file another name.
        fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result;
        /// Removes the name of an empty directory if `directory`, else of any other file.
        fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result;
        /// Moves a name. `expected` is for `from`, then for `to`.
        fn rename(&self, from: (&Node, &[u8]), to: (&Node, &[u8]), mode: RenameMode, expected: &[Expected; 2]) -> Result;
        /// The directory that holds a directory, and its name there.
        fn place(&self, dir: &Node) -> Result<(Node, Vec<u8>)>;
        /// The file with this id, or `ESTALE`.
        fn find(&self, id: FileId) -> Result<Node>;
        /// The virtual node with a key that came from outside, or `ESTALE`.
        fn find_virtual(&self, key: Key) -> Result<Node>;

        /// A file's attributes.
        fn attributes(&self, node: &Node) -> Result<Attributes>;
        /// The same for a file on another host, before its setuid bits, capabilities or device
        /// take effect. It fails unless they and the contents come from first-class replicas, and
        /// an open file then reads from no other.
        fn trusted_attributes(&self, node: &Node) -> Result<Attributes>;
        /// The id by which every replica knows this file, and what this one has of it.
        fn describe(&self, node: &Node) -> Result<Description>;
        /// Sets exactly the attributes given.
        fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result;
        /// A symbolic link's target.
        fn read_link(&self, node: &Node) -> Result<Vec<u8>>;
        /// The volume that a directory stands for, if it is a graft point.
        fn graft_target(&self, node: &Node) -> Result<Option<Target>>;
        /// An xattr's value, or `ENODATA`. ACLs are xattrs, in the form that `getxattr` gives.
        fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>>;
        /// The names of all xattrs, each followed by NUL.
        fn xattr_names(&self, node: &Node) -> Result<Vec<u8>>;
        /// Sets an xattr.
        fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result;
        /// Removes an xattr.
        fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result;
        /// Opens a regular file. A replica that lacks its contents gives `ENODATA`.
        fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File>;
    }

    /// Whether `lookup` may give `name` a meaning where the directory has no such entry. That can
    /// change with no change to the tree, so the answer to such a lookup is never cached.
    fn is_special_name(&self, name: &[u8]) -> bool {
        self.below().is_some_and(|below| below.is_special_name(name))
    }

    /// As `lookup`, but with no special names. It comes before one is created or renamed to, so
    /// that a real file can be called anything.
    fn lookup_entry(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        self.below().map_or_else(|| self.lookup(dir, name), |below| below.lookup_entry(dir, name))
    }

    /// The name under which this layer shows the entry that the replica stores as `stored`, or
    /// `ENOENT` if it hides that. It is called for a [`Notice`], so it must not wait for the
    /// replica.
    fn shown_name(&self, dir: &Node, stored: &[u8]) -> Result<Vec<u8>> {
        self.below().map_or_else(|| copy_of(stored), |below| below.shown_name(dir, stored))
    }

    /// Makes the next question about the node, or about its entry `name`, go to a replica.
    fn forget_cached(&self, node: &Node, name: Option<&[u8]>) {
        self.below().iter().for_each(|below| below.forget_cached(node, name));
    }

    /// Whether files' contents or sizes differ from those that the replica stores. The mount then
    /// takes nothing from the store by itself. The answer never changes.
    fn changes_data(&self) -> bool {
        self.below().is_some_and(Layer::changes_data)
    }

    /// Whether root has only the rights of nobody. It never sleeps.
    fn squashes_root(&self) -> bool {
        self.below().is_some_and(Layer::squashes_root)
    }

    /// The topmost [`Peer`] in the stack.
    fn peer(&self) -> &dyn Peer {
        self.below().map_or(&Unsupported, Layer::peer)
    }

    /// The topmost [`Policies`] in the stack.
    fn policies(&self) -> &dyn Policies {
        self.below().map_or(&Unsupported, Layer::policies)
    }

    /// The topmost [`Coherence`] in the stack. It never sleeps.
    fn coherence(&self) -> &dyn Coherence {
        self.below().map_or(&Unsupported, Layer::coherence)
    }

    /// Fails unless the stack ends in a local replica.
    fn handles(&self) -> Result<&dyn Handles> {
        self.below().ok_or(Error::EOPNOTSUPP)?.handles()
    }

    /// Present if the stack serves a local replica to remote users.
    fn remote_users(&self) -> Option<&dyn RemoteUsers> {
        self.below()?.remote_users()
    }

    /// The topmost [`Observer`] in the stack, if it has one.
    fn observer(&self) -> Option<&dyn Observer> {
        self.below()?.observer()
    }

    /// A layer with operations of its own returns itself, so that `topmost` finds it.
    fn as_any(&self) -> Option<&dyn Any> {
        None
    }
}

impl dyn Layer + '_ {
    /// This layer and those below it, from the top down.
    pub fn stack(&self) -> impl Iterator<Item = &dyn Layer> {
        core::iter::successors(Some(self as &dyn Layer), |layer| layer.below())
    }

    /// The topmost layer of the type `T` in the stack.
    pub fn topmost<T: Any>(&self) -> Option<&T> {
        self.stack().find_map(|layer| layer.as_any()?.downcast_ref())
    }
}

/// Stands in where no layer of a stack implements a trait.
struct Unsupported;

impl Peer for Unsupported {}
impl Policies for Unsupported {}
impl Coherence for Unsupported {}
