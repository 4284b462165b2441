// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mappings of stored files. They are ext4's own, except that a shared one that can write tells the
//! layer whenever a page becomes writable, which it does again after each writeback.

use super::stored::context;
use crate::error::{Error, Result};
use crate::layer::File;
use crate::linux::c;
use crate::linux::ffi::{check, negative, zeroed, Table};
use crate::physical::Extent;
use crate::platform::{share, Arc};
use core::mem::ManuallyDrop;

type MakeWritable = unsafe extern "C" fn(*mut c::vm_fault) -> c::vm_fault_t;

/// What an area's private data is a counted reference to. The area's file keeps the module loaded.
struct Mapping {
    file: Arc<File>,
    make_writable: MakeWritable,
}

static OPERATIONS: Table<c::vm_operations_struct> = Table(zeroed!(c::vm_operations_struct {
    open: Some(open),
    close: Some(close),
    fault: Some(c::filemap_fault),
    map_pages: Some(c::filemap_map_pages),
    page_mkwrite: Some(make_writable),
}));

/// ext4's hook, if that is all that [`OPERATIONS`] would have to pass on. With DAX it is not.
fn hook_of(lower: &c::vm_operations_struct) -> Option<MakeWritable> {
    let plain = lower.fault.map(|it| it as usize) == OPERATIONS.0.fault.map(|it| it as usize);
    lower.page_mkwrite.filter(|_| plain && lower.open.is_none() && lower.close.is_none())
}

/// # Safety
///
/// `area` is being set up for the file above `file`.
pub(super) unsafe fn map(file: &Arc<File>, area: *mut c::vm_area_struct) -> Result {
    let File::Stored(stored) = &**file else { return Err(Error::EIO) };
    // SAFETY: The caller's promise. The area trades its file for the lower one, but the caller of
    // `mmap` still holds the one above. Nobody else can use the area yet.
    unsafe {
        check(c::backing_file_mmap(stored.disk_file().as_ptr(), area, &mut context()))?;
        if !c::vma_is_shared_maywrite(area) {
            return Ok(());
        }
        let (operations, private) = (c::vma_operations(area), c::vma_private(area));
        let hook = (*operations).as_ref().and_then(hook_of).filter(|_| (*private).is_null());
        let Some(make_writable) = hook else {
            return stored.begin_write(Extent::Mapping).map(drop);
        };
        *private =
            Arc::into_raw(share(Mapping { file: file.clone(), make_writable })?).cast_mut().cast();
        *operations = &OPERATIONS.0;
        stored.expose();
    }
    Ok(())
}

/// # Safety
///
/// `area` has [`OPERATIONS`], and is not closed while the result is used.
unsafe fn mapping_of(area: *mut c::vm_area_struct) -> ManuallyDrop<Arc<Mapping>> {
    // SAFETY: The caller's promise; `map` left the reference.
    ManuallyDrop::new(unsafe { Arc::from_raw((*c::vma_private(area)).cast_const().cast()) })
}

unsafe extern "C" fn open(area: *mut c::vm_area_struct) {
    // SAFETY: The area is a copy of one of ours, and needs a reference of its own.
    core::mem::forget(Arc::clone(&*unsafe { mapping_of(area) }));
}

unsafe extern "C" fn close(area: *mut c::vm_area_struct) {
    // SAFETY: This is the area's last use.
    drop(ManuallyDrop::into_inner(unsafe { mapping_of(area) }));
}

/// The page is dirty and locked by the time that the write counts as ended, so whoever writes it
/// back after that takes the right to store away again.
unsafe extern "C" fn make_writable(fault: *mut c::vm_fault) -> c::vm_fault_t {
    // SAFETY: The contract of this slot: the area and the folio are held.
    unsafe {
        let (mapping, folio) = (mapping_of(c::fault_area(fault)), c::fault_folio(fault));
        let extent = Extent::Pages(c::folio_pos(folio) as u64, c::folio_size(folio) as u64);
        let File::Stored(file) = &*mapping.file else { return c::vmf_fs_error(-c::EIO) };
        let _writing = match file.begin_write(extent) {
            Ok(writing) => writing,
            Err(error) => return c::vmf_fs_error(negative(error)),
        };
        let code = (mapping.make_writable)(fault);
        // Without delayed allocation, ext4 leaves this to its caller.
        if code & c::VM_FAULT_LOCKED != 0 {
            c::folio_mark_dirty(folio);
        }
        code
    }
}
