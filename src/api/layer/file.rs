// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Open regular files, and the three ways in which their data can reach a program.

use super::Node;
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Box, DiskFile, Origin, Vec};
use crate::base::posix::{Attributes, COLLAPSE_OR_INSERT};
use crate::model::ids::Dot;
use crate::model::locks::{Lock, LockAction};

/// An open regular file. Dropping the last reference closes it.
pub type File = Arc<dyn FileOps>;

/// How a mount reads and writes an open file.
#[derive(Clone, Copy)]
pub enum DataPath<'a> {
    /// Straight to a file of the store and its page cache, at that file system's speed. The
    /// layers see none of the data.
    Backing(&'a dyn BackingFile),
    /// Through a page cache of the mount's own, which [`FileOps::read`] fills and
    /// [`FileOps::write`] empties. Both may be called in a page fault or by writeback.
    PageCache,
    /// Each system call is a call of the file. It cannot be mapped shared and writable.
    Direct,
}

/// The operations of an open file. A layer that wants to see them wraps the file that it got
/// from below; any that it leaves out go to that file.
pub trait FileOps: Send + Sync {
    /// The file that this one wraps.
    fn below(&self) -> Option<&dyn FileOps> {
        None
    }

    /// It never changes. A file whose layer changes data must not give [`DataPath::Backing`].
    fn path(&self) -> DataPath<'_>;

    /// Whether it has single-copy semantics. Its path is then [`DataPath::Direct`].
    fn is_strict(&self) -> bool {
        self.below().is_some_and(FileOps::is_strict)
    }

    /// What its policy asks of its writes.
    fn terms(&self) -> Terms {
        self.below().map(FileOps::terms).unwrap_or_default()
    }

    /// Fails unless its `write-quorum` is met now. It is called before a write to a backing file.
    fn admit_write(&self) -> Result {
        self.below().map_or(Ok(()), FileOps::admit_write)
    }

    /// Does what `write-safety` asks when a descriptor is closed. `node` is the file as it is now.
    fn close(&self, node: &Node) -> Result {
        self.below().map_or(Ok(()), |below| below.close(node))
    }

    /// The version that it had when opened, if that is known and nobody was writing it. Pages that
    /// were cached from the same version are kept.
    fn version(&self) -> Option<Dot> {
        self.below()?.version()
    }

    /// Whether its data may have come from a replica that is not known to be first-class.
    fn is_tainted(&self) -> bool {
        self.below().is_some_and(FileOps::is_tainted)
    }

    /// The contents that came with an eager open, the first time that it is called. This does not
    /// pass through, since the data would miss the layer.
    fn take_preview(&self) -> Option<Box<Preview>> {
        None
    }

    pass_through! { below:
        /// Fills `buffer`, or as much as there is before the end of the file.
        fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize>;
        /// Writes all of `data`.
        fn write(&self, offset: u64, data: &[u8]) -> Result;
        /// Writes at the end of the file, in one step, and returns the new end.
        fn append(&self, data: &[u8]) -> Result<u64>;
        /// Does what `fallocate` does with these arguments.
        fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result;
        /// Makes the file stable, and its name with it.
        fn sync(&self, data_only: bool) -> Result;
        /// Acts on a lock of a local strict file, for all hosts. Returns one that is in the way.
        fn lock(&self, lock: &Lock, action: LockAction) -> Result<Option<Lock>>;
    }
}

/// A file of a local store, which the mount reads and writes by itself.
pub trait BackingFile {
    fn disk_file(&self) -> &DiskFile;
    /// Must come before anything that can change the contents. It takes no lock, but may sleep.
    fn begin_write(&self, extent: Extent) -> Result;
    /// Must follow each `begin_write` that has succeeded. Any thread may call it.
    fn end_write(&self);
    /// Says that it has a shared mapping, whose stores will come as [`Extent::Pages`].
    fn expose(&self);
    /// Runs `secure` if the file has changed since it was opened, or since that last succeeded.
    fn if_changed(&self, secure: &dyn Fn() -> Result) -> Result;
}

impl dyn BackingFile + '_ {
    /// Begins a write, which ends when the result is dropped.
    pub fn writing(&self, extent: Extent) -> Result<WriteGuard<'_>> {
        self.begin_write(extent).map(|()| WriteGuard(self))
    }
}

/// A write to a backing file that is under way.
#[must_use]
pub struct WriteGuard<'a>(&'a dyn BackingFile);

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        self.0.end_write();
    }
}

impl<'a> DataPath<'a> {
    pub fn backing(self) -> Option<&'a dyn BackingFile> {
        match self {
            DataPath::Backing(file) => Some(file),
            _ => None,
        }
    }
}

/// All of a small file, which came with the reply to its open.
pub struct Preview {
    pub attributes: Attributes,
    pub contents: Vec<u8>,
}

/// What a write may change.
#[derive(Clone, Copy)]
pub enum Extent {
    /// Nothing that the file holds now.
    Append,
    /// From this offset, so many bytes.
    Range(u64, u64),
    /// The same, through a mapping, until they are next written back.
    Pages(u64, u64),
    /// Anything from this offset on.
    From(u64),
    /// Everything, by truncation to nothing.
    Emptying,
    /// Anything, for as long as the file is open or mapped.
    Mapping,
}

impl Extent {
    /// The extent of `fallocate` with these arguments.
    pub fn allocated(mode: u32, offset: u64, length: u64) -> Extent {
        match mode & COLLAPSE_OR_INSERT {
            0 => Extent::Range(offset, length),
            _ => Extent::From(offset),
        }
    }
}

/// What its policy asked of a file's writes when it was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Terms {
    /// How many replicas must be within reach, or zero if this one is enough.
    pub quorum: u16,
    /// Whether closing must wait for stable storage.
    pub safety: bool,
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
    /// The caller can use only a backing file, so absent contents must be brought.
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

/// I/O that goes straight to a [`BackingFile`], with no call to any layer.
#[derive(Clone, Copy)]
pub enum Bypass {
    Read,
    Write,
    Allocate,
}

/// A layer that is told of each [`Bypass`] afterwards. It must tell the next observer below it.
pub trait Observer {
    /// `outcome` has the bytes that were moved.
    fn bypassed(&self, what: Bypass, outcome: Result<usize>, nanoseconds: u64);
}
