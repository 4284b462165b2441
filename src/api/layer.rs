// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The one interface that every layer offers and consumes.
//!
//! A layer checks no permissions: the VFS has, against the attributes that the top layer shows.
//! An operation that a layer does not handle passes to the layer below it.

use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Box, Inode, InodeOps, Origin, Vec};
use crate::base::posix::{
    AttributeChange, Attributes, EntrySink, Kind, NewFile, RenameMode, Space, XattrMode,
};
use crate::base::text::Refusal;
use crate::logical::{
    Contents, FileUse, NamedCopies, NamedCopy, ReadThroughFile, Sharing, StrictFile,
};
use crate::model::exchange::{
    Changes, ChangesRequest, Digest, Handover, NewVersion, Notification, PieceSink, Progress,
    Question, SumsRequest, Want,
};
use crate::model::graft::Target;
use crate::model::ids::{Dot, FileId, HostKey, Label, ReplicaId, VolumeId, WriterId};
use crate::model::locks::{Lock, LockAction};
use crate::model::policy::Policy;
use crate::model::policy_request::{Answer, PolicyRequest};
use crate::model::ranges::Ranges;
use crate::model::roster::{Member, Roster};
use crate::physical::{Replica, StoredFile};
use crate::transport::{Early, Opened, Preview};

/// A file, as the layer at the bottom of a stack knows it.
#[derive(Clone)]
pub enum Node {
    /// An inode of a local replica. An incoming version is another inode, and so another node.
    Stored(Inode),
    /// A file on another host.
    Remote(RemoteNode),
    /// One replica's copy of a file, asked for by name.
    NamedCopy(Arc<NamedCopy>),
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

/// That of every strict file, which is the same file whatever inode holds it.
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
            Node::NamedCopy(named_copy) => named_copy.key(),
        }
    }
}

/// The file that a caller found under a name, and checked its rights against. A removal or rename
/// fails with `ESTALE` if another is there by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Anything,
    Nothing,
    /// By its [`Layer::handle`], which means nothing to another host.
    Handle(Key),
    Id(FileId),
}

/// An open regular file.
pub enum File {
    /// One whose data can be reached directly, without passing through the layers.
    Stored(StoredFile),
    /// One that is open on another host.
    Remote(Box<Opened>),
    /// One that moves to another replica when its own stops answering.
    Roaming(FileUse),
    /// One of a local replica whose absent contents are read from others.
    ReadThrough(Box<ReadThroughFile>),
    /// A strict one of a local replica.
    Strict(Box<StrictFile>),
}

impl File {
    /// For one that was opened eagerly, all its contents and the attributes that go with them, if
    /// they came. They can be had only once.
    pub fn take_preview(&mut self) -> Option<Box<Preview>> {
        match self {
            File::Stored(_) | File::Strict(_) | File::ReadThrough(_) => None,
            File::Remote(opened) => opened.preview.take(),
            File::Roaming(file) => file.preview.take(),
        }
    }

    /// Whether every read and write must pass through the layers, and none may be cached.
    pub fn is_strict(&self) -> bool {
        match self {
            File::Stored(_) | File::ReadThrough(_) => false,
            File::Remote(opened) => opened.description.strict,
            File::Roaming(file) => file.strict,
            File::Strict(_) => true,
        }
    }

    /// Whether it has moved to, or was opened on, a replica that is not known to be first-class.
    pub fn is_tainted(&self) -> bool {
        matches!(self, File::Roaming(file) if file.is_tainted())
    }

