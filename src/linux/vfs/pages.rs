// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A mount's own page cache of one file, with close-to-open consistency: closing sends all that
//! was written to the layers, and opening drops what may have changed.
//!
//! The inode's size belongs to the cache, and changes only under `i_rwsem`.

use super::file::{transfer, OpenFile};
use super::inode::{Inode, STALE};
use crate::api::layer::File;
use crate::base::error::{Error, Result};
use crate::base::platform::{Mutex, Rank};
use crate::base::posix::{Attributes, Time};
use crate::linux::c;
use crate::linux::ffi::check;
use crate::model::ids::Dot;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// The size, modification time and change time, which show that an open file has changed.
type Fingerprint = (u64, Time, Time);

fn fingerprint(found: &Attributes) -> Fingerprint {
    (found.size, found.modified, found.changed)
}

#[derive(Default)]
struct State {
    /// The open file that dirty pages are written to. It is kept until the last of them is sent.
    writer: Option<File>,
    writers: usize,
    /// The version that the cached pages belong to, where that is known.
    version: Option<Dot>,
    fingerprint: Option<Fingerprint>,
    /// The generation in which `fingerprint` was first taken from the reply to a write from here.
    /// That may hide another host's write just before, so it is trusted only during that
    /// generation.
    assumed_in: Option<u64>,
}

pub(super) struct Pages {
    state: Mutex<State>,
    /// The generation in which the cache was last compared with the file.
    checked: AtomicU64,
    /// Counts the changes sent, and those of them that are known to be stable.
    sent: AtomicU64,
    synced: AtomicU64,
    /// The layer's count of fence changes when the unsent pages were written.
    fence_changes: AtomicU64,
    /// Whether `state` has a writer. Eviction runs in reclaim, where it had better take no lock.
    has_writer: AtomicBool,
    /// Some pages may have been read through a file that was tainted.
    tainted: AtomicBool,
}

fn is_dirty(inode: &Inode) -> bool {
    // SAFETY: The inode is alive.
    unsafe { c::mapping_is_dirty((*inode.as_ptr()).i_mapping) }
}

fn size(inode: &Inode) -> i64 {
    // SAFETY: The inode is alive.
    unsafe { c::i_size_read(inode.as_ptr()) }
}

/// Sends the pages that have been written, if it has any. A failure is also kept for each
/// writer's `fsync` or `close`.
pub(super) fn send(inode: &Inode) -> Result {
    if inode.pages().is_none() || !is_dirty(inode) {
        return Ok(());
    }
    // SAFETY: The inode is alive.
    check(unsafe { c::filemap_write_and_wait_range((*inode.as_ptr()).i_mapping, 0, i64::MAX) })
}

/// Called, under the inode's lock, before the file comes to reach `position`. A mapping may have
/// left bytes past the old end of its last page.
pub(super) fn clear_past_end(inode: &Inode, position: i64) {
    if position > size(inode) {
        // SAFETY: The inode is alive.
        unsafe { c::truncate_pagecache(inode.as_ptr(), size(inode)) };
    }
}

impl Pages {
    pub(super) fn new() -> Result<Pages> {
        let state = Mutex::new(State::default(), Rank::Leaf)?;
        Ok(Pages {
            state,
            checked: AtomicU64::new(STALE),
            sent: AtomicU64::new(0),
            synced: AtomicU64::new(0),
            fence_changes: AtomicU64::new(0),
            has_writer: AtomicBool::new(false),
            tainted: AtomicBool::new(false),
        })
    }

    /// Makes the next read compare the cache with the file. It never sleeps.
    pub(super) fn doubt(&self) {
        self.checked.store(STALE, SeqCst);
    }

    pub(super) fn writer(&self) -> Option<File> {
        self.state.lock().writer.clone()
    }

    /// Says that the file is being changed from here, so the cache is of no known version.
    pub(super) fn changing(&self) {
        self.sent.fetch_add(1, SeqCst);
        self.forget_version();
    }

    fn forget_version(&self) {
        let mut state = self.state.lock();
        (state.version, state.fingerprint) = (None, None);
    }

    /// Records the file's attributes after a write from here as those of the cached pages.
    pub(super) fn wrote(&self, found: &Attributes, generation: u64) {
        let mut state = self.state.lock();
        state.fingerprint = Some(fingerprint(found));
        state.assumed_in.get_or_insert(generation);
    }

    /// Whether the unsent pages were written under a lock that has been lost since.
    pub(super) fn is_fenced(&self, inode: &Inode) -> bool {
        self.fence_changes.load(SeqCst) != inode.layer().coherence().fence_changes()
    }

