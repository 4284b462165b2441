// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `flock`, POSIX and open file description locks.
//!
//! On a stored file the VFS decides, once no remote user's lock is in the way. On a strict or a
//! remote one the layers do, and the VFS keeps its own record too, by which it names a local owner,
//! finds deadlocks on this host and knows to unlock at close.

use super::OpenFile;
use crate::api::layer::FileOps;
use crate::base::codec::Decoder;
use crate::base::error::{Error, Result};
use crate::base::platform::{random, sha256};
use crate::base::posix::Kind;
use crate::linux::c;
use crate::linux::ffi::negative;
use crate::linux::vfs::inode::Inode;
use crate::logical::Sharing;
use crate::model::locks::{Lock, LockAction};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// No host is told when another lets go, so a waiter asks again after pauses that grow to this.
const LONGEST_PAUSE_MS: u32 = 200;
const FIRST_PAUSE_MS: u32 = 5;

/// Hashes a lock's owner, which is a kernel address that other hosts must not see.
fn hash_owner(owner: c::fl_owner_t) -> u64 {
    static SECRET: AtomicU64 = AtomicU64::new(0);
    if SECRET.load(SeqCst) == 0 {
        let _ = SECRET.compare_exchange(0, random() | 1, SeqCst, SeqCst);
    }
    let words = [SECRET.load(SeqCst), owner as u64].map(u64::to_le_bytes);
    Decoder::new(&sha256(words.as_flattened())).fixed().unwrap_or(0)
}

/// Sleeps before another try. Returns false if a signal has come.
fn pause(milliseconds: &mut u32) -> bool {
    let length = core::mem::replace(milliseconds, LONGEST_PAUSE_MS.min(2 * *milliseconds));
    // SAFETY: It only puts the current task to sleep.
    !unsafe { c::sleep_unless_signalled(length) }
}

/// Whether a user of this mount has a lock on the file.
pub(in crate::linux::vfs) fn is_locked(inode: &Inode) -> bool {
    // SAFETY: The inode is alive.
    unsafe { c::vfs_inode_has_locks(inode.as_ptr()) }
}

/// A file whose locks the layers decide.
#[derive(Clone, Copy)]
struct Layered<'a> {
    inode: &'a Inode,
    /// Present for a local strict file, which remembers which file it is.
    file: Option<&'a dyn FileOps>,
}

impl<'a> Layered<'a> {
    fn new(inode: &'a Inode, open: Option<OpenFile<'a>>) -> Layered<'a> {
        let file =
            open.map(|it| &**it.file).filter(|it| it.is_strict() && inode.versions().is_some());
        Layered { inode, file }
    }

    fn ask(self, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        self.ask_if_shared(lock, action).map(Option::flatten)
    }

    /// `None` if the stack cannot share locks, so that they are this mount's own.
    fn ask_if_shared(self, lock: &Lock, action: LockAction) -> Result<Option<Option<Lock>>> {
        let outcome = match self.file {
            Some(file) => file.lock(lock, action),
            None => self.inode.layer().policies().lock_node(&self.inode.node(), lock, action),
        };
        match outcome {
            Err(Error::EOPNOTSUPP) if self.inode.is_strict() && !action.releases() => {
                Err(Error::ENOLCK)
            }
            Err(Error::EOPNOTSUPP) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Whoever takes the lock next must find all that was written under it.
    fn release(self, range: &Lock) -> Result {
        let held = is_locked(self.inode);
        self.inode.pages().filter(|_| held).iter().for_each(|pages| pages.unlocking(self.inode));
        // A process that is exiting cannot be killed, so it does not wait for a silent server.
        // SAFETY: It only looks at the current task.
        let hasty = held && unsafe { c::exiting() } && !self.inode.layer().coherence().is_prompt();
        self.ask(range, if hasty { LockAction::Abandon } else { LockAction::Release }).map(drop)
    }
}

/// Lets go of all that an owner has on a strict file.
pub(in crate::linux::vfs) fn release_all(open: OpenFile<'_>, owner: c::fl_owner_t) {
    for flock in [false, true] {
        // It only shortens a list.
        let _ = Layered::new(open.inode, Some(open)).release(&Lock::all(hash_owner(owner), flock));
    }
}

/// The VFS's request, for the length of a callback.
struct Request<'a> {
    file: *mut c::file,
    inode: &'a Inode,
    raw: *mut c::file_lock,
    kind: i32,
    waits: bool,
    lock: Lock,
}