    /// For a file on another host, the version that it had when opened, unless it was being written.
    pub fn version(&self) -> Option<Dot> {
        match self {
            File::Stored(_) | File::Strict(_) | File::ReadThrough(_) => None,
            File::Remote(opened) => opened.description.settled_version(),
            File::Roaming(file) => file.version,
        }
    }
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

/// How to open a file.
#[derive(Clone, Copy, Default)]
pub struct OpenRequest<'a> {
    /// For writing too.
    pub writable: bool,
    /// The caller is about to empty it, so absent contents are not needed.
    pub truncating: bool,
    /// The caller knows that the file's name is gone. Otherwise, opening for writing a file that a
    /// peer has removed or replaced fails with `ESTALE`, and the name must be looked up again.
    pub unlinked: bool,
    /// The caller has none of the contents, and would take those of a small file at once.
    pub eager: bool,
    /// The caller can use only a stored file, so absent contents must be brought.
    pub stored: bool,
    /// It is to map a strict file, and must not wait for a change that is being written.
    pub mapping: bool,
    /// It is to run as a program, so nobody may write it meanwhile.
    pub executing: bool,
    /// The caller would rather have `EAGAIN` than wait for a lease at a server to be given up.
    pub nonblocking: bool,
    /// The open file of a mount that this one will back.
    pub origin: Option<&'a Origin>,
}

/// What a file is open for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Usage {
    Reading,
    Writing,
    Running,
}

impl OpenRequest<'_> {
    pub fn usage(&self) -> Usage {
        match self.writable {
            true => Usage::Writing,
            false if self.executing => Usage::Running,
            false => Usage::Reading,
        }
    }
}

/// What has happened to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Happening {
    /// It has gained the entry.
    Created,
    /// It has lost the entry.
    Removed,
    /// It has left the entry. The next notice says where it has gone.
    MovedFrom,
    MovedTo,
    /// Its attributes have changed.
    Altered,
    /// It has been written, and may be again.
    Written,
    /// Its writer has finished.
    Closed,
    /// It has other contents, whole.
    Replaced,
}

/// A change that was not made through the mount that is told of it.
pub struct Notice {
    pub happening: Happening,
    pub node: Node,
    /// The directory and the name; the root has none.
    pub entry: Option<(Node, Vec<u8>)>,
}

/// A mount, which caches nodes. It may call the layer.
pub trait Watcher: Send + Sync {
    fn changed(&self, notice: &Notice);

    /// The file with this [`Layer::handle`] has no name left; holding it only keeps its space from
    /// being freed.
    fn unlinked(&self, handle: Key);
    /// The file with this handle has changed its size through another mount.
    fn resized(&self, _handle: Key) {}
    /// Whether any version of the file with this handle is open.
    fn has_open(&self, handle: Key) -> bool;
    /// Says whether a remote user may so use the file. Fails with `ETXTBSY` where one would write what
    /// the other runs, and with `EINPROGRESS` until a lease has been given up, which this asks for.
    fn admit(&self, handle: Key, usage: Usage) -> Result;
    /// A lock of one of its users that keeps a remote user from having `wanted`.
    fn lock_in_way(&self, handle: Key, wanted: &Lock) -> Option<Lock>;
}

/// What is done to a [`File::Stored`] without a call to any layer.
#[derive(Clone, Copy)]
pub enum Bypass {
    Read,
    Write,
    Allocate,
}

/// A layer that wants to hear of that afterwards. It tells the next observer below it.
pub trait Observer {
    /// `outcome` has the bytes that were moved.
    fn bypassed(&self, what: Bypass, outcome: Result<usize>, nanoseconds: u64);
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

