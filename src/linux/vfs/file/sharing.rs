// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks remote users against the VFS's locks, leases and write counts on a stored file.

use super::OpenFile;
use crate::api::layer::{Key, Usage};
use crate::base::error::{Error, Result};
use crate::linux::c;
use crate::linux::ffi::{check, zeroed};
use crate::linux::vfs::inode::Inode;
use crate::logical::Claim;
use crate::model::locks::Lock;

/// Keeps remote writers from a program that is being opened to run.
#[inline(never)]
pub(in crate::linux::vfs) fn claim_program(inode: &Inode) -> Result<Option<Claim>> {
    let sharing = inode.layer().sharing();
    sharing.map(|sharing| Claim::for_local_program(sharing, &inode.node())).transpose()
}

/// Runs `grant`, unless a remote user has the file open in a way that a lease of this kind rules
/// out.
pub(in crate::linux::vfs) fn allow_lease(
    open: OpenFile<'_>,
    kind: i32,
    grant: impl FnOnce() -> i32,
) -> i32 {
    match open.inode.layer().sharing().filter(|_| kind != c::F_UNLCK) {
        Some(sharing) => {
            sharing.allow_lease(&open.inode.node(), kind == c::F_WRLCK, grant).unwrap_or(-c::EAGAIN)
        }
        None => grant(),
    }
}

/// As [`Watcher::admit`](crate::api::layer::Watcher::admit).
///
/// # Safety
///
/// As for [`Inode::cached`].
pub(in crate::linux::vfs) unsafe fn admit(
    sb: *mut c::super_block,
    handle: Key,
    usage: Usage,
) -> Result {
    // SAFETY: The caller's promise.
    let Some(inode) = (unsafe { Inode::cached(sb, handle, false) }) else { return Ok(()) };
    // SAFETY: The inode is held.
    let writers = unsafe { c::inode_write_count(inode.as_ptr()) };
    let is_busy = matches!((usage, writers), (Usage::Writing, ..0) | (Usage::Running, 1..));
    // A program keeps running from its old version when a new one has come.
    if is_busy && !(inode.ensure_current().is_ok() && inode.is_superseded()) {
        return Err(Error::ETXTBSY);
    }
    let access = if usage == Usage::Writing { c::O_RDWR } else { c::O_RDONLY };
    // SAFETY: The inode is held.
    check(unsafe { c::break_lease(inode.as_ptr(), access | c::O_NONBLOCK) }).map_err(|error| {
        if error == Error::EAGAIN {
            Error::EINPROGRESS
        } else {
            error
        }
    })
}

/// As [`Watcher::lock_in_way`](crate::api::layer::Watcher::lock_in_way).
///
/// # Safety
///
/// As for [`Inode::cached`].
pub(in crate::linux::vfs) unsafe fn lock_in_way(
    sb: *mut c::super_block,
    handle: Key,
    wanted: &Lock,
) -> Option<Lock> {
    let offset = |value: u64| value.try_into().unwrap_or(i64::MAX);
    let mut query =
        zeroed!(c::file_lock { fl_start: offset(wanted.first), fl_end: offset(wanted.last) });
    query.c.flc_flags = if wanted.flock { c::FL_FLOCK } else { c::FL_POSIX };
    query.c.flc_type = if wanted.exclusive { c::F_WRLCK } else { c::F_RDLCK } as u8;
    // SAFETY: The caller's promise. The inode is held, and only plain fields of the query are used.
    let found = [false, true].into_iter().any(|removed| unsafe {
        Inode::cached(sb, handle, removed).is_some_and(|it| c::find_lock(it.as_ptr(), &mut query))
    });
    found.then(|| Lock {
        exclusive: i32::from(query.c.flc_type) == c::F_WRLCK,
        first: query.fl_start as u64,
        last: query.fl_end as u64,
        ..*wanted
    })
}
