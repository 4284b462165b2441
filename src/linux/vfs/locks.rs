// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `flock` and POSIX locks on strict files. The layers decide; the VFS keeps its own record too, by
//! which it names a local owner and knows to unlock at close.

use super::file::OpenFile;
use crate::codec::Decoder;
use crate::error::{Error, Result};
use crate::linux::c;
use crate::linux::ffi::negative;
use crate::platform::{random, sha256};
use crate::replication::locks::{Lock, LockAction};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// No host is told when another lets go, so a waiter asks again after pauses that grow to this.
const LONGEST_PAUSE_MS: u32 = 200;

/// Other hosts see it, and an owner is an address in the kernel.
fn disguise(owner: c::fl_owner_t) -> u64 {
    static SECRET: AtomicU64 = AtomicU64::new(0);
    if SECRET.load(SeqCst) == 0 {
        let _ = SECRET.compare_exchange(0, random() | 1, SeqCst, SeqCst);
    }
    let words = [SECRET.load(SeqCst), owner as u64].map(u64::to_le_bytes);
    Decoder::new(&sha256(words.as_flattened())).fixed().unwrap_or(0)
}

fn ask(open: OpenFile<'_>, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
    match open.inode.layer().lock(open.file, lock, action) {
        Err(Error::EOPNOTSUPP) if action == LockAction::Release => Ok(None),
        Err(Error::EOPNOTSUPP) => Err(Error::ENOLCK),
        outcome => outcome,
    }
}

/// Lets go of all that an owner has on the file.
pub(super) fn release_all(open: OpenFile<'_>, owner: c::fl_owner_t) {
    for flock in [false, true] {
        let all = Lock { owner: disguise(owner), flock, last: u64::MAX, ..Lock::default() };
        // It only shortens a list.
        let _ = ask(open, &all, LockAction::Release);
    }
}

pub(super) unsafe extern "C" fn act(
    raw: *mut c::file,
    command: i32,
    given: *mut c::file_lock,
) -> i32 {
    // SAFETY: The contract of both slots: the file is held, and the request is ours for the call.
    let (open, request) = unsafe { (OpenFile::new(raw), &*given) };
    let (kind, flags) = (i32::from(request.c.flc_type), request.c.flc_flags);
    let lock = Lock {
        owner: disguise(request.c.flc_owner),
        flock: flags & c::FL_FLOCK != 0,
        exclusive: kind == c::F_WRLCK,
        first: request.fl_start as u64,
        last: request.fl_end as u64,
        ..Lock::default()
    };
    // SAFETY: As above.
    let code = unsafe {
        match command {
            c::F_CANCELLK => Ok(0),
            c::F_GETLK => test(open, &lock, given),
            _ if kind == c::F_UNLCK => {
                let code = c::locks_lock_inode_wait(open.inode.as_ptr(), given);
                ask(open, &lock, LockAction::Release).map(|_| code)
            }
            _ => take(open, &lock, flags & c::FL_SLEEP != 0, given),
        }
    };
    code.unwrap_or_else(negative)
}

/// # Safety
///
/// `request` is the caller's alone.
unsafe fn test(open: OpenFile<'_>, lock: &Lock, request: *mut c::file_lock) -> Result<i32> {
    // SAFETY: The caller's promise, and the file is alive.
    let request = unsafe {
        c::posix_test_lock(open.raw, request);
        &mut *request
    };
    if i32::from(request.c.flc_type) == c::F_UNLCK {
        if let Some(rival) = ask(open, lock, LockAction::Test)? {
            let offset = |value: u64| value.try_into().unwrap_or(i64::MAX);
            request.c.flc_type = if rival.exclusive { c::F_WRLCK } else { c::F_RDLCK } as u8;
            (request.fl_start, request.fl_end) = (offset(rival.first), offset(rival.last));
            request.c.flc_pid = -1;
        }
    }
    Ok(0)
}

/// # Safety
///
/// `request` is the caller's alone.
unsafe fn take(
    open: OpenFile<'_>,
    lock: &Lock,
    waits: bool,
    request: *mut c::file_lock,
) -> Result<i32> {
    // SAFETY: The caller's promise, and the inode is alive.
    let record = |kind: i32| unsafe {
        let asked = core::mem::replace(&mut (*request).c.flc_type, kind as u8);
        let code = c::locks_lock_inode_wait(open.inode.as_ptr(), request);
        (*request).c.flc_type = asked;
        code
    };
    let mut pause = 5;
    loop {
        let outcome = ask(open, lock, LockAction::Take);
        if outcome == Ok(None) {
            break;
        } else if lock.flock {
            // The layer has let go of the one that was to be converted.
            record(c::F_UNLCK);
        }
        if outcome.map(|_| !waits)? {
            return Err(Error::EAGAIN);
        }
        // SAFETY: It only puts the current task to sleep.
        if unsafe { c::sleep_unless_signalled(pause) } {
            return Ok(-c::ERESTARTSYS);
        }
        pause = LONGEST_PAUSE_MS.min(2 * pause);
    }
    match record(if lock.exclusive { c::F_WRLCK } else { c::F_RDLCK }) {
        code @ ..0 if lock.flock => ask(open, lock, LockAction::Release).map(|_| code),
        // The owner may still have part of the range, so the layer keeps it until that is released.
        code => Ok(code),
    }
}