    /// The means to pin and evict, if a logical layer is over a local replica.
    fn contents(&self) -> Option<Contents<'_>> {
        self.below()?.contents()
    }

    /// The means to ask each replica about a file, if the stack has them.
    fn named_copies(&self) -> Option<&NamedCopies> {
        self.below()?.named_copies()
    }

    /// What remote users hold of the local replica's files, if it serves them.
    fn sharing(&self) -> Option<&Arc<Sharing>> {
        self.below()?.sharing()
    }

    /// Fails with `EIO` while a lock at a server is lost, and its owner has not let go. It is for
    /// reads and writes that a cache would answer.
    fn check_fence(&self) -> Result {
        self.below().map_or(Ok(()), Layer::check_fence)
    }

    /// How often that has begun or ended. Writes that were cached before a change must not be sent.
    fn fence_changes(&self) -> u64 {
        self.below().map_or(0, Layer::fence_changes)
    }

    /// The topmost observer in the stack, if it has one.
    fn observer(&self) -> Option<&dyn Observer> {
        self.below()?.observer()
    }

    /// Whether root has only the rights of nobody. It never sleeps.
    fn squashes_root(&self) -> bool {
        self.below().is_some_and(Layer::squashes_root)
    }

    /// Makes the next question about the node, or about its entry `name`, go to a replica.
    fn forget_cached(&self, node: &Node, name: Option<&[u8]>) {
        if let Some(below) = self.below() {
            below.forget_cached(node, name);
        }
    }

    /// Names and attributes learnt after reading this value hold for as long as it stays the
    /// same, apart from the changes made through the same mount. It never sleeps. Over a local
    /// replica it must be that replica's.
    fn generation(&self) -> u64 {
        self.below().map_or(0, Layer::generation)
    }

    /// Whether the node has single-copy semantics. Nothing about it, or its entries, may be taken
    /// from a cache then. The answer holds for a generation.
    fn is_strict(&self, node: &Node) -> Result<bool> {
        self.below().map_or(Ok(false), |below| below.is_strict(node))
    }

    /// Brings a strict node's attributes and xattrs up to date. Other operations see to that themselves.
    fn confirm(&self, node: &Node) -> Result {
        self.below().map_or(Ok(()), |below| below.confirm(node))
    }

    /// Fails unless a stored file's policy lets it be written now. It is for writes that go round
    /// the layers.
    fn admit_write(&self, file: &File) -> Result {
        self.below().map_or(Ok(()), |below| below.admit_write(file))
    }

    /// Waits until as many replicas as its policy asks have a file, or a directory's entries, on
    /// stable storage. It follows a sync.
    fn secure(&self, node: &Node) -> Result {
        self.below().map_or(Ok(()), |below| below.secure(node))
    }

    /// Does what the policy asks when a descriptor for the node's file is closed.
    fn close(&self, node: &Node, file: &File) -> Result {
        self.below().map_or(Ok(()), |below| below.close(node, file))
    }

    /// Whether asking is worth a try. It never waits for the network.
    fn is_reachable(&self) -> bool {
        self.below().is_none_or(Layer::is_reachable)
    }

    /// Whether a question would be answered soon. It waits a second at most.
    fn is_prompt(&self) -> bool {
        self.below().is_none_or(Layer::is_prompt)
    }

    /// Sends a request now, whose reply is wanted later. With `None` it must be made as usual. This
    /// does not pass through, since the reply would go round the layer.
    fn ask_early(&self, _question: Question<'_>) -> Option<Early> {
        None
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
            /// Makes a regular file with no name, as if in `dir`. It can be given one by `link`.
            fn create_unnamed(&self, dir: &Node, new: &NewFile<'_>) -> Result<Node>;
            /// Gives a file another name.
            fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result;
            /// Removes the name of an empty directory if `directory`, else of any other file.
            fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result;
            /// Moves a name. `expected` is for `from`, then for `to`.
            fn rename(&self, from: (&Node, &[u8]), to: (&Node, &[u8]), mode: RenameMode, expected: &[Expected; 2]) -> Result;
            /// A file's attributes.
            fn attributes(&self, node: &Node) -> Result<Attributes>;
            /// The same for a file on another host, before its setuid bits, capabilities or device
            /// take effect. It fails unless they and the contents come from first-class replicas, and
            /// an open file then reads from no other.
            fn trusted_attributes(&self, node: &Node) -> Result<Attributes>;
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
            /// A file's own policy, and the one that it inherits.
            fn policy(&self, node: &Node) -> Result<Box<[Policy; 2]>>;
            /// Changes the settings that `text` names in a file's own policy.
            fn set_policy(&self, node: &Node, text: &[u8]) -> Result<(), Refusal>;
            /// Opens a regular file. A replica that lacks its contents gives `ENODATA`.
            fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File>;
            /// Fills `buffer`, or as much as there is before the end of the file.
            fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize>;
            /// Writes all of `data`.
            fn write(&self, file: &File, offset: u64, data: &[u8]) -> Result;
            /// Writes at the end of a file, in one step, and returns where that is then.
            fn append(&self, file: &File, data: &[u8]) -> Result<u64>;
            /// Acts on a lock of a strict file, for all hosts. Returns one that is in the way.
            fn lock(&self, file: &File, lock: &Lock, action: LockAction) -> Result<Option<Lock>>;
            /// The same for anything strict, or for anything remote at its server.
            fn lock_node(&self, node: &Node, lock: &Lock, action: LockAction) -> Result<Option<Lock>>;
            /// Does what `fallocate` does with these arguments.
            fn allocate(&self, file: &File, mode: u32, offset: u64, length: u64) -> Result;
            /// Makes an open file stable, and its name with it.
            fn sync_file(&self, file: &File, data_only: bool) -> Result;
            /// Makes all changes to names and attributes stable; with `data`, all contents too.
            fn sync(&self, data: bool) -> Result;
            /// The size and free space of the storage.
            fn space(&self) -> Result<Space>;

            /// The volume that a directory stands for, if it is a graft point.
            fn graft_target(&self, node: &Node) -> Result<Option<Target>>;
            /// Makes a graft point with no entries.
            fn create_graft(&self, dir: &Node, name: &[u8], target: &Target) -> Result<Node>;

            /// The id by which every replica knows this file, and what this one has of it.
            fn describe(&self, node: &Node) -> Result<Description>;
            /// The file with this id, or `ESTALE`.
            fn find(&self, id: FileId) -> Result<Node>;
            /// What a file of a local replica is known by on this host, through all its versions and
            /// across restarts: a generation, and its inode number.
            fn handle(&self, node: &Node) -> Result<Key>;
            /// The node that has taken over `handle` from `node`, if one has; `ESTALE` if that is gone too.
            /// For a directory, the one that it was merged into.
            fn successor(&self, node: &Node, handle: Key) -> Result<Option<Node>>;
            /// Whether the contents of `new` start with all those of `old`, as far as they are here.
            fn extends(&self, old: &Node, new: &Node) -> Result<bool>;
            /// The file with a handle that came from outside, or `ESTALE`.
            fn find_handle(&self, handle: Key) -> Result<Node>;
            /// The directory that holds a directory, and its name there.
            fn place(&self, dir: &Node) -> Result<(Node, Vec<u8>)>;
            /// The volume's replicas, grants and writers.
            fn roster(&self) -> Result<Roster>;
            /// The next stretch of the change log, all of it on stable storage.
            fn changes(&self, request: &ChangesRequest) -> Result<Changes>;
            /// Reads versions' contents, in order, until about `budget` bytes have been given.
            fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result;
            /// Where a version may differ from the earlier one `base`, apart from what lies past the end
    /// of that. It is the whole file if this replica does not remember.
    fn changed_since(&self, new: NewVersion, base: Dot) -> Result<Ranges>;
    /// The sums of a version's blocks; `None` if it cannot be had here.
    fn sums(&self, request: &SumsRequest) -> Result<Option<Vec<Digest>>>;
    /// Sums up one [`SEGMENT`](crate::model::exchange::SEGMENT) of each version, or of
            /// the first few; `None` for one that cannot be had here.
            fn digest(&self, wants: &[Want]) -> Result<Vec<Option<Digest>>>;
            /// Tells of new versions at another replica. Delivery is not assured.
            fn notify(&self, notification: &Notification) -> Result;
            /// Publishes what is pending, and says how far this replica has followed `asker`.
            fn progress(&self, asker: ReplicaId) -> Result<Progress>;
            /// Says of each version whether this replica answers for it, so that the asker may drop it.
            fn vouch(&self, handover: &Handover) -> Result<Vec<bool>>;
            /// Forgets the asker's replica, which has handed over all that it had.
            fn dismiss(&self, asker: Member) -> Result;
            /// Answers the replica on `host`.
            fn policy_request(&self, host: &HostKey, policy_request: &PolicyRequest) -> Result<Box<Answer>>;
        }
}
