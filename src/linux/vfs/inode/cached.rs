// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An inode's cached copy of its attributes. It is for the VFS's own checks; what `stat` shows
//! always comes from the layer.

use super::{Inode, STALE};
use crate::base::error::{Error, Result};
use crate::base::posix::{Attributes, Kind, SETGID, SETUID};
use crate::linux::ffi::{spin_lock, Defer};
use crate::linux::sys::{from_timespec, to_timespec};
use crate::linux::{c, compat};
use core::sync::atomic::AtomicU16;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

impl Inode {
    /// It never sleeps.
    pub(in crate::linux::vfs) fn is_strict(&self) -> bool {
        self.strict.load(Acquire)
    }

    pub(super) fn learn_strictness(&self) -> Result {
        if self.superblock().may_be_strict() {
            self.strict.store(self.layer().policies().is_strict(&self.node())?, Release);
        }
        Ok(())
    }

    /// Has a local replica catch up with other hosts' changes, if the file is strict.
    #[inline]
    pub(in crate::linux::vfs) fn confirm(&self) -> Result {
        if self.superblock().is_remote() || !self.superblock().may_be_strict() {
            return Ok(());
        }
        self.ensure_current()?;
        if self.is_strict() {
            self.layer().policies().confirm(&self.node())?;
            self.ensure_current()?;
        }
        Ok(())
    }

    /// Whether the cached attributes hold. It never sleeps.
    pub(in crate::linux::vfs) fn is_current(&self) -> bool {
        self.stamp.load(Acquire) == self.superblock().generation()
    }

    /// Whether a walk should use the cache, because this leads to a graft and its server is not
    /// answering. A graft must stay usable, and unmountable, while the volume that holds it is not.
    pub(in crate::linux::vfs) fn is_passed_unasked(&self) -> bool {
        self.leads_to_graft.load(Relaxed) && !self.layer().coherence().is_prompt()
    }

    /// Brings the cached attributes up to date, if they are not.
    pub(in crate::linux::vfs) fn ensure_current(&self) -> Result {
        if self.is_current() {
            return Ok(());
        }
        match self.refresh() {
            // The layer may have forgotten a file that is still open here.
            Err(Error::ESTALE | Error::ENOENT) if self.is_removed() => Ok(()),
            result => result.map(drop),
        }
    }

    /// Asks the layer for the attributes, and caches them.
    pub(in crate::linux::vfs) fn refresh(&self) -> Result<Attributes> {
        let mut tries = 3;
        loop {
            let generation = self.superblock().generation();
            self.catch_up()?;
            let changes = self.changes.load(Acquire);
            let found = self.layer().attributes(&self.node())?;
            self.learn_strictness()?;
            if found.kind != self.kind() {
                // An inode cannot change its type, so the next lookup must make another.
                // SAFETY: The inode is alive.
                unsafe { c::remove_inode_hash(self.as_ptr()) };
                return Err(Error::ESTALE);
            }
            let _no_exec = self.exclude_exec(&found)?;
            tries -= 1;
            // After three tries it gives up: whoever keeps changing the inode also refreshes it.
            if self.cache(&found, generation, changes) || tries == 0 {
                return Ok(found);
            }
        }
    }

