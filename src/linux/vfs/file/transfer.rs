// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Moves pages between the mount's page cache and an open file, a run of them to a call.
//!
//! Large folios are never asked for, so every folio here is one page.

use super::OpenFile;
use crate::api::layer::File;
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;
use crate::linux::c;
use crate::linux::ffi::{check_pointer, negative, status, zeroed, Defer, Table};
use crate::linux::vfs::inode::Inode;
use core::ffi::c_void;
use core::ptr::null_mut;
use core::slice;
use kernel::page::PAGE_SIZE;

/// The most pages in one request.
pub(in crate::linux::vfs) const BATCH: usize = (1 << 20) / PAGE_SIZE;

type Migrate = unsafe extern "C" fn(
    *mut c::address_space,
    *mut c::folio,
    *mut c::folio,
    c::migrate_mode,
) -> i32;
#[cfg(CONFIG_MIGRATION)]
const MIGRATE: Option<Migrate> = Some(c::filemap_migrate_folio);
#[cfg(not(CONFIG_MIGRATION))]
const MIGRATE: Option<Migrate> = None;

pub(in crate::linux::vfs) static OPERATIONS: Table<c::address_space_operations> =
    Table(zeroed!(c::address_space_operations {
        read_folio: Some(read_folio),
        readahead: Some(readahead),
        write_begin: Some(write_begin),
        write_end: Some(write_end),
        writepages: Some(writepages),
        dirty_folio: Some(c::filemap_dirty_folio),
        migrate_folio: MIGRATE,
    }));

/// Copies `data` to the start of a folio, and clears the rest.
///
/// # Safety
///
/// The folio is locked and not up to date, so that nobody else uses its memory.
unsafe fn fill(folio: *mut c::folio, data: &[u8]) {
    // SAFETY: The caller's promise; no more than a page is written.
    unsafe {
        let (start, length) = (c::kmap_local_folio(folio).cast::<u8>(), data.len().min(PAGE_SIZE));
        start.copy_from_nonoverlapping(data.as_ptr(), length);
        start.add(length).write_bytes(0, PAGE_SIZE - length);
        c::kunmap_local(start.cast());
        c::flush_dcache_folio(folio);
    }
}

/// Caches the whole of a file's contents, as far as there is memory. The inode is locked.
pub(in crate::linux::vfs) fn preload(inode: &Inode, contents: &[u8]) {
    for (index, piece) in contents.chunks(PAGE_SIZE).enumerate() {
        // SAFETY: The inode is alive. The folio comes locked, with a reference.
        unsafe {
            let found = c::write_begin_get_folio((*inode.as_ptr()).i_mapping, index);
            let Ok(folio) = check_pointer(found) else { return };
            if !c::folio_test_uptodate(folio) {
                fill(folio, piece);
                c::folio_mark_uptodate(folio);
            }
            c::folio_unlock(folio);
            c::folio_put(folio);
        }
    }
}

/// Reads a run of folios, and leaves them locked and unmarked.
///
/// # Safety
///
/// `raw` is null or an open file of theirs, and they are as [`fill`] needs.
unsafe fn read_run(raw: *mut c::file, folios: &[*mut c::folio]) -> Result {
    // Only the kernel's own probes read with no open file.
    let (Some(&first), false) = (folios.first(), raw.is_null()) else { return Err(Error::EIO) };
    // SAFETY: The caller's promise.
    unsafe {
        let (open, start) = (OpenFile::new(raw), c::folio_pos(first));
        let rest = c::i_size_read(open.inode.as_ptr()).saturating_sub(start).max(0) as usize;
        let mut data = Vec::new();
        data.resize(rest.min(folios.len() * PAGE_SIZE), 0)?;
        open.file.read(start as u64, &mut data)?;
        let mut pieces = data.chunks(PAGE_SIZE);
        folios.iter().for_each(|&folio| fill(folio, pieces.next().unwrap_or_default()));
    }
    Ok(())
}

unsafe extern "C" fn read_folio(raw: *mut c::file, folio: *mut c::folio) -> i32 {
    // SAFETY: The contract of this slot. Ending the read unlocks the folio.
    unsafe {
        let code = status(|| read_run(raw, &[folio]));
        c::folio_end_read(folio, code == 0);
        code
    }
}

/// What is left unread is read page by page when it is needed, and its error reported then.
unsafe extern "C" fn readahead(control: *mut c::readahead_control) {
    // SAFETY: The contract of this slot: the folios are consecutive, and each stays locked, and so
    // in the cache, until its read is ended.
    unsafe {
        let Ok(mut run) = Vec::with_capacity(BATCH) else { return };
        loop {
            run.clear();
            while run.len() < BATCH {
                let folio = c::readahead_folio(control);
                if folio.is_null() {
                    break;
                }
                // There is room.
                let _ = run.push(folio);
            }
            let read = read_run((*control).file, &run).is_ok();
            run.iter().for_each(|&folio| c::folio_end_read(folio, read));
            if !read || run.len() < BATCH {
                return;
            }
        }
    }
}

