// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The boundary between Ficus and what it runs on.
//!
//! The crate root names one module `sys`: `linux::sys` in the kernel, an in-memory one in the
//! simulator. It supplies the types below, with the behaviour that these traits describe, and:
//!
//! - `Arc<T>`, which coerces to `Arc<dyn Trait>`, and `share(T) -> Result<Arc<T>>`.
//! - `Box<T>`, with `boxed(T) -> Result<Box<T>>` and `unbox(Box<T>) -> T`.
//! - `Vec<T>`, which dereferences to a slice, iterates by value and by reference, and has
//!   `Default`, `Debug`, `PartialEq`, `Eq`, `const new`, `capacity`, `pop`, `truncate`, `clear`,
//!   `retain`, `remove(index) -> Option<T>`, and the fallible `with_capacity`, `push`, `insert`,
//!   `extend_from_slice` and `resize` (the last two for `T: Copy`).
//! - `Map<K: Ord, V>`, with `Default`, `new`, `len`, `is_empty`, `get`, `get_mut`, `remove`,
//!   `iter`, `values`, `pop_first`, and `insert(key, value) -> Result`, which replaces.
//! - `Mutex<T>`, with `new(T, Rank) -> Result<Self>` and `lock() -> Guard<'_, T>`. It may sleep.
//! - `RwLock`, with `new(Rank) -> Result<Self>`, and `read` and `write`, which return an
//!   `RwGuard<'_>`. It holds no data, and neither side can starve the other.
//! - `Once<T>`, with `new`, `as_ref() -> Option<&T>`, and `populate(T)`, which sets it if nothing
//!   has.
//! - `now_ms() -> u64`, a monotonic clock that never sleeps; `now_ns() -> u64`, a fine one that
//!   costs more; `random() -> u64`; `sha256(&[u8]) -> [u8; 32]`; `crc32c(u32, &[u8]) -> u32`, which
//!   continues a sum that starts at zero; `log(fmt::Arguments)`, which prints one line and is
//!   rate-limited; `trace(Topic, fmt::Arguments)`, which prints one if that topic is switched on;
//!   `credentials() -> Result<Credentials>`, those of the calling process;
//!   `on_fresh_stack(FnOnce() -> Result) -> Result`, for work that is too deep for its caller's
//!   stack.
//!
//! Every type but the guards and `Origin` is `Send` and `Sync`.

use super::error::{Error, Result};
use super::posix::{
    AttributeChange, Attributes, EntrySink, Kind, NewFile, RenameMode, Space, Time, XattrMode,
};
pub use crate::sys::{
    boxed, crc32c, credentials, log, now_ms, now_ns, on_fresh_stack, random, sha256, share, trace,
    unbox, Arc, Box, Disk, DiskFile, Event, Guard, Inode, Map, Mutex, Once, Origin, RwGuard,
    RwLock, Socket, Thread, Vec,
};

/// The lock order. A thread takes locks only from top to bottom, and at most one of each rank.
/// The VFS's locks on a Ficus mount come before all of these; ext4's come after `ChangeTime`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Orders a host's new connections against its volumes' coming and going.
    Administration,
    /// Guards starting and stopping the thread that prunes a host's grafts.
    Housekeeper,
    /// Serialises expiring one graft's mount; the VFS's lock on the mount table comes after it.
    Graft,
    /// Guards a replica's votes, and is held while it applies a change to a strict file.
    AcceptorState,
    /// Keeps a replica's mounts from going while they are told of something.
    Watchers,
    /// Serialises a replica's publications, checkpoints and recoveries.
    Publication,
    /// Guards a replica's names and marks. It is shared by changes that stay within one directory.
    Namespace,
    /// Guards the entries of a directory, and their marks, while `Namespace` is shared.
    Directory,
    /// Serialises giving marks to new directories.
    Marking,
    /// Guards the index of old versions.
    History,
    /// Guards the removed files that wait to be deleted.
    PendingDeletions,
    /// Held while removed files are being freed.
    Reaping,
    /// Serialises writing the change log and the tombstones.
    CatalogWriting,
    /// Guards the index, the change log and the tombstones. Only reads are done under it.
    Catalog,
    /// Guards the inode numbers that a replica shows.
    Numbers,
    /// Guards the journal's intents and its bookmark.
    Journal,
    /// Held while a mark is saved without moving the inode's change time.
    ChangeTime,
    /// Guards a table in memory; no other lock is taken and no I/O is done under it.
    Leaf,
}