    /// `exec` reads a setuid program's mode and owner, and checks its rights, under `i_rwsem`. So
    /// they must not change meanwhile, or it could run as one version's owner by another's mode.
    /// Callers hold all manner of locks, so this one is only tried, for a while.
    #[inline(never)]
    fn exclude_exec(&self, found: &Attributes) -> Result<Option<impl Drop + '_>> {
        let (raw, mode) = (self.as_ptr(), self.mode() & c::S_IALLUGO);
        // SAFETY: The inode is alive, and the rest only looks at the current task.
        unsafe {
            let is_same = (mode, (*raw).i_uid.val, (*raw).i_gid.val)
                == (found.permissions, found.owner.uid, found.owner.gid);
            let confers = (mode | found.permissions) & (SETUID | SETGID) != 0;
            if is_same || !confers || found.kind != Kind::Regular {
                return Ok(None);
            } else if c::inode_is_locked_by_current(raw) {
                // With this error, `exec` confers nothing.
                return if c::in_execve() { Err(Error::ESTALE) } else { Ok(None) };
            }
            for _ in 0..100 {
                if c::inode_trylock_shared(raw) {
                    return Ok(Some(Defer(move || c::inode_unlock_shared(raw))));
                }
                c::msleep(1);
            }
        }
        Err(Error::ESTALE)
    }

    /// Holds `i_lock`, under which the cached attributes change.
    pub(in crate::linux::vfs) fn lock_cache(&self) -> impl Drop + '_ {
        // SAFETY: The result borrows the inode, and no user of it here sleeps.
        unsafe { spin_lock(&raw mut (*self.as_ptr()).i_lock) }
    }

    /// Caches `found`, unless there has been a change since the count was `changes`.
    pub(super) fn cache(&self, found: &Attributes, generation: u64, changes: u32) -> bool {
        let (raw, node) = (self.as_ptr(), self.node());
        let _lock = self.lock_cache();
        if self.changes.load(Relaxed) != changes {
            return false;
        }
        // SAFETY: The inode is alive and its cache is locked; none of this sleeps.
        unsafe {
            let mode = (found.kind as u16) << 12 | (found.permissions & c::S_IALLUGO);
            if self.stamp.load(Relaxed) != generation || mode != self.mode() {
                c::forget_all_cached_acls(raw);
                c::inode_set_flags(raw, 0, c::S_NOSEC);
            }
            (*raw).i_uid.val = found.owner.uid;
            (*raw).i_gid.val = found.owner.gid;
            AtomicU16::from_ptr(&raw mut (*raw).i_mode).store(mode, Release);
            c::set_nlink(raw, if self.is_removed() { 0 } else { found.links });
            let is_newer = from_timespec(c::inode_get_mtime(raw)) != found.modified;
            c::inode_set_atime_to_ts(raw, to_timespec(found.accessed));
            c::inode_set_mtime_to_ts(raw, to_timespec(found.modified));
            c::inode_set_ctime_to_ts(raw, to_timespec(found.changed));
            // Writes to a stored file are not counted as changes, so `found` may be behind.
            let size = match node.lower() {
                Some(lower) => c::i_size_read(lower.inode()),
                None => found.size.try_into().unwrap_or(i64::MAX),
            };
            match self.pages() {
                // Its size goes with its cached contents. Whoever has seen the new time, as an NFS
                // client does, would keep the old contents under it.
                Some(pages) if is_newer || size != c::i_size_read(raw) => pages.doubt(),
                Some(_) => {}
                None => c::i_size_write(raw, size),
            }
        }
        self.stamp.store(generation, Release);
        true
    }

    /// Says that the cached attributes no longer hold.
    pub(in crate::linux::vfs) fn invalidate(&self) {
        let _lock = self.lock_cache();
        self.changes.fetch_add(1, Release);
        self.stamp.store(STALE, Release);
    }

    /// Follows a change of attributes made through this mount.
    pub(in crate::linux::vfs) fn changed(&self) {
        self.invalidate();
        // The change has been made. If this fails, the next use asks again.
        let _ = self.refresh();
    }

    /// Follows the removal of one of its names. The layer may keep a file whose last name has
    /// gone, so this goes by the count from before.
    pub(in crate::linux::vfs) fn lost_name(&self) {
        let raw = self.as_ptr();
        // SAFETY: The inode is alive.
        if self.kind() != Kind::Directory && unsafe { compat::links(raw) } > 1 {
            return self.changed();
        }
        // Should a peer bring the file back, it gets another inode.
        let _lock = self.lock_cache();
        self.removed.store(true, Relaxed);
        // SAFETY: The inode is alive, and `i_lock` is held.
        unsafe { c::set_nlink(raw, 0) };
    }

    /// Copies the size and times of a stored file, which ext4 changes by itself. The VFS clips
    /// copies by the size, and compares the times for `relatime`.
    pub(in crate::linux::vfs) fn follow_lower(&self) {
        if let Some(lower) = self.node().lower() {
            // SAFETY: The node holds it.
            unsafe { self.follow(lower.inode()) };
        }
    }

    /// The same, with no lock unless something has changed.
    ///
    /// # Safety
    ///
    /// `lower` is alive.
    pub(in crate::linux::vfs) unsafe fn follow(&self, lower: *mut c::inode) {
        let upper = self.as_ptr();
        // SAFETY: Both inodes are alive, and the cache is locked before it is changed.
        unsafe {
            let state = |inode: *mut c::inode| {
                let words = [
                    &raw const (*inode).i_size,
                    &raw const (*inode).i_atime_sec,
                    &raw const (*inode).i_mtime_sec,
                ];
                let halves = [&raw const (*inode).i_atime_nsec, &raw const (*inode).i_mtime_nsec];
                (words.map(|it| it.read_volatile()), halves.map(|it| it.read_volatile()))
            };
            if state(upper) == state(lower) {
                return;
            }
            let _lock = self.lock_cache();
            c::i_size_write(upper, c::i_size_read(lower));
            c::inode_set_atime_to_ts(upper, c::inode_get_atime(lower));
            c::inode_set_mtime_to_ts(upper, c::inode_get_mtime(lower));
            c::inode_set_ctime_to_ts(upper, c::inode_get_ctime(lower));
        }
    }

    /// Has the other superblocks that show a stored file follow a change of its size.
    #[inline]
    pub(in crate::linux::vfs) fn announce_size(&self) {
        if let Some(replica) = self.superblock().replica().filter(|it| it.mounts.count() > 1) {
            replica.mounts.resized(self.key());
        }
    }
}
