// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mappings of stored files.
//!
//! The kernel keeps only ext4's file in a mapping. So each gets an ext4 file of its own, whose
//! operations are changed in four places: it holds the Ficus file open, `msync` and `MADV_REMOVE`
//! go through that, and the layer is told whenever a page becomes writable, which it does again
//! after each writeback.

use super::backing::context;
use super::OpenFile;
use crate::api::layer::{Extent, File};
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, now_ms, share, Arc, Box, Event, EventOps, Once};
use crate::linux::c;
use crate::linux::ffi::{check, negative, status, zeroed, Defer, Table};
use crate::linux::sys::OwnedWork;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

type MakeWritable = unsafe extern "C" fn(*mut c::vm_fault) -> c::vm_fault_t;

/// What the `f_op` of a mapping's file points to.
#[repr(C)]
struct Mapping {
    operations: c::file_operations,
    ext4: &'static c::file_operations,
    make_writable: Once<MakeWritable>,
    /// A counted reference, which keeps the module loaded too.
    upper: *mut c::file,
    /// The version that is mapped.
    file: File,
    can_write: bool,
    quorum: Option<Quorum>,
}

impl Mapping {
    /// # Safety
    ///
    /// `raw` was made by `map`, and is held during `'a`.
    unsafe fn of<'a>(raw: *mut c::file) -> &'a Mapping {
        // SAFETY: The caller's promise; the operations come first.
        unsafe { &*(*raw).f_op.cast() }
    }

    fn upper(&self) -> OpenFile<'_> {
        // SAFETY: It is held for as long as the mapping.
        unsafe { OpenFile::new(self.upper) }
    }
}

/// Checks `write-quorum` for a fault. That takes the replica's lock, which comes before the address
/// space's, so another thread does it and the fault waits only so long.
struct Quorum {
    verdict: Arc<Verdict>,
    check: OwnedWork,
}

struct Verdict {
    given: Event,
    is_met: AtomicBool,
    holds_until: AtomicU64,
}

impl Quorum {
    const HOLDS_MS: u64 = 100;
    const PATIENCE_MS: u64 = 30_000;

    fn new(file: File) -> Result<Quorum> {
        let (is_met, holds_until) = Default::default();
        let verdict = share(Verdict { given: Event::new()?, is_met, holds_until })?;
        let shared = verdict.clone();
        let check = OwnedWork::new(move |_| {
            shared.is_met.store(file.admit_write().is_ok(), SeqCst);
            shared.holds_until.store(now_ms() + Quorum::HOLDS_MS, SeqCst);
            shared.given.signal();
        })?;
        Ok(Quorum { verdict, check })
    }

    fn require(&self) -> Result {
        let Verdict { given, is_met, holds_until } = &*self.verdict;
        let seen = given.count();
        if now_ms() >= holds_until.load(SeqCst) {
            self.check.queue(0);
            given.wait(seen, Quorum::PATIENCE_MS)?;
            (given.count() != seen).then_some(()).ok_or(Error::EHOSTDOWN)?;
        }
        is_met.load(SeqCst).then_some(()).ok_or(Error::EHOSTDOWN)
    }
}

static AREA: Table<c::vm_operations_struct> = Table(zeroed!(c::vm_operations_struct {
    fault: Some(c::filemap_fault),
    map_pages: Some(c::filemap_map_pages),
    page_mkwrite: Some(make_writable),
}));

/// ext4's hook, if that is all that [`AREA`] would have to pass on. With DAX it is not.
fn hook_of(lower: &c::vm_operations_struct) -> Option<MakeWritable> {
    let plain = lower.fault.map(|it| it as usize) == AREA.0.fault.map(|it| it as usize);
    lower.page_mkwrite.filter(|_| plain && lower.open.is_none() && lower.close.is_none())
}