pub(in crate::linux::vfs) unsafe extern "C" fn act(
    file: *mut c::file,
    command: i32,
    raw: *mut c::file_lock,
) -> i32 {
    // SAFETY: The contract of both slots: the file is held, and the request is ours for the call.
    let (inode, given) = unsafe { (Inode::from_raw((*file).f_inode), &*raw) };
    // SAFETY: As above.
    let open = (inode.kind() == Kind::Regular).then(|| unsafe { OpenFile::new(file) });
    let (kind, flags, owner) = (i32::from(given.c.flc_type), given.c.flc_flags, given.c.flc_owner);
    let lock = Lock {
        flock: flags & c::FL_FLOCK != 0,
        exclusive: kind == c::F_WRLCK,
        first: given.fl_start as u64,
        last: given.fl_end as u64,
        ..Lock::default()
    };
    let mut request = Request { file, inode, raw, kind, waits: flags & c::FL_SLEEP != 0, lock };
    let layered = Layered::new(inode, open);
    // The policy may have come since the file was opened.
    if kind != c::F_UNLCK && layered.file.is_none() && !inode.superblock().is_remote() {
        let _ = inode.ensure_current();
    }
    let code = if command == c::F_CANCELLK {
        Ok(0)
    } else if layered.file.is_some() || inode.is_strict() || inode.superblock().is_remote() {
        request.lock.owner = hash_owner(owner);
        match command {
            c::F_GETLK => request.test(|lock| layered.ask(lock, LockAction::Test)),
            _ if kind == c::F_UNLCK => request.release(layered),
            _ => request.take(layered),
        }
    } else {
        match (command, inode.layer().sharing()) {
            (c::F_GETLK, sharing) => request.test(|lock| {
                sharing.map_or(Ok(None), |it| it.lock_locally(inode.key(), lock, None))
            }),
            (_, Some(sharing)) if kind != c::F_UNLCK => request.take_locally(sharing),
            _ => Ok(request.leave_to_vfs()),
        }
    };
    code.unwrap_or_else(negative)
}

