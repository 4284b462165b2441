// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How an inode, and the descriptors that read it, follow a stored file from version to version.
//!
//! A reader is *midway* from when it opens or reads until a read returns zero. An inode moves on to
//! a new version unless that would cut such a reader off, which a version that only adds to the old
//! one does not. Otherwise it stays behind, like a file that has been renamed over, and the name
//! gets another inode of the same number.
//!
//! An inode with a page cache of its own can cache only one version, so any open holds it back.

use super::file::OpenFile;
use super::inode::{Inode, NodeRef};
use crate::api::layer::{File, Layer, OpenRequest};
use crate::base::error::{Error, Result, Unless};
use crate::linux::c;
use crate::linux::ffi::spin_lock;
use crate::linux::sys::Origin;
use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

/// `i_lock` orders each rise of a count against the choice to move on.
#[derive(Default)]
pub(super) struct Versions {
    /// How often the inode has moved on.
    moves: AtomicU32,
    midway: AtomicU32,
    writers: AtomicU32,
    opens: AtomicU32,
}

impl Versions {
    pub(super) fn is_open(&self) -> bool {
        self.opens.load(SeqCst) > 0
    }

    fn is_read(&self) -> bool {
        self.midway.load(SeqCst) > 0
    }
}

impl Inode {
    /// Moves on to the file's present version, or stays behind for good.
    #[inline(never)]
    pub(super) fn catch_up(&self) -> Result {
        let (Some(versions), layer) = (self.versions(), self.layer()) else { return Ok(()) };
        let handles = layer.handles()?;
        while !self.is_superseded() {
            let old = self.node();
            let mut new = match handles.successor(&old, self.key()).unless(Error::ESTALE)? {
                Some(Some(new)) => new,
                Some(None) => break,
                None => {
                    self.supersede();
                    break;
                }
            };

            let harmless = self.pages().is_none()
                && versions.is_read()
                && handles.extends(&old, &new) == Ok(true);
            self.replace_node(&old, &mut new, || {
                let allowed = match self.pages() {
                    Some(_) => !versions.is_open(),
                    None => versions.writers.load(SeqCst) == 0 && (harmless || !versions.is_read()),
                };
                versions.moves.fetch_add(allowed.into(), SeqCst);
                allowed
            });
        }
        Ok(())
    }
}

/// One descriptor's hold on the version that it uses. It must be ended with [`Hold::end`].
pub(super) struct Hold {
    counts: bool,
    writes: bool,
    /// It never holds the inode back. That is for nfsd and its like, which keep one descriptor for
    /// many users and always want the latest version.
    yields: bool,
    midway: AtomicBool,
    /// The inode's count of moves when the file in use was opened, and when the first was.
    moves: AtomicU32,
    first_moves: u32,
    /// Under `f_lock`.
    later: UnsafeCell<Option<File>>,
}

impl Hold {
    /// The node is the one to open.
    pub(super) fn new(inode: &Inode, writes: bool) -> (Hold, NodeRef<'_>) {
        // SAFETY: It only looks at the current task.
        let yields = unsafe { c::is_kernel_thread() };
        let midway = !writes && !yields;
        let moves = inode.versions().map_or(0, |versions| {
            let _lock = inode.lock_cache();
            versions.opens.fetch_add(1, SeqCst);
            versions.writers.fetch_add(writes.into(), SeqCst);
            versions.midway.fetch_add(midway.into(), SeqCst);
            versions.moves.load(SeqCst)
        });
        let hold = Hold {
            counts: true,
            writes,
            yields,
            midway: AtomicBool::new(midway),
            moves: AtomicU32::new(moves),
            first_moves: moves,
            later: UnsafeCell::new(None),
        };
        (hold, inode.node())
    }

    /// The hold of a strict file. It holds nothing back, since it always uses the latest version.
    pub(super) fn none(inode: &Inode) -> (Hold, NodeRef<'_>) {
        let hold = Hold {
            counts: false,
            writes: false,
            yields: true,
            midway: AtomicBool::new(false),
            moves: AtomicU32::new(0),
            first_moves: 0,
            later: UnsafeCell::new(None),
        };
        (hold, inode.node())
    }

    pub(super) fn end(&self, inode: &Inode) {
        self.reached_end(inode);
        if let Some(versions) = inode.versions().filter(|_| self.counts) {
            versions.writers.fetch_sub(self.writes.into(), SeqCst);
            versions.opens.fetch_sub(1, SeqCst);
        }
    }

    /// Called before data is read or mapped.
    pub(super) fn begin_reading(&self, inode: &Inode) {
        if let (Some(versions), false) =
            (inode.versions(), self.writes || self.yields || self.midway.load(SeqCst))
        {
            let _lock = inode.lock_cache();
            versions.midway.fetch_add((!self.midway.swap(true, SeqCst)).into(), SeqCst);
        }
    }

    pub(super) fn reached_end(&self, inode: &Inode) {
        if let (Some(versions), true) = (inode.versions(), self.midway.load(SeqCst)) {
            let _lock = inode.lock_cache();
            versions.midway.fetch_sub(self.midway.swap(false, SeqCst).into(), SeqCst);
        }
    }

    pub(super) fn has_followed(&self) -> bool {
        self.moves.load(SeqCst) != self.first_moves
    }

    /// The inode's version, open; `None` if that is still the one that was opened first.
    pub(super) fn later_file(&self, open: OpenFile<'_>, layer: &dyn Layer) -> Result<Option<File>> {
        let moves = open.inode.versions().map_or(0, |versions| versions.moves.load(SeqCst));
        if moves == self.first_moves {
            return Ok(None);
        }
        let mut fresh = None;
        if moves != self.moves.load(SeqCst) {
            // SAFETY: The file is held for the call.
            let origin = unsafe { Origin::new(open.raw) };
            let request = OpenRequest {
                origin: Some(&origin),
                stored: open.backing().is_some(),
                ..OpenRequest::default()
            };
            fresh = Some(layer.open(&open.inode.node(), &request)?);
        }
        // SAFETY: The file is alive, and its lock guards `later`. What that held is dropped after
        // the lock, with `fresh`.
        unsafe {
            let _lock = spin_lock(&raw mut (*open.raw).f_lock);
            let later = &mut *self.later.get();
            if fresh.is_some() && (moves.wrapping_sub(self.moves.load(SeqCst)) as i32) > 0 {
                core::mem::swap(later, &mut fresh);
                self.moves.store(moves, SeqCst);
            }
            Ok(later.clone())
        }
    }
}