/// # Safety
///
/// `area` is being set up for `open`, whose version `file` is.
#[inline(never)]
pub(super) unsafe fn map(open: OpenFile<'_>, file: &File, area: *mut c::vm_area_struct) -> Result {
    let stored = file.path().backing().ok_or(Error::EIO)?;
    // SAFETY: The caller's promise.
    let can_write = unsafe { c::vma_is_shared_maywrite(area) };
    let needs_quorum = can_write && file.terms().quorum > 0;
    let quorum = || Quorum::new(file.clone());
    let (quorum, own) = (needs_quorum.then(quorum).transpose()?, stored.disk_file().reopen()?);
    // SAFETY: The caller's promise. The new file is not shared yet, and ext4's table is static and
    // has no owner to count. From here on `release` frees the mapping. The area trades the file
    // above for the new one, and nobody else can use the area yet.
    unsafe {
        let ext4 = &*(*own.as_ptr()).f_op;
        let mapping = boxed(Mapping {
            operations: c::file_operations {
                mmap_prepare: Some(prepare),
                fsync: Some(fsync),
                fallocate: Some(fallocate),
                release: Some(release),
                ..*ext4
            },
            ext4,
            make_writable: Once::new(),
            upper: open.raw,
            file: file.clone(),
            can_write,
            quorum,
        })?;
        c::get_file(open.raw);
        (*own.as_ptr()).f_op = Box::into_raw(mapping).cast_const().cast();
        check(c::backing_file_mmap(own.as_ptr(), area, &mut context()))?;
        match Mapping::of(own.as_ptr()).make_writable.as_ref() {
            Some(_) if can_write => stored.expose(),
            None if can_write => drop(stored.writing(Extent::Mapping)?),
            _ => {}
        }
    }
    Ok(())
}

/// `remap_file_pages` comes here too.
unsafe extern "C" fn prepare(area: *mut c::vm_area_desc) -> i32 {
    // SAFETY: The contract of this slot, which is that of ext4's as well.
    status(|| unsafe {
        let mapping = Mapping::of((*area).file);
        check(mapping.ext4.mmap_prepare.ok_or(Error::ENODEV)?(area))?;
        if let Some(hook) = (*area).vm_ops.as_ref().and_then(hook_of).filter(|_| mapping.can_write)
        {
            mapping.make_writable.populate(hook);
            (*area).vm_ops = &AREA.0;
        }
        Ok(())
    })
}

unsafe extern "C" fn fsync(raw: *mut c::file, _: i64, _: i64, data_only: i32) -> i32 {
    // SAFETY: The contract of this slot.
    status(|| unsafe { Mapping::of(raw) }.upper().sync(data_only != 0))
}

unsafe extern "C" fn fallocate(raw: *mut c::file, mode: i32, offset: i64, length: i64) -> isize {
    // SAFETY: The contract of this slot. The caller's right to write to ext4 comes after Ficus's
    // locks, so it is given up for the call.
    unsafe {
        c::file_end_write(raw);
        let _resume = Defer(|| c::file_start_write(raw));
        c::vfs_fallocate(Mapping::of(raw).upper, mode, offset, length) as isize
    }
}

unsafe extern "C" fn release(inode: *mut c::inode, raw: *mut c::file) -> i32 {
    // SAFETY: This is the file's last use, and `map` left the box. The VFS reads the table once
    // more. The file above is closed only after this has returned.
    unsafe {
        let mapping = Box::from_raw((*raw).f_op.cast::<Mapping>().cast_mut());
        (*raw).f_op = mapping.ext4;
        let (upper, code) = (mapping.upper, mapping.ext4.release.map_or(0, |it| it(inode, raw)));
        if mapping.can_write {
            // Nobody is left to tell of a failure; `msync` does that.
            let _ = mapping.upper().close();
        }
        drop(mapping);
        c::fput(upper);
        code
    }
}

/// The page is dirty and locked by the time that the write counts as ended, so whoever writes it
/// back after that takes the right to store away again.
unsafe extern "C" fn make_writable(fault: *mut c::vm_fault) -> c::vm_fault_t {
    // SAFETY: The contract of this slot: the area, its file and the folio are held.
    unsafe {
        let (mapping, folio) = (Mapping::of(c::fault_file(fault)), c::fault_folio(fault));
        let extent = Extent::Pages(c::folio_pos(folio) as u64, c::folio_size(folio) as u64);
        let write = || {
            mapping.quorum.iter().try_for_each(Quorum::require)?;
            let _writing = mapping.file.path().backing().ok_or(Error::EIO)?.writing(extent)?;
            let code = mapping.make_writable.as_ref().ok_or(Error::EIO)?(fault);
            // Without delayed allocation, ext4 leaves this to its caller.
            if code & c::VM_FAULT_LOCKED != 0 {
                c::folio_mark_dirty(folio);
            }
            Ok(code)
        };
        write().unwrap_or_else(|error| c::vmf_fs_error(negative(error)))
    }
}