impl Request<'_> {
    /// What the VFS does for a file system with no lock operations.
    fn leave_to_vfs(&self) -> i32 {
        // SAFETY: The file is alive, and the request is ours.
        unsafe {
            match self.lock.flock {
                true => c::locks_lock_inode_wait(self.inode.as_ptr(), self.raw),
                false => c::posix_lock_file(self.file, self.raw, null_mut()),
            }
        }
    }

    /// Has the VFS carry out the request as one of this kind. `flags` replaces `FL_SLEEP`, and may
    /// add `FL_ACCESS`.
    fn record(&self, kind: i32, flags: u32) -> i32 {
        // SAFETY: The inode is alive, and the request is ours.
        unsafe {
            let core = &raw mut (*self.raw).c;
            let asked = ((*core).flc_type, (*core).flc_flags);
            ((*core).flc_type, (*core).flc_flags) = (kind as u8, asked.1 & !c::FL_SLEEP | flags);
            let code = c::locks_lock_inode_wait(self.inode.as_ptr(), self.raw);
            ((*core).flc_type, (*core).flc_flags) = asked;
            code
        }
    }

    /// Waits until no user of this mount is in the way, and takes nothing.
    fn await_local_rivals(&self) -> i32 {
        self.record(self.kind, c::FL_ACCESS | c::FL_SLEEP)
    }

    fn test(&self, elsewhere: impl FnOnce(&Lock) -> Result<Option<Lock>>) -> Result<i32> {
        // SAFETY: The file is alive, and the request is ours.
        let request = unsafe {
            c::posix_test_lock(self.file, self.raw);
            &mut *self.raw
        };
        // Asking about `F_UNLCK` is asking for the caller's own locks.
        if i32::from(request.c.flc_type) == c::F_UNLCK && self.kind != c::F_UNLCK {
            if let Some(rival) = elsewhere(&self.lock)? {
                let offset = |value: u64| value.try_into().unwrap_or(i64::MAX);
                request.c.flc_type = if rival.exclusive { c::F_WRLCK } else { c::F_RDLCK } as u8;
                (request.fl_start, request.fl_end) = (offset(rival.first), offset(rival.last));
                request.c.flc_pid = -1;
            }
        }
        Ok(0)
    }

    /// A POSIX lock that must wait for a local one is queued, and the VFS calls again.
    fn take_locally(&self, sharing: &Sharing) -> Result<i32> {
        let (flock, mut length) = (self.lock.flock, FIRST_PAUSE_MS);
        loop {
            let mut code = 0;
            let mut take =
                || code = if flock { self.record(self.kind, 0) } else { self.leave_to_vfs() };
            if sharing.lock_locally(self.inode.key(), &self.lock, Some(&mut take))?.is_none() {
                if !(flock && self.waits && code == -c::EAGAIN) {
                    return Ok(code);
                } else if let code @ ..0 = self.await_local_rivals() {
                    return Ok(code);
                }
                continue;
            }
            if flock {
                // The old lock is released first, or two owners that both upgrade a shared lock
                // would deadlock.
                self.record(c::F_UNLCK, 0);
            }
            // SAFETY: The request is ours, and its manager's table outlasts it.
            match unsafe { (*self.raw).fl_lmops.as_ref() } {
                // lockd would wait for a call from the VFS, which knows nothing of the rival.
                Some(manager) if self.waits && manager.lm_grant.is_some() => {
                    return Err(Error::ENOLCK)
                }
                None if self.waits => {}
                _ => return Err(Error::EAGAIN),
            }
            if !pause(&mut length) {
                return Ok(-c::ERESTARTSYS);
            }
        }
    }

    /// The VFS's record is released last, so that the waiters that it wakes find the layer's free
    /// too.
    fn release(&self, layered: Layered<'_>) -> Result<i32> {
        let outcome = layered.release(&self.lock);
        let code = self.record(c::F_UNLCK, 0);
        outcome.map(|()| code)
    }

    fn take(&self, layered: Layered<'_>) -> Result<i32> {
        let mut length = FIRST_PAUSE_MS;
        // Taking one lock can give up or weaken another.
        self.inode.pages().iter().try_for_each(|pages| pages.locking(self.inode))?;
        let is_shared = loop {
            let outcome = layered.ask_if_shared(&self.lock, LockAction::Take);
            if let Ok(granted @ (None | Some(None))) = outcome {
                break granted.is_some();
            } else if self.lock.flock {
                // The one that was to be converted is gone.
                let _ = self.release(layered);
            }
            if outcome.map(|_| !self.waits)? {
                return Err(Error::EAGAIN);
            } else if let code @ ..0 = self.await_local_rivals() {
                return Ok(code);
            } else if !pause(&mut length) {
                return Ok(-c::ERESTARTSYS);
            }
        };
        if let Some(pages) = self.inode.pages().filter(|pages| pages.locked(self.inode).is_err()) {
            // The next read tries again.
            pages.changing();
            pages.doubt();
        }
        // Once a server has granted it, the VFS can only have one in the way that is just being
        // released.
        let waits = self.waits || (is_shared && !self.inode.is_strict());
        match self.record(self.kind, if waits { c::FL_SLEEP } else { 0 }) {
            code @ ..0 if self.lock.flock || !is_locked(self.inode) => {
                layered.release(&self.lock).map(|()| code)
            }
            // The owner may still have part of the range, so the layer keeps it until that is
            // released.
            code => Ok(code),
        }
    }
}