    /// Lets pages be sent again, once those from before are gone.
    pub(super) fn pass_fence(&self, inode: &Inode) {
        let changes = inode.layer().coherence().fence_changes();
        if !is_dirty(inode) {
            self.fence_changes.store(changes, SeqCst);
        }
    }

    /// Comes before the cache is read or written.
    pub(super) fn check_fence(&self, inode: &Inode) -> Result {
        inode.layer().coherence().check_fence()?;
        self.drop_fenced(inode);
        Ok(())
    }

    fn drop_fenced(&self, inode: &Inode) {
        if self.is_fenced(inode) {
            // It fails, and their writers are told at `fsync` or `close`.
            let _ = send(inode);
            self.pass_fence(inode);
        }
    }

    /// Comes before a lock is taken.
    pub(super) fn locking(&self, inode: &Inode) -> Result {
        self.drop_fenced(inode);
        send(inode)
    }

    /// Drops the cached pages, since a lock has been taken and its last holder may have written.
    pub(super) fn locked(&self, inode: &Inode) -> Result {
        let _lock = inode.lock_killable()?;
        self.follow(inode, |_, _| false)
    }

    /// Comes before a lock is released. What cannot be sent now must not be sent later.
    pub(super) fn unlocking(&self, inode: &Inode) {
        if send(inode) == Err(Error::EINTR) {
            self.fence_changes.store(u64::MAX, SeqCst);
        }
    }

    /// Takes the file's size, and drops the pages unless they are `intact`. The inode is locked.
    fn follow(&self, inode: &Inode, intact: impl FnOnce(&State, &Attributes) -> bool) -> Result {
        send(inode)?;
        let (generation, found) = (inode.superblock().generation(), inode.refresh()?);
        let mut state = self.state.lock();
        let intact = intact(&state, &found) && state.assumed_in.is_none_or(|it| it == generation);
        state.assumed_in.take_if(|_| !intact);
        (state.version, state.fingerprint) =
            (state.version.filter(|_| intact), Some(fingerprint(&found)));
        drop(state);
        self.set_size(inode, found.size.try_into().map_err(|_| Error::EOVERFLOW)?);
        // SAFETY: The inode is alive. A page that a mapping has made dirty since is left alone.
        if !intact && unsafe { c::invalidate_inode_pages2((*inode.as_ptr()).i_mapping) } != 0 {
            self.state.lock().fingerprint = None;
        }
        self.checked.store(generation, SeqCst);
        Ok(())
    }

    fn set_size(&self, inode: &Inode, new: i64) {
        if new != size(inode) {
            clear_past_end(inode, new);
            // SAFETY: The inode is alive and locked.
            unsafe { c::truncate_setsize(inode.as_ptr(), new) };
        }
    }

    /// Has `change` set the file's size. The inode is locked.
    pub(super) fn resize(
        &self,
        inode: &Inode,
        new: i64,
        change: impl FnOnce() -> Result,
    ) -> Result {
        // A page past the new end that a mapping dirties meanwhile must not be sent afterwards.
        self.set_size(inode, new.min(size(inode)));
        if let Err(error) = change() {
            self.doubt();
            let _ = self.follow(inode, |_, _| false);
            return Err(error);
        }
        self.changing();
        self.set_size(inode, new);
        self.let_writer_go(inode);
        Ok(())
    }

    pub(super) fn opened(&self, inode: &Inode, file: &File, writable: bool) -> Result {
        let _lock = inode.lock_killable()?;
        self.drop_fenced(inode);
        let preview = file.take_preview();
        // This open may run with privileges, and any host can claim to have any version.
        if !file.is_tainted() && self.tainted.swap(false, SeqCst) {
            self.forget_version();
        }
        // Pages that are sent now make what the open was told out of date.
        let version = file.version().filter(|_| !is_dirty(inode));
        self.follow(inode, |state, _| version.is_some() && state.version == version)?;
        let mut state = self.state.lock();
        state.version = version.filter(|_| state.fingerprint.is_some() && state.writers == 0);
        if writable {
            state.writers += 1;
            // An earlier open may have died with its connection.
            let earlier = state.writer.replace(file.clone());
            self.has_writer.store(true, SeqCst);
            drop(state);
            drop(earlier);
        } else if let Some(preview) = preview.filter(|it| {
            state.version.is_some() && state.fingerprint == Some(fingerprint(&it.attributes))
        }) {
            drop(state);
            if i64::try_from(preview.contents.len()) == Ok(size(inode)) {
                transfer::preload(inode, &preview.contents);
            }
        }
        Ok(())
    }