/// What can be traced. Lines name files by id alone, since ordinary users may read the log.
#[derive(Clone, Copy, Debug)]
pub enum Topic {
    /// Notifications, and the contents that are fetched.
    Propagation,
    /// Passes over a peer's log, and what comes of each record.
    Reconciliation,
    /// Grafts as they are made, refused and pruned.
    Grafting,
}

/// Names an inode of a disk for as long as that inode lives, across restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle {
    /// The inode number.
    pub number: u32,
    /// Tells apart the inodes that have had this number.
    pub generation: u32,
}

/// What has been done to a store by another way than its [`Disk`].
#[derive(Default)]
pub struct Beneath {
    /// The files made, written, altered, moved or removed, in that order and with repeats. Each
    /// comes with whether its attributes were set.
    pub files: Vec<(Inode, bool)>,
    /// More files changed than could be noted.
    pub incomplete: bool,
}

/// A claimed directory tree on ext4. Every operation acts with root's rights, except that it
/// may not use reserved space, and none crosses a mount point or follows a symbolic link.
/// Names never hold `/` or NUL, and are never `.` or `..`.
pub trait DiskOps: Sized {
    /// Claims the directory at `path`, as the calling process sees it, until dropped. Fails with
    /// `EBUSY` if it is, holds or lies within one claimed on this machine, with `EMEDIUMTYPE` if
    /// it is not on ext4, and with `EROFS` if its mount is read-only.
    fn claim(path: &[u8]) -> Result<Self>;
    /// Why a store cannot keep its promises here and what to do, to follow "its file system".
    fn weakness(&self) -> Option<&'static str>;
    /// Starts to note changes beneath, outside the directory `except`, and signals `wake` at each.
    fn watch(&self, except: &Inode, wake: Arc<Event>) -> Result;
    /// The changes beneath that were noted since the last call.
    fn take_changes_beneath(&self) -> Beneath;
    /// Changes if inodes may have been renumbered, as by resize2fs or e2fsck. It is never zero.
    fn layout(&self) -> u32;
    /// Whether `path`, as the calling process sees it, is the claimed directory.
    fn is_at(&self, path: &[u8]) -> bool;
    /// The claimed directory.
    fn root(&self) -> Inode;
    /// The entry `name` of `dir`, or `ENOENT`.
    fn lookup(&self, dir: &Inode, name: &[u8]) -> Result<Inode>;
    /// The inode with this handle, or `ESTALE`. Unless it is a directory, it knows no place.
    fn find(&self, handle: Handle) -> Result<Inode> {
        Some(self.find_even_if_removed(handle)?).filter(|it| it.links() > 0).ok_or(Error::ESTALE)
    }
    /// As [`Self::find`], but it also finds a removed inode that is still in use. One that was
    /// removed beneath is in use until that [`Beneath`] is dropped.
    fn find_even_if_removed(&self, handle: Handle) -> Result<Inode>;
    /// The directory and name under which `inode` was looked up or made, following renames.
    /// `None` for the root, once that name is unlinked, and where no place is known.
    fn place(&self, inode: &Inode) -> Result<Option<(Inode, Vec<u8>)>>;
    /// Lists `dir` from `position`, 0 at first, until it ends or `sink` refuses an entry, and
    /// returns the position to go on from. `sink` must not call the disk.
    fn read_dir(&self, dir: &Inode, position: u64, sink: EntrySink<'_>) -> Result<u64>;
    /// Makes a file of any kind, or fails with `EEXIST`.
    fn create(&self, dir: &Inode, name: &[u8], new: &NewFile<'_>) -> Result<Inode>;
    /// Makes a regular file with no name, as if in `dir`, which `link` accepts.
    fn create_unnamed(&self, dir: &Inode, new: &NewFile<'_>) -> Result<Inode>;
    /// Gives `inode` another name, and returns it as known by that name.
    fn link(&self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result<Inode>;
    /// Removes a name; that of a directory only if it is empty.
    fn remove(&self, dir: &Inode, name: &[u8]) -> Result;
    /// Moves a name in one step.
    fn rename(&self, from: (&Inode, &[u8]), to: (&Inode, &[u8]), mode: RenameMode) -> Result;
    /// The inode's attributes.
    fn attributes(&self, inode: &Inode) -> Result<Attributes>;
    /// Sets exactly what is given: no setuid bit or capability is cleared on the side.
    fn set_attributes(&self, inode: &Inode, change: &AttributeChange) -> Result;
    /// Stops a setuid program, a program with capabilities or a device from giving rights to those
    /// who reach it beneath. What this disk shows stays the same. Files made or altered through
    /// this disk do not need it.
    fn make_inert(&self, inode: &Inode) -> Result;
    /// A symbolic link's target.
    fn read_link(&self, inode: &Inode) -> Result<Vec<u8>>;
    /// An xattr's value, or `ENODATA`. ACLs are xattrs too, in the form that `getxattr` gives.
    fn xattr(&self, inode: &Inode, name: &[u8]) -> Result<Vec<u8>>;
    /// The names of all xattrs, each followed by NUL.
    fn xattr_names(&self, inode: &Inode) -> Result<Vec<u8>>;
    /// Sets an xattr. An access ACL also sets the nine permission bits.
    fn set_xattr(&self, inode: &Inode, name: &[u8], value: &[u8], mode: XattrMode) -> Result;
    /// Sets an xattr that is no ACL, and leaves the change time as it is.
    fn set_xattr_quietly(&self, inode: &Inode, name: &[u8], value: &[u8]) -> Result;
    /// Removes an xattr, or fails with `ENODATA`; removing an absent ACL succeeds.
    fn remove_xattr(&self, inode: &Inode, name: &[u8]) -> Result;
    /// Opens a regular file. With an `origin` it backs that open file of a Ficus mount; without,
    /// it is for Ficus's own use, leaves the access time alone and is closed when dropped.
    fn open(&self, inode: &Inode, writable: bool, origin: Option<&Origin>) -> Result<DiskFile>;
    /// Opens a regular file for writes that leave its times and its mode as they are.
    fn open_quietly(&self, inode: &Inode) -> Result<DiskFile>;
    /// Starts writing the files' changed data to the device, in as few requests as it can.
    fn start_writeback<'i>(&self, inodes: impl IntoIterator<Item = &'i Inode>);
    /// Writes a file's changed data and waits. Metadata changed after this cannot survive a crash
    /// without that data, and the next store to any page of a mapping faults.
    fn finish_writeback(&self, inode: &Inode) -> Result;
    /// Makes all metadata changed so far stable. A crash keeps a prefix of the metadata changes.
    fn commit(&self) -> Result;
    /// Makes all data and metadata stable.
    fn sync(&self) -> Result;
    /// The time that a file would be given now.
    fn now(&self) -> Time;
    /// The file system's size and free space.
    fn space(&self) -> Result<Space>;
}

/// A counted reference to a file of a [`Disk`]. None of these sleeps or allocates.
pub trait InodeOps: Clone {
    /// Its identity.
    fn handle(&self) -> Handle;
    /// Its type.
    fn kind(&self) -> Kind;
    /// Its number of hard links.
    fn links(&self) -> u32;
    /// A regular file's length, or the space that a directory's entries take.
    fn size(&self) -> u64;
    /// Whether it is open for writing, or still mapped through such an open.
    fn has_writers(&self) -> bool;
    /// Whether it is open for reading alone.
    fn has_readers(&self) -> bool;
    /// Whether ext4 encrypts it, or a directory's entries.
    fn is_encrypted(&self) -> bool;
    /// Whether something is mounted on it, in any namespace.
    fn is_mount_point(&self) -> bool;
}

/// An open regular file of a [`Disk`].
pub trait DiskFileOps {
    /// Fills `buffer`, or as much as there is before the end of the file.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize>;
    /// Writes all of `data`.
    fn write_at(&self, offset: u64, data: &[u8]) -> Result;
    /// Appends atomically. Returns the bytes written, at least one, and the offset where they end.
    fn append(&self, data: &[u8]) -> Result<(usize, u64)>;
    /// Does what `fallocate` does with these arguments.
    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result;
    /// The start and end of the first run of data at or after `offset`.
    fn next_extent(&self, offset: u64) -> Result<Option<(u64, u64)>>;
    /// Makes the file stable; with `data_only`, as `fdatasync` does.
    fn sync(&self, data_only: bool) -> Result;
    /// Sets the modification time to now, and makes that and the rest of the inode's metadata
    /// stable. It takes no inode lock, so it may be called in a page fault.
    fn commit(&self) -> Result;
}

/// An authenticated, encrypted byte stream.
pub trait SocketOps: Sized {
    /// Takes a reference to the calling process's kernel-TLS socket. Fails with `EINVAL` unless
    /// it is a TCP socket with TLS set up in both directions.
    fn from_descriptor(descriptor: u32) -> Result<Self>;
    /// Has the sending key replaced after every so many `records`, and follows the peer's changes
    /// of key. Fails with `EINVAL` unless these TLS traffic secrets, for sending and receiving,
    /// are those of the present keys. Without them, the stream ends when its key is used up.
    fn renew_keys(&mut self, _secrets: [&[u8; 32]; 2], _records: u64) -> Result {
        Ok(())
    }
    /// Says that nothing has been sent for a while. Until the next `send`, a silent peer is
    /// given longer.
    fn rest(&self) {}
    /// Sends all of `parts`, in order. With `more`, they may wait for the next call.
    fn send(&self, parts: &[&[u8]], more: bool) -> Result;
    /// Fills `buffer`; fails if the stream ends first.
    fn receive(&self, buffer: &mut [u8]) -> Result;
    /// Ends the stream, and fails every `send` and `receive`, waiting or to come.
    fn shut_down(&self);
}

/// A counter that threads can wait on. Read `count`, check the condition, then `wait`.
pub trait EventOps: Sized {
    /// A new event.
    fn new() -> Result<Self>;
    /// How often it has been signalled.
    fn count(&self) -> u64;
    /// Counts one and wakes every waiter. It may be called under any lock.
    fn signal(&self);
    /// As `signal`, but it may wake only one. It is for waiters that are all alike.
    fn signal_one(&self) {
        self.signal();
    }
    /// Returns once `count` differs from `seen` or the time is up; `u64::MAX` is forever. Fails
    /// with `EINTR` if the calling process is being killed, even with no time to wait.
    fn wait(&self, seen: u64, milliseconds: u64) -> Result;
}

/// A running thread. Dropping it waits for its end, so a thread must never drop itself.
pub trait ThreadOps: Sized {
    /// Runs `body` in a new thread.
    fn spawn(name: &'static str, body: impl FnOnce() + Send + 'static) -> Result<Self>;
}

/// Inserts into a sorted list. The library's sorts need kilobytes of the kernel's small stack.
pub fn insert_sorted<T>(list: &mut Vec<T>, item: T, before: impl Fn(&T, &T) -> bool) -> Result {
    list.insert(list.partition_point(|present| before(present, &item)), item)
}

/// Runs `body` with a stack frame of its own, so that its variables take no room in the caller's
/// frame while the caller goes on to deeper calls.
#[inline(never)]
pub fn in_own_frame<T>(body: impl FnOnce() -> T) -> T {
    body()
}
