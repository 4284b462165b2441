// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Notes the files of a store that something other than Ficus changes.

use crate::base::error::{Error, Result};
use crate::base::platform::{Beneath, EventOps, Rank};
use crate::linux::c;
use crate::linux::ffi::{check, check_pointer, zeroed, Defer, Table};
use crate::linux::sys::credentials::is_acting_for_ficus;
use crate::linux::sys::{boxed, Arc, Box, Event, Inode, Mutex, Path};
use core::ffi::c_void;
use core::pin::Pin;
use kernel::alloc::flags::GFP_KERNEL;
use kernel::init::InPlaceInit;
use kernel::sync::Completion;
use kernel::types::Opaque;

/// Beyond this many files, only a scan can catch up.
const MAX_FILES: usize = 1 << 16;
const ENTRY_EVENTS: u32 = c::FS_CREATE | c::FS_DELETE | c::FS_MOVED_FROM | c::FS_MOVED_TO;
const EVENTS: u32 = ENTRY_EVENTS | c::FS_MODIFY | c::FS_ATTRIB | c::FS_CLOSE_WRITE | c::FS_ISDIR;

/// A mark on the whole ext4, since one on each directory would pin them all in memory.
#[repr(C)]
struct Mark {
    raw: Opaque<c::fsnotify_mark>,
    root: Path,
    except: Path,
    changed: Mutex<Beneath>,
    wake: Arc<Event>,
    freed: Pin<Box<Completion>>,
}

pub(super) struct Watch {
    group: *mut c::fsnotify_group,
    mark: Box<Mark>,
}

// SAFETY: fsnotify does its own locking, and its objects belong to no thread.
unsafe impl Send for Watch {}
// SAFETY: As above.
unsafe impl Sync for Watch {}

static OPERATIONS: Table<c::fsnotify_ops> =
    Table(zeroed!(c::fsnotify_ops { handle_event: Some(handle), free_mark: Some(free) }));

impl Watch {
    pub(super) fn new(root: Path, except: Path, wake: Arc<Event>) -> Result<Watch> {
        let freed = Box::pin_init(Completion::new(), GFP_KERNEL).map_err(|_| Error::ENOMEM)?;
        let (sb, changed) = (root.superblock(), Mutex::new(Beneath::default(), Rank::Leaf)?);
        let mark = boxed(Mark { raw: Opaque::uninit(), root, except, changed, wake, freed })?;
        // SAFETY: The table is static, and the mark is at its final address. Dropping the watch
        // undoes this, whether or not the mark was added.
        unsafe {
            let group = check_pointer(c::fsnotify_alloc_group(&OPERATIONS.0, 0))?;
            let (raw, watch) = (mark.raw.get(), Watch { group, mark });
            c::fsnotify_init_mark(raw, group);
            (*raw).mask = EVENTS;
            check(c::fsnotify_add_mark(raw, sb.cast(), c::FSNOTIFY_OBJ_TYPE_SB, 0))?;
            Ok(watch)
        }
    }

    pub(super) fn take(&self) -> Beneath {
        core::mem::take(&mut *self.mark.changed.lock())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let raw = self.mark.raw.get();
        // SAFETY: Both references are ours. `free` is called once no event can reach the mark, and
        // the last wait is for its return.
        unsafe {
            c::fsnotify_destroy_mark(raw, self.group);
            c::fsnotify_put_mark(raw);
            c::fsnotify_wait_marks_destroyed();
            self.mark.freed.wait_for_completion();
            c::fsnotify_wait_marks_destroyed();
            c::fsnotify_put_group(self.group);
        }
    }
}

unsafe extern "C" fn free(raw: *mut c::fsnotify_mark) {
    // SAFETY: It is the first field of a `Mark`, which waits for this.
    unsafe { &*raw.cast::<Mark>() }.freed.complete_all();
}

impl Mark {
    /// # Safety
    ///
    /// `dentry` is null or held.
    unsafe fn covers(&self, dentry: *mut c::dentry) -> bool {
        // SAFETY: The caller's promise; the paths hold theirs.
        let is_in = |dir: &Path| unsafe { c::is_subdir(dentry, dir.dentry()) };
        !dentry.is_null() && is_in(&self.root) && !is_in(&self.except)
    }

    /// `None` is a change to a file that could not be held.
    fn note(&self, file: Option<Inode>, altered: bool) {
        let mut changed = self.changed.lock();
        let last = changed.files.last().map(|(it, altered)| (it.0.dentry(), *altered));
        // A clone goes in, so that the lock is free when the file is let go.
        let noted = file.as_ref().is_some_and(|file| {
            last == Some((file.0.dentry(), altered))
                || (changed.files.len() < MAX_FILES
                    && changed.files.push((file.clone(), altered)).is_ok())
        });
        changed.incomplete |= !noted;
        drop(changed);
        self.wake.signal();
    }
}

unsafe extern "C" fn handle(
    _: *mut c::fsnotify_group,
    mask: u32,
    data: *const c_void,
    kind: i32,
    dir: *mut c::inode,
    _: *const c::qstr,
    _: u32,
    marks: *mut c::fsnotify_iter_info,
) -> i32 {
    if is_acting_for_ficus() {
        return 0;
    }
    // SAFETY: The contract of this slot: the mark, the data and the directory last for the call.
    // Aliases come with references, and one that is obtained takes that of its inode.
    unsafe {
        let mark = &*c::fsnotify_iter_sb_mark(marks).cast::<Mark>();
        let (inode, given) =
            (c::fsnotify_data_inode(data, kind), c::fsnotify_data_dentry(data, kind));
        if inode.is_null() {
            return 0;
        }
        let anchor = match (mask & ENTRY_EVENTS != 0, given.is_null()) {
            (true, _) => c::d_find_any_alias(dir),
            (false, true) => c::d_find_any_alias(inode),
            (false, false) => c::dget(given),
        };
        let _put = Defer(|| c::dput(anchor));
        if !mark.covers(anchor) || inode == mark.except.inode() {
            return 0;
        }
        let dentry = match given.is_null() {
            true => check_pointer(c::d_obtain_alias(c::igrab(inode))).ok(),
            false => Some(c::dget(given)),
        };
        // A change of the link count is the same event, but comes with no dentry.
        let altered = mask & c::FS_ATTRIB != 0 && !given.is_null();
        mark.note(dentry.map(|dentry| Inode(Path::adopt(mark.root.mount(), dentry))), altered);
    }
    0
}