unsafe extern "C" fn write_begin(
    iocb: *const c::kiocb,
    mapping: *mut c::address_space,
    position: i64,
    length: u32,
    found: *mut *mut c::folio,
    _: *mut *mut c_void,
) -> i32 {
    // SAFETY: The contract of this slot. The folio comes locked, with a reference.
    status(|| unsafe {
        let folio =
            check_pointer(c::write_begin_get_folio(mapping, position as usize / PAGE_SIZE))?;
        if !c::folio_test_uptodate(folio) && (length as usize) < PAGE_SIZE {
            read_run((*iocb).ki_filp, &[folio]).inspect_err(|_| {
                c::folio_unlock(folio);
                c::folio_put(folio);
            })?;
            c::folio_mark_uptodate(folio);
        }
        *found = folio;
        Ok(())
    })
}

unsafe extern "C" fn write_end(
    _: *const c::kiocb,
    mapping: *mut c::address_space,
    position: i64,
    length: u32,
    copied: u32,
    folio: *mut c::folio,
    _: *mut c_void,
) -> i32 {
    // SAFETY: The contract of this slot: the inode is locked, and the folio is `write_begin`'s.
    unsafe {
        // A page that was not read is good only if all of it has been written.
        let copied = if copied == length || c::folio_test_uptodate(folio) { copied } else { 0 };
        if copied > 0 {
            let (inode, end) = ((*mapping).host, position + i64::from(copied));
            c::folio_mark_uptodate(folio);
            c::i_size_write(inode, c::i_size_read(inode).max(end));
            c::folio_mark_dirty(folio);
        }
        c::folio_unlock(folio);
        c::folio_put(folio);
        copied as i32
    }
}

/// Consecutive folios that are under writeback, and a copy of their data.
struct Run<'a> {
    inode: &'a Inode,
    folios: Vec<*mut c::folio>,
    data: Vec<u8>,
    start: i64,
    room: usize,
    /// The first failure. After it nothing more is tried, so that one dead server costs one wait.
    outcome: Result,
}

impl Run<'_> {
    /// # Safety
    ///
    /// The folio is the inode's, and is as `writeback_iter` gives it. This unlocks it.
    unsafe fn add(&mut self, folio: *mut c::folio) {
        // SAFETY: The caller's promise. Whoever stores to the page meanwhile makes it dirty again.
        unsafe {
            let position = c::folio_pos(folio);
            if self.folios.len() >= self.room || position != self.start + self.data.len() as i64 {
                self.send();
                self.start = position;
            }
            let _unlock = Defer(|| c::folio_unlock(folio));
            let length =
                (c::i_size_read(self.inode.as_ptr()) - position).clamp(0, PAGE_SIZE as i64);
            c::folio_start_writeback(folio);
            let page = c::kmap_local_folio(folio);
            // There is room for both.
            let _ =
                self.data.extend_from_slice(slice::from_raw_parts(page.cast(), length as usize));
            let _ = self.folios.push(folio);
            c::kunmap_local(page);
        }
    }

    fn send(&mut self) {
        if let (Some(pages), false, Ok(())) =
            (self.inode.pages(), self.data.is_empty(), self.outcome)
        {
            let write = |file: File| file.write(self.start as u64, &self.data);
            let writer = pages.writer().filter(|_| !pages.is_fenced(self.inode));
            self.outcome = writer.ok_or(Error::EIO).and_then(write);
            pages.changing();
            // For a remote file, the reply to the write has cached the attributes.
            let found =
                self.outcome.and_then(|()| self.inode.layer().attributes(&self.inode.node()));
            match &found {
                Ok(found) => pages.wrote(found, self.inode.superblock().generation()),
                // The cache may hold what the file does not.
                Err(_) => pages.doubt(),
            }
        }
        // SAFETY: The inode is alive, and folios under writeback are not truncated.
        unsafe {
            let mapping = (*self.inode.as_ptr()).i_mapping;
            for &folio in &self.folios {
                match self.outcome {
                    Ok(()) => {}
                    // The writer was killed, and the flusher will send them.
                    Err(Error::EINTR) => drop(c::filemap_dirty_folio(mapping, folio)),
                    Err(error) => c::mapping_set_error(mapping, negative(error)),
                }
                c::folio_end_writeback(folio);
            }
        }
        self.folios.clear();
        self.data.clear();
    }
}

unsafe extern "C" fn writepages(
    mapping: *mut c::address_space,
    control: *mut c::writeback_control,
) -> i32 {
    // SAFETY: The contract of this slot. The iteration is run to its end, as it must be.
    status(|| unsafe {
        // Reclaim could otherwise evict this very inode, and wait for this writeback to end.
        let flags = c::memalloc_nofs_save();
        let _restore = Defer(|| c::memalloc_nofs_restore(flags));
        let (inode, room) = (Inode::from_raw((*mapping).host), (*mapping).nrpages.clamp(1, BATCH));
        let (folios, data) = (Vec::with_capacity(room)?, Vec::with_capacity(room * PAGE_SIZE)?);
        let mut run = Run { inode, folios, data, start: 0, room, outcome: Ok(()) };
        let (mut folio, mut code) = (null_mut(), 0);
        loop {
            folio = c::writeback_iter(mapping, control, folio, &mut code);
            if folio.is_null() {
                break;
            }
            run.add(folio);
        }
        run.send();
        if let Some(pages) = inode.pages() {
            pages.pass_fence(inode);
            pages.let_writer_go(inode);
        }
        run.outcome
    })
}
