// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The one interface that every layer offers and consumes.
//!
//! A layer checks no permissions: the VFS has, against the attributes that the top layer shows.
//! An operation that a layer does not handle passes to the layer below it.

use crate::error::{Error, Result};
use crate::physical::{Replica, StoredFile};
use crate::platform::{Arc, Inode, InodeOps, Origin, Vec};
use crate::posix::{AttributeChange, Attributes, EntrySink, NewFile, RenameMode, Space, XattrMode};
use crate::replication::exchange::{
    Changes, ChangesRequest, Notification, PieceSink, Progress, Want,
};
use crate::replication::ids::{FileId, Label, ReplicaId, VolumeId};
use crate::replication::roster::Roster;

/// A file, as the layer at the bottom of a stack knows it.
#[derive(Clone)]
pub enum Node {
    /// An inode of a local replica. An incoming version is another inode, and so another node.
    Stored(Inode),
    /// A file on another host.
    Remote(FileId),
}

impl Node {
    /// Equal for two nodes of one layer exactly when they are the same file.
    pub fn key(&self) -> (u64, u64) {
        match self {
            Node::Stored(inode) => {
                let handle = inode.handle();
                (handle.generation.into(), handle.number.into())
            }
            Node::Remote(id) => (id.0.writer.0, id.0.counter),
        }
    }
}

/// An open regular file.
pub enum File {
    /// One whose data can be reached directly, without passing through the layers.
    Stored(StoredFile),
    /// A file on another host.
    Remote(FileId),
}

/// How to open a file.
#[derive(Clone, Copy, Default)]
pub struct OpenRequest<'a> {
    /// For writing too.
    pub writable: bool,
    /// The caller knows that the file's name is gone. Otherwise, opening for writing a file that a
    /// peer has removed or replaced fails with `ESTALE`, and the name must be looked up again.
    pub unlinked: bool,
    /// The open file of a mount that this one will back.
    pub origin: Option<&'a Origin>,
}

/// A mount, which caches nodes.
pub trait Watcher: Send + Sync {
    /// The node with this key has no name left; holding it only keeps its space from being freed.
    fn unlinked(&self, key: (u64, u64));
}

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

/// Declares operations whose default is to pass to the layer below.
macro_rules! pass_through {
    ($($(#[$doc:meta])* fn $name:ident(&self $(, $arg:ident: $type:ty)* $(,)?) -> $out:ty;)*) => {$(
        $(#[$doc])*
        fn $name(&self $(, $arg: $type)*) -> $out {
            self.below().ok_or(Error::EOPNOTSUPP)?.$name($($arg),*)
        }
    )*};
}

/// A file system layer. Any operation may sleep unless it says otherwise.
pub trait Layer: Send + Sync {
    /// Where unhandled operations go.
    fn below(&self) -> Option<&dyn Layer> {
        None
    }

    /// The local replica at the bottom of the stack, if that is what is there.
    fn replica(&self) -> Option<&Arc<Replica>> {
        self.below()?.replica()
    }

    /// Names and attributes learnt after reading this value hold for as long as it stays the
    /// same, apart from the changes made through the same mount. It never sleeps.
    fn generation(&self) -> u64 {
        self.below().map_or(0, Layer::generation)
    }

    /// Whether asking is worth a try. It never waits for the network.
    fn is_reachable(&self) -> bool {
        self.below().is_none_or(Layer::is_reachable)
    }

    /// Says that a mount counted by [`Layer::add_mount`] is going. Its watcher is not called again.
    fn remove_mount(&self, watcher: &dyn Watcher) {
        if let Some(below) = self.below() {
            below.remove_mount(watcher);
        }
    }

    pass_through! {
        /// Counts a mount that shows this layer and caches what it sees.
        fn add_mount(&self, watcher: Arc<dyn Watcher>) -> Result;
        /// The volume shown. It needs no I/O.
        fn identity(&self) -> Result<Identity>;

        /// The volume's root directory.
        fn root(&self) -> Result<Node>;
        /// The entry `name` of `dir`, or `ENOENT`.
        fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node>;
        /// Lists `dir` from `position`, 0 at first, and returns the position to go on from. It
        /// gives no entry only at the end. `sink` must not call the layer.
        fn read_dir(&self, dir: &Node, position: u64, sink: EntrySink<'_>) -> Result<u64>;
        /// Makes a file of any kind.
        fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node>;
        /// Gives a file another name.
        fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result;
        /// Removes the name of an empty directory if `directory`, else of any other file.
        fn remove(&self, dir: &Node, name: &[u8], directory: bool) -> Result;
        /// Moves a name.
        fn rename(&self, from: (&Node, &[u8]), to: (&Node, &[u8]), mode: RenameMode) -> Result;
        /// A file's attributes.
        fn attributes(&self, node: &Node) -> Result<Attributes>;
        /// Sets exactly the attributes given.
        fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result;
        /// A symbolic link's target.
        fn read_link(&self, node: &Node) -> Result<Vec<u8>>;
        /// An xattr's value, or `ENODATA`. ACLs are xattrs, in the form that `getxattr` gives.
        fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>>;
        /// The names of all xattrs, each followed by NUL.
        fn xattr_names(&self, node: &Node) -> Result<Vec<u8>>;
        /// Sets an xattr.
        fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result;
        /// Removes an xattr.
        fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result;
        /// Opens a regular file.
        fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File>;
        /// Fills `buffer`, or as much as there is before the end of the file.
        fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize>;
        /// Writes all of `data`.
        fn write(&self, file: &File, offset: u64, data: &[u8]) -> Result;
        /// Does what `fallocate` does with these arguments.
        fn allocate(&self, file: &File, mode: u32, offset: u64, length: u64) -> Result;
        /// Makes an open file stable, and its name with it.
        fn sync_file(&self, file: &File, data_only: bool) -> Result;
        /// Makes all changes to names and attributes stable; with `data`, all contents too.
        fn sync(&self, data: bool) -> Result;
        /// The size and free space of the storage.
        fn space(&self) -> Result<Space>;

        /// The id by which every replica knows this file.
        fn file_id(&self, node: &Node) -> Result<FileId>;
        /// The file with this id, or `ESTALE`.
        fn find(&self, id: FileId) -> Result<Node>;
        /// The volume's replicas, grants and writers.
        fn roster(&self) -> Result<Roster>;
        /// The next stretch of the change log, all of it on stable storage.
        fn changes(&self, request: &ChangesRequest) -> Result<Changes>;
        /// Reads versions' contents, in order, until about `budget` bytes have been given.
        fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result;
        /// Tells of new versions at another replica. Delivery is not assured.
        fn notify(&self, notification: &Notification) -> Result;
        /// Publishes what is pending, and says how far this replica has followed `asker`.
        fn progress(&self, asker: ReplicaId) -> Result<Progress>;
    }
}
