// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows the changes that are not made through a mount, and reports them to inotify and fanotify.

use super::dentry::DentryRef;
use super::file::sharing;
use super::inode::{key_of, Inode};
use super::moves;
use super::superblock::Superblock;
use super::versions::Versions;
use crate::api::layer::{FileEvent, Key, Notice, Usage, Watcher};
use crate::base::error::Result;
use crate::base::posix::Kind;
use crate::linux::ffi::terminated;
use crate::linux::{c, compat};
use crate::model::locks::Lock;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The layer calls it only until `kill` removes it, which is before the superblock is shut down.
pub(super) struct Listener {
    sb: *mut c::super_block,
    /// What pairs the two halves of the latest move.
    cookie: AtomicU32,
}

// SAFETY: Looking up inodes does its own locking, and belongs to no thread.
unsafe impl Send for Listener {}
// SAFETY: As above.
unsafe impl Sync for Listener {}

impl Listener {
    /// # Safety
    ///
    /// `sb` is one of ours, and is not shut down before the result is last used.
    pub(super) unsafe fn new(sb: *mut c::super_block) -> Listener {
        Listener { sb, cookie: AtomicU32::new(0) }
    }

    #[inline(never)]
    fn report(&self, Notice { event, node, entry }: &Notice) -> Result {
        // SAFETY: The superblock outlasts the call.
        let layer = unsafe { Superblock::of(self.sb) }.layer();
        // Its readers take it for a C string, whatever length it is given.
        let text = entry.as_ref().map(|(dir, name)| terminated(&layer.shown_name(dir, name)?));
        let text = text.transpose()?;
        // SAFETY: As above.
        let (inode, dir) = unsafe {
            let dir = entry.as_ref().map(|(dir, _)| Inode::of_node(self.sb, dir.clone()));
            (Inode::of_node(self.sb, node.clone())?, dir.transpose()?)
        };
        let name = text
            .as_ref()
            .and_then(|text| text.split_last())
            .map(|(_, name)| compat::qstr(name))
            .transpose()?;
        let directory = if inode.kind() == Kind::Directory { c::FS_ISDIR } else { 0 };
        let (raw, dir) = (inode.as_ptr(), dir.as_ref().map_or(null_mut(), |dir| dir.as_ptr()));
        // SAFETY: Both inodes are held, and the name is copied. An event has a directory, or else
        // is one of the inode's own.
        unsafe {
            let name = name.as_ref().map_or(core::ptr::null(), core::ptr::from_ref);
            let send = |mask, own, cookie| {
                c::fsnotify(
                    mask | directory,
                    raw.cast(),
                    c::FSNOTIFY_EVENT_INODE,
                    dir,
                    name,
                    own,
                    cookie,
                );
            };
            let of_entry = |mask, cookie| {
                if !dir.is_null() {
                    send(mask, null_mut(), cookie);
                }
            };
            let of_file =
                |mask| send(mask | if dir.is_null() { 0 } else { c::FS_EVENT_ON_CHILD }, raw, 0);
            match event {
                FileEvent::Created => of_entry(c::FS_CREATE, 0),
                FileEvent::Removed => {
                    if directory == 0 {
                        c::fsnotify_inode(raw, c::FS_ATTRIB);
                    }
                    of_entry(c::FS_DELETE, 0);
                }
                FileEvent::MovedFrom => {
                    self.cookie.store(c::fsnotify_get_cookie(), Relaxed);
                    of_entry(c::FS_MOVED_FROM, self.cookie.load(Relaxed));
                }
                FileEvent::MovedTo => {
                    of_entry(c::FS_MOVED_TO, self.cookie.load(Relaxed));
                    c::fsnotify_inode(raw, c::FS_MOVE_SELF);
                }
                FileEvent::Altered => of_file(c::FS_ATTRIB),
                FileEvent::Written => of_file(c::FS_MODIFY),
                FileEvent::Closed => of_file(c::FS_CLOSE_WRITE),
                FileEvent::Replaced => {
                    [c::FS_MODIFY, c::FS_CLOSE_WRITE].into_iter().for_each(of_file)
                }
            }
        }
        Ok(())
    }
}

/// Makes sure that an inode with no name is evicted, with its watches, as soon as it is unused.
fn let_go(inode: &Inode) {
    // SAFETY: The inode is held, and an alias comes with a reference.
    unsafe {
        let raw = inode.as_ptr();
        c::fsnotify_inode(raw, c::FS_ATTRIB);
        c::d_mark_dontcache(raw);
        c::d_prune_aliases(raw);
        match c::d_find_any_alias(raw) {
            alias if alias.is_null() => c::fsnotify_inoderemove(raw),
            alias => c::dput(alias),
        }
    }
}

/// Brings what the VFS has of a file in line with what has happened to it.
fn follow(inode: &Inode, Notice { event, entry, .. }: &Notice) -> Result {
    // `copy_file_range` goes by the size, and asks nobody first.
    inode.follow_lower();
    match (event, inode.kind(), entry) {
        (FileEvent::Replaced, ..) => {
            inode.refresh()?;
            if inode.is_superseded() {
                let_go(inode);
            }
        }
        (FileEvent::MovedTo | FileEvent::Removed, Kind::Directory, _) => {
            // This comes first, so that no reference of ours counts as a use.
            moves::survives(inode)?;
            DentryRef::of(inode).into_iter().for_each(|dir| inode.superblock().moves.follow(dir));
        }
        (FileEvent::MovedTo, _, Some((dir, name))) => moves::follow_file(inode, dir, name)?,
        _ => {}
    }
    Ok(())
}

/// A failure costs only the event: the caches go by the layer's generation.
impl Watcher for Listener {
    fn changed(&self, notice: &Notice) {
        // SAFETY: The superblock outlasts the call.
        let (layer, watched) =
            unsafe { (Superblock::of(self.sb).layer(), c::fsnotify_sb_has_watchers(self.sb)) };
        // SAFETY: As above.
        let find = |key| unsafe { Inode::cached(self.sb, key, false) };
        if let Ok(Some(inode)) = key_of(layer, &notice.node).map(find) {
            let _ = follow(&inode, notice);
        }
        if watched {
            let _ = self.report(notice);
        }
    }

    fn resized(&self, handle: Key) {
        // SAFETY: The superblock outlasts the call.
        unsafe { Inode::cached(self.sb, handle, false) }.iter().for_each(|it| it.follow_lower());
    }

    fn has_open(&self, handle: Key) -> bool {
        // SAFETY: The superblock outlasts the call.
        let cached = unsafe { Inode::cached(self.sb, handle, false) };
        cached.is_some_and(|inode| inode.versions().is_some_and(Versions::is_open))
    }

    fn admit(&self, handle: Key, usage: Usage) -> Result {
        // SAFETY: The superblock outlasts the call.
        unsafe { sharing::admit(self.sb, handle, usage) }
    }

    fn lock_in_way(&self, handle: Key, wanted: &Lock) -> Option<Lock> {
        // SAFETY: The superblock outlasts the call.
        unsafe { sharing::lock_in_way(self.sb, handle, wanted) }
    }

    fn unlinked(&self, handle: Key) {
        // SAFETY: The superblock outlasts the call.
        let cached = unsafe { Inode::cached(self.sb, handle, false) };
        if let Some(inode) = cached.filter(|it| it.refresh().is_ok()) {
            let_go(&inode);
        }
    }
}
