// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The files that are stuck on this replica, and why.
//!
//! Whoever fails on one file notes it here, carries on with the others, and clears the note when a
//! later attempt succeeds. The table is in memory only: after a restart the retries fill it again.

use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{log, Handle, Map, Mutex, Rank, Vec};
use crate::model::ids::{FileId, Label};
use core::fmt::{self, Display, Formatter};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// The most faults for each action, so that a full disk cannot hide a bad block.
const MAX_FAULTS: usize = 1000;

/// A file, known by its inode if it has no id yet or its mark cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKey {
    File(FileId),
    Inode(Handle),
}

impl From<FileId> for FaultKey {
    fn from(id: FileId) -> FaultKey {
        FaultKey::File(id)
    }
}

impl From<Handle> for FaultKey {
    fn from(handle: Handle) -> FaultKey {
        FaultKey::Inode(handle)
    }
}

impl Display for FaultKey {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            FaultKey::File(id) => id.fmt(f),
            FaultKey::Inode(handle) => write!(f, "inode-{}", handle.number),
        }
    }
}

/// What could not be done to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    /// Recording a change that was made here, so that peers can have it.
    Mark,
    /// Reading its contents for a peer.
    Read,
    /// Writing the contents that a peer has sent.
    Store,
    /// Applying a peer's change to its names, attributes or contents.
    Merge,
}

impl Action {
    const ALL: [Action; 4] = [Action::Mark, Action::Read, Action::Store, Action::Merge];

    pub fn word(self) -> &'static str {
        match self {
            Action::Mark => "mark",
            Action::Read => "read",
            Action::Store => "store",
            Action::Merge => "merge",
        }
    }

    fn consequence(self) -> &'static str {
        match self {
            Action::Mark => "cannot be marked, and so is not sent",
            Action::Read => "cannot be read, and so is not sent",
            Action::Store => "cannot be stored here",
            Action::Merge => "cannot take a peer's change",
        }
    }
}

/// One stuck file.
#[derive(Debug)]
pub struct Fault {
    pub file: FaultKey,
    pub action: Action,
    pub error: Error,
    /// From the volume's root, as of the last attempt.
    pub path: Option<Vec<u8>>,
}

/// Says in a sentence what went wrong and what to do about it.
pub struct Advice(pub Action, pub Error);

impl Display for Advice {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (cause, cure) = match self.1 {
            Error::ENOSPC => ("the disk has no blocks or inodes left for it", "free some space"),
            Error::EDQUOT => (
                "its owner, group or project is over quota",
                "raise the quota or remove some files",
            ),
            Error::EPERM => (
                "it or its directory is immutable or append-only",
                "clear the flag in the store with chattr -ia",
            ),
            Error::E2BIG | Error::ERANGE => (
                "its extended attributes do not fit",
                "remove some of them, or turn on ea_inode with tune2fs",
            ),
            Error::EEXIST => (
                "this disk takes its name for another file's",
                "rename one of the two on another replica",
            ),
            Error::EXDEV => (
                "its directory is in another quota project than the store",
                "give both one project with chattr -p",
            ),
            Error::EFBIG => ("it is too large for this file system", "make it smaller"),
            Error::EMLINK => ("it has too many links for this file system", "remove some"),
            Error::EBUSY => ("something is mounted on it", "unmount that"),
            Error::EIO => (
                "the disk reports an I/O error",
                "check the disk, and copy the file from another replica",
            ),
            Error::EUCLEAN => ("the store is damaged", "run e2fsck, then ficus check --repair"),
            Error::EBADMSG => ("a peer's record of it is invalid", "run ficus check on that peer"),
            Error::ENOMEM => ("the kernel is out of memory", "free some memory"),
            _ => ("the file system refuses", "run ficus check"),
        };
        write!(f, "{}: {cause}; {cure}", self.0.consequence())
    }
}

struct Entry {
    error: Error,
    path: Option<Vec<u8>>,
}

#[derive(Default)]
struct Table {
    entries: Map<(Action, FaultKey), Entry>,
    /// The number of entries of each action.
    counts: [usize; Action::ALL.len()],
}

impl Table {
    fn has_room_for(&self, key: &(Action, FaultKey)) -> bool {
        self.counts[key.0 as usize] < MAX_FAULTS || self.entries.get(key).is_some()
    }
}

pub struct Faults {
    volume: Label,
    table: Mutex<Table>,
    /// The table's length, so that the usual case, in which it is empty, takes no lock.
    len: AtomicUsize,
}

impl Faults {
    pub fn new(volume: Label) -> Result<Faults> {
        let table = Mutex::new(Table::default(), Rank::Leaf)?;
        Ok(Faults { volume, table, len: AtomicUsize::new(0) })
    }

    /// Records a failure, and logs it if it is new. `path` is called with no lock of this table
    /// held, and only if there is room. The log is readable by all, so it never gets the path.
    pub fn note(
        &self,
        file: impl Into<FaultKey>,
        action: Action,
        error: Error,
        path: impl FnOnce() -> Option<Vec<u8>>,
    ) {
        let key = (action, file.into());
        let has_room = self.table.lock().has_room_for(&key);
        if has_room {
            self.insert(key, Entry { error, path: path() });
        }
    }

    #[inline(never)]
    fn insert(&self, key: (Action, FaultKey), entry: Entry) {
        let (mut table, error) = (self.table.lock(), entry.error);
        let previous = table.entries.get(&key).map(|it| it.error);
        if !table.has_room_for(&key) || table.entries.insert(key, entry).is_err() {
            return;
        }
        table.counts[key.0 as usize] += usize::from(previous.is_none());
        self.len.store(table.entries.len(), SeqCst);
        drop(table);
        if previous != Some(error) {
            let (volume, file, advice) = (self.volume, key.1, Advice(key.0, error));
            log(format_args!("{volume}: the file {file} {advice} ({error})"));
        }
    }

    /// Clears the fault: the action has succeeded, or is no longer needed.
    pub fn clear(&self, file: impl Into<FaultKey>, action: Action) {
        if self.is_empty() {
            return;
        }
        let mut table = self.table.lock();
        if table.entries.remove(&(action, file.into())).is_some() {
            table.counts[action as usize] -= 1;
            self.len.store(table.entries.len(), SeqCst);
        }
    }

    /// Why the action last failed, if it has not succeeded since.
    pub fn error(&self, file: impl Into<FaultKey>, action: Action) -> Option<Error> {
        if self.is_empty() {
            return None;
        }
        self.table.lock().entries.get(&(action, file.into())).map(|it| it.error)
    }

    /// The error of some file on which the action has failed.
    pub fn any_error(&self, action: Action) -> Option<Error> {
        let table = self.table.lock();
        let found = table.entries.iter().find(|(key, _)| key.0 == action);
        found.map(|(_, entry)| entry.error)
    }

    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A copy of the table.
    pub fn list(&self) -> Result<Vec<Fault>> {
        let (table, mut faults) = (self.table.lock(), Vec::new());
        for (&(action, file), entry) in table.entries.iter() {
            let path = entry.path.as_deref().map(copy_of).transpose()?;
            faults.push(Fault { file, action, error: entry.error, path })?;
        }
        Ok(faults)
    }
}