    /// Lets a reader that keeps the file open see others' writes: those at a server about a second
    /// late at most. That waits while writes from here are unsent.
    pub(super) fn keep_fresh(&self, inode: &Inode) -> Result {
        if is_dirty(inode) || self.is_fresh(inode)? {
            return Ok(());
        }
        let _lock = inode.lock_killable()?;
        self.follow(inode, |state, found| state.fingerprint == Some(fingerprint(found)))
    }

    fn is_fresh(&self, inode: &Inode) -> Result<bool> {
        let is_checked = self.checked.load(SeqCst) == inode.superblock().generation();
        if !is_checked || inode.versions().is_none() {
            return Ok(is_checked);
        }
        // A write to a local file through another mount leaves the generation alone.
        let found = inode.layer().attributes(&inode.node())?;
        Ok(self.state.lock().fingerprint == Some(fingerprint(&found)))
    }

    /// Learns where the file ends now, unless writes from here are pending. The inode is locked.
    pub(super) fn find_end(&self, inode: &Inode) -> Result {
        if is_dirty(inode) {
            return Ok(());
        }
        inode.layer().forget_cached(&inode.node(), None);
        self.follow(inode, |state, found| match state.fingerprint {
            Some(known) => known == fingerprint(found),
            None => i64::try_from(found.size) == Ok(size(inode)),
        })
    }

    /// Makes a change that does not go through the cache. The inode is locked.
    pub(super) fn bypass<T>(&self, inode: &Inode, change: impl FnOnce() -> Result<T>) -> Result<T> {
        send(inode)?;
        let outcome = change();
        self.changing();
        // A change that has been made must not seem to have failed, or it might be made again.
        if self.follow(inode, |_, _| false).is_err() {
            self.doubt();
        }
        outcome
    }

    /// Sends what has been written, and reports any failure that this open has not been told of.
    fn send_for(&self, open: OpenFile<'_>) -> Result {
        // SAFETY: The file is alive.
        check(unsafe { c::file_write_and_wait_range(open.raw, 0, i64::MAX) })
    }

    fn is_unsynced(&self) -> bool {
        self.synced.load(SeqCst) < self.sent.load(SeqCst)
    }

    fn make_stable(&self, open: OpenFile<'_>, data_only: bool) -> Result {
        let sent = self.sent.load(SeqCst);
        open.file.sync(data_only)?;
        self.synced.fetch_max(sent, SeqCst);
        Ok(())
    }

    pub(super) fn sync(&self, open: OpenFile<'_>, data_only: bool) -> Result {
        self.send_for(open).and_then(|()| self.make_stable(open, data_only))
    }

    /// What closing does.
    pub(super) fn commit(&self, open: OpenFile<'_>) -> Result {
        // A process that is exiting can be neither killed nor told, so it does not wait for a
        // server that is not answering. Writeback sends the pages later. SAFETY: It only looks at
        // the current task.
        let exiting = unsafe { c::exiting() };
        if exiting
            && (is_dirty(open.inode) || self.is_unsynced())
            && !open.inode.layer().coherence().is_prompt()
        {
            return Ok(());
        }
        self.send_for(open)?;
        // A server that crashes would otherwise lose the data of a program that goes on running.
        match self.is_unsynced() && open.inode.versions().is_none() {
            true => self.make_stable(open, true),
            false => Ok(()),
        }
    }

    /// Follows the last use of an open file.
    pub(super) fn released(&self, open: OpenFile<'_>) {
        self.tainted.fetch_or(open.file.is_tainted(), SeqCst);
        if !open.is_writable() {
            return;
        }
        // A mapping can outlive the last `close`, and there is nobody to tell if its pages fail.
        if is_dirty(open.inode) {
            let _ = self.commit(open);
        }
        self.state.lock().writers -= 1;
        self.let_writer_go(open.inode);
    }

    /// Closes the writer once nothing more can be sent through it.
    pub(super) fn let_writer_go(&self, inode: &Inode) {
        let mut state = self.state.lock();
        let idle = state.writers == 0 && !is_dirty(inode);
        let writer = state.writer.take_if(|_| idle);
        self.has_writer.store(state.writer.is_some(), SeqCst);
        drop(state);
        drop(writer);
    }

    pub(super) fn close(&self) {
        let writer = self.has_writer.load(SeqCst).then(|| self.state.lock().writer.take());
        drop(writer);
    }
}
