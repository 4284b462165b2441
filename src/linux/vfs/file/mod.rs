// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Open regular files. Each operation takes the file's [`DataPath`].
//!
//! `copy_file_range` is left to the VFS, which turns it into splices, as it does for ext4.

mod backing;
mod cached;
mod direct;
pub(super) mod locks;
mod mapping;
pub(super) mod observed;
pub(super) mod sharing;
pub(super) mod transfer;

use super::dentry::Dentry;
use super::inode::Inode;
use super::versions::Hold;
use crate::api::layer::{BackingFile, DataPath, File, Layer, OpenRequest};
use crate::base::error::{Error, Result};
use crate::linux::ffi::{check, negative, size, status, zeroed, Table};
use crate::linux::sys::{Heap, Origin};
use crate::linux::{c, compat};
use crate::logical::Claim;
use crate::physical;
use core::ffi::c_void;
use core::sync::atomic::Ordering::Relaxed;
use kernel::alloc::flags::GFP_KERNEL;

const COMMON: c::file_operations = zeroed!(c::file_operations {
    open: Some(open),
    flush: Some(flush),
    release: Some(release),
    llseek: Some(llseek),
    read_iter: Some(read),
    write_iter: Some(write),
    splice_read: Some(splice_read),
    splice_write: Some(splice_write),
    mmap: Some(mmap),
    fsync: Some(fsync),
    fallocate: Some(fallocate),
    fadvise: Some(fadvise),
    setlease: Some(set_lease),
    lock: Some(locks::act),
    flock: Some(locks::act),
});

/// The VFS queues those who wait for a lock, so the kernel's servers need not poll.
pub(super) static OPERATIONS: Table<c::file_operations> =
    Table(c::file_operations { fop_flags: c::FOP_ASYNC_LOCK, ..COMMON });

/// For a file whose locks the layers decide.
static LAYERED: Table<c::file_operations> = Table(COMMON);

/// A descriptor is allocated for each open, so it uses the faster allocator.
type Box<T> = kernel::alloc::Box<T, Heap>;

/// What `private_data` points to.
struct Descriptor {
    file: File,
    hold: Hold,
    /// Present if it was opened to be run.
    program: Option<Claim>,
}

/// An open regular file of a Ficus mount, for the length of a callback.
#[derive(Clone, Copy)]
pub(super) struct OpenFile<'a> {
    pub(super) raw: *mut c::file,
    pub(super) inode: &'a Inode,
    pub(super) file: &'a File,
    hold: &'a Hold,
}

impl<'a> OpenFile<'a> {
    /// # Safety
    ///
    /// `raw` was opened by `open` below, and is held during `'a`.
    pub(super) unsafe fn new(raw: *mut c::file) -> Self {
        // SAFETY: The caller's promise.
        let (inode, Descriptor { file, hold, .. }) =
            unsafe { (Inode::from_raw((*raw).f_inode), &*(*raw).private_data.cast()) };
        OpenFile { raw, inode, file, hold }
    }

    pub(super) fn backing(self) -> Option<&'a dyn BackingFile> {
        self.file.path().backing()
    }

    /// What closing a descriptor does, besides letting go of its locks.
    pub(super) fn close(self) -> Result {
        self.inode.pages().filter(|_| self.is_writable()).map_or(Ok(()), |it| it.commit(self))?;
        match self.file.terms().safety {
            true => self.file.close(&self.inode.node()),
            false => Ok(()),
        }
    }

    /// As [`Inode::bottom_layer`].
    pub(super) fn bottom_layer(self) -> Result<&'a dyn Layer> {
        self.inode.bottom_layer()
    }

    /// What `fsync` does.
    pub(super) fn sync(self, data_only: bool) -> Result {
        match self.inode.pages() {
            Some(pages) => pages.sync(self, data_only)?,
            None => self.file.sync(data_only)?,
        }
        self.inode.layer().policies().secure(&self.inode.node())
    }

    /// The inode's version, unless that is still the one that was opened.
    pub(super) fn later_file(self) -> Result<Option<File>> {
        self.hold.later_file(self, self.inode.layer())
    }

    /// Whether a write of so many bytes failed with `ENOSPC`, and kept versions have been dropped
    /// to make room.
    fn has_made_room(self, outcome: Result<isize>, bytes: u64) -> bool {
        outcome == Ok(negative(Error::ENOSPC) as isize)
            && self.inode.layer().replica().is_some_and(|it| physical::free_space(it, bytes))
    }

    /// Runs a write again if room has been made for it. A failed try must leave its arguments
    /// unchanged.
    fn with_room(self, bytes: u64, mut write: impl FnMut() -> Result<isize>) -> Result<isize> {
        match write() {
            outcome if self.has_made_room(outcome, bytes) => write(),
            outcome => outcome,
        }
    }

    /// The same for `write_iter`, where a failure may have used up part of the request.
    ///
    /// # Safety
    ///
    /// The arguments are those of that slot.
    unsafe fn write_backing(
        self,
        file: &dyn BackingFile,
        iocb: *mut c::kiocb,
        iter: *mut c::iov_iter,
    ) -> Result<isize> {
        // SAFETY: The caller's promise. An iterator is a plain cursor, and the request is still
        // ours after an error.
        unsafe {
            let (flags, position, source) = ((*iocb).ki_flags, (*iocb).ki_pos, iter.read());
            let (length, size) = (compat::iter_count(iter), c::i_size_read(self.inode.as_ptr()));
            let is_durable = flags & c::IOCB_DSYNC != 0;
            let write = if self.file.terms().safety && is_durable {
                backing::write_safely
            } else {
                backing::write
            };
            let outcome = write(self, file, iocb, iter);
            if !self.has_made_room(outcome, length as u64) {
                return outcome;
            }
            // If only making it stable has failed, it must not be appended twice.
            let grew =
                compat::iter_count(iter) != length && c::i_size_read(self.inode.as_ptr()) != size;
            if flags & c::IOCB_APPEND != 0 && is_durable && grew {
                return outcome;
            }
            iter.write(source);
            (*iocb).ki_pos = position;
            write(self, file, iocb, iter)
        }
    }

    /// Whether each write must be stable when it returns.
    fn is_sync(self) -> bool {
        // SAFETY: The file is alive, and this flag never changes.
        self.inode.is_sync() || unsafe { (*self.raw).f_flags } & c::O_DSYNC != 0
    }

    /// Runs `body` on the version of a stored file that the inode has now.
    fn with_version<T>(self, body: impl FnOnce(&dyn BackingFile) -> Result<T>) -> Result<T> {
        body(self.later_file()?.as_ref().unwrap_or(self.file).path().backing().ok_or(Error::EIO)?)
    }

    /// The same for a read of some bytes, which gives none only at the end.
    fn reading(self, read: impl FnOnce(&dyn BackingFile) -> Result<isize>) -> Result<isize> {
        self.hold.begin_reading(self.inode);
        let outcome = self.with_version(read);
        if outcome == Ok(0) {
            self.hold.reached_end(self.inode);
        }
        outcome
    }

    /// Locks a stored file for a change of contents, and drops its privileges. Unless it may have
    /// any, writers share the lock.
    pub(super) fn lock_for_write(self) -> Result<impl Drop + 'a> {
        self.file.admit_write()?;
        self.inode.ensure_current()?;
        // SAFETY: The inode is alive.
        let flags = unsafe { (&raw const (*self.inode.as_ptr()).i_flags).read_volatile() };
        let lock = self.inode.lock(flags & c::S_NOSEC == 0);
        self.drop_privileges().map(|()| lock)
    }

    /// Takes away setuid bits and capabilities as the writer's rights require. The inode is locked.
    pub(super) fn drop_privileges(self) -> Result {
        // SAFETY: The file is alive.
        check(unsafe { c::file_remove_privs(self.raw) })
    }

    pub(super) fn is_writable(self) -> bool {
        // SAFETY: The file is alive, and this bit never changes.
        unsafe { (*self.raw).f_mode & c::FMODE_WRITE != 0 }
    }
}

unsafe extern "C" fn open(inode: *mut c::inode, raw: *mut c::file) -> i32 {
    // SAFETY: The VFS holds the file, and through it the inode and the dentry.
    let (inode, dentry, origin, writable, task) = unsafe {
        let (dentry, writable) = (compat::file_dentry(raw), (*raw).f_mode & c::FMODE_WRITE != 0);
        (Inode::from_raw(inode), Dentry::new(dentry), Origin::new(raw), writable, c::get_current())
    };
    status(|| {
        // A file that a peer has replaced must not be written through a path walk that just missed
        // the replacement. So each opener gets `ESTALE` once, and walks again. One that reaches the
        // dropped dentry a second time came through /proc/self/fd, and may open it.
        let returned = inode.sent_back.load(Relaxed) == task && dentry.is_unlinked();
        // SAFETY: The VFS holds the file.
        let flags = unsafe { (*raw).f_flags };
        let request = OpenRequest {
            writable,
            truncating: flags & c::O_TRUNC != 0,
            executing: flags & c::__FMODE_EXEC != 0,
            nonblocking: flags & c::O_NONBLOCK != 0,
            unlinked: inode.is_removed() || returned || inode.is_unnamed(),
            // SAFETY: The VFS holds the inode.
            eager: flags & c::O_DIRECT == 0 && unsafe { (*inode.as_ptr()).i_data.nrpages } == 0,
            stored: false,
            mapping: false,
            // A file that writeback may still use must not hold the mount.
            origin: (!inode.superblock().changes_data).then_some(&origin),
        };
        let program = if request.executing { sharing::claim_program(inode)? } else { None };
        let mut descriptor = open_current(inode, &request).inspect_err(|&error| {
            if error == Error::ESTALE {
                inode.sent_back.store(task, Relaxed);
                // SAFETY: The dentry is held.
                unsafe { c::d_invalidate(dentry.as_ptr()) };
            }
        })?;
        descriptor.program = program;
        // SAFETY: The file is not shared yet, and the tables have no owner to count.
        unsafe {
            if descriptor.file.is_strict() || inode.superblock().is_remote() {
                (*raw).f_op = &LAYERED.0;
            }
            (*raw).private_data = Box::into_raw(descriptor).cast();
            (*raw).f_mode |= c::FMODE_CAN_ODIRECT;
        }
        Ok(())
    })
}

fn open_current(inode: &Inode, request: &OpenRequest<'_>) -> Result<Box<Descriptor>> {
    let mut strict = inode.is_strict();
    loop {
        let room = Box::<Descriptor>::new_uninit(GFP_KERNEL).map_err(|_| Error::ENOMEM)?;
        let (hold, node) =
            if strict { Hold::none(inode) } else { Hold::new(inode, request.writable) };
        let allowed = inode.superblock().check_uncontested(&node);
        let opened = allowed.and_then(|()| inode.layer().open(&node, request)).and_then(|file| {
            match (inode.pages(), node.lower()) {
                (Some(pages), _) => pages.opened(inode, &file, request.writable)?,
                // SAFETY: The node holds it.
                (None, Some(lower)) => unsafe { inode.follow(lower.inode()) },
                (None, None) => {}
            }
            if inode.pages().is_none() && matches!(file.path(), DataPath::Direct) {
                direct::opened(inode);
            }
            Ok(file)
        });
        match opened {
            // Its policy has only just changed.
            Ok(file) if file.is_strict() != strict && inode.versions().is_some() => {
                hold.end(inode);
                strict = !strict;
            }
            Ok(file) => return Ok(room.write(Descriptor { file, hold, program: None })),
            Err(error) => {
                hold.end(inode);
                // The inode may only have to move on to a version that has just come.
                let stale = error == Error::ESTALE && inode.versions().is_some();
                if !stale || inode.refresh().is_err() || inode.node().key() == node.key() {
                    return Err(error);
                }
            }
        }
    }
}

unsafe extern "C" fn flush(raw: *mut c::file, owner: c::fl_owner_t) -> i32 {
    // SAFETY: The contract of this slot.
    let open = unsafe { OpenFile::new(raw) };
    let code = status(|| open.close());
    if open.file.is_strict() {
        locks::release_all(open, owner);
    }
    code
}

unsafe extern "C" fn release(_: *mut c::inode, raw: *mut c::file) -> i32 {
    // SAFETY: The contract of this slot.
    let open = unsafe { OpenFile::new(raw) };
    if let Some(pages) = open.inode.pages() {
        pages.released(open);
    }
    if open.file.is_strict() {
        locks::release_all(open, raw.cast());
    }
    open.hold.end(open.inode);
    // SAFETY: `open` left the box, and this is the file's last use.
    drop(unsafe { Box::from_raw((*raw).private_data.cast::<Descriptor>()) });
    0
}

unsafe extern "C" fn llseek(raw: *mut c::file, offset: i64, whence: i32) -> i64 {
    // SAFETY: The contract of this slot.
    let open = unsafe { OpenFile::new(raw) };
    size(|| match open.file.path() {
        DataPath::Backing(_) => {
            open.with_version(|file| Ok(backing::seek(open, file, offset, whence) as isize))
        }
        DataPath::Direct => direct::seek(open, offset, whence).map(|it| it as isize),
        DataPath::PageCache => cached::seek(open, offset, whence).map(|position| position as isize),
    }) as i64
}

unsafe extern "C" fn read(iocb: *mut c::kiocb, iter: *mut c::iov_iter) -> isize {
    // SAFETY: The contract of this slot.
    size(|| unsafe {
        let open = OpenFile::new((*iocb).ki_filp);
        match open.file.path() {
            _ if compat::iter_count(iter) == 0 => Ok(0),
            DataPath::Backing(_) => open.reading(|file| {
                let done = backing::read(open, file, iocb, iter)?;
                // `tail -f` reads exactly what has been added, so no read of its ever returns zero.
                if done > 0
                    && open.hold.has_followed()
                    && compat::iter_count(iter) == 0
                    && (*iocb).ki_pos == c::i_size_read(open.inode.as_ptr())
                {
                    open.hold.reached_end(open.inode);
                }
                Ok(done)
            }),
            DataPath::Direct => direct::read(open, iocb, iter),
            DataPath::PageCache => cached::read(open, iocb, iter),
        }
    })
}

unsafe extern "C" fn write(iocb: *mut c::kiocb, iter: *mut c::iov_iter) -> isize {
    // SAFETY: The contract of this slot.
    size(|| unsafe {
        let open = OpenFile::new((*iocb).ki_filp);
        if open.inode.is_sync() {
            (*iocb).ki_flags |= c::IOCB_DSYNC;
        }
        match open.file.path() {
            _ if compat::iter_count(iter) == 0 => Ok(0),
            DataPath::Backing(file) => open.write_backing(file, iocb, iter),
            DataPath::Direct => direct::write(open, iocb, iter),
            DataPath::PageCache => cached::write(open, iocb, iter),
        }
    })
}

unsafe extern "C" fn splice_read(
    raw: *mut c::file,
    position: *mut i64,
    pipe: *mut c::pipe_inode_info,
    length: usize,
    flags: u32,
) -> isize {
    // SAFETY: The contract of this slot.
    size(|| unsafe {
        let open = OpenFile::new(raw);
        match open.file.path() {
            DataPath::Backing(_) => open.reading(|file| {
                backing::splice_read(open, file, &mut *position, pipe, length, flags)
            }),
            DataPath::Direct => {
                direct::check_pipe(open, pipe)?;
                Ok(c::copy_splice_read(raw, position, pipe, length, flags))
            }
            DataPath::PageCache => {
                cached::prepare_to_read(open)?;
                Ok(c::filemap_splice_read(raw, position, pipe, length, flags))
            }
        }
    })
}

unsafe extern "C" fn splice_write(
    pipe: *mut c::pipe_inode_info,
    raw: *mut c::file,
    position: *mut i64,
    length: usize,
    flags: u32,
) -> isize {
    // SAFETY: The contract of this slot.
    size(|| unsafe {
        let open = OpenFile::new(raw);
        match open.file.path() {
            DataPath::Backing(file) => {
                let done = open.with_room(0, || {
                    backing::splice_write(open, file, &mut *position, pipe, length, flags)
                })?;
                if done > 0
                    && (open.inode.is_sync() || (open.file.terms().safety && open.is_sync()))
                {
                    open.sync(true)?;
                }
                Ok(done)
            }
            DataPath::Direct if direct::check_pipe(open, pipe).is_err() => Err(Error::EINVAL),
            _ => Ok(c::iter_file_splice_write(pipe, raw, position, length, flags)),
        }
    })
}

unsafe extern "C" fn mmap(raw: *mut c::file, area: *mut c::vm_area_struct) -> i32 {
    // SAFETY: The contract of this slot.
    status(|| unsafe {
        let open = OpenFile::new(raw);
        match open.file.path() {
            DataPath::Backing(_) => {
                open.hold.begin_reading(open.inode);
                // The address space is locked.
                let later = open.hold.later_file(open, open.bottom_layer()?)?;
                mapping::map(open, later.as_ref().unwrap_or(open.file), area)
            }
            DataPath::Direct => direct::map(open, area),
            DataPath::PageCache => check(c::generic_file_mmap(raw, area)),
        }
    })
}

unsafe extern "C" fn fsync(raw: *mut c::file, _: i64, _: i64, data_only: i32) -> i32 {
    // SAFETY: The contract of this slot.
    let open = unsafe { OpenFile::new(raw) };
    status(|| open.sync(data_only != 0))
}

unsafe extern "C" fn fallocate(raw: *mut c::file, mode: i32, offset: i64, length: i64) -> isize {
    // SAFETY: The contract of this slot.
    let open = unsafe { OpenFile::new(raw) };
    let code = size(|| match open.file.path() {
        DataPath::Backing(file) => {
            open.with_room(length as u64, || backing::allocate(open, file, mode, offset, length))
        }
        DataPath::Direct => direct::allocate(open, mode, offset, length).map(|()| 0),
        DataPath::PageCache => cached::allocate(open, mode, offset, length).map(|()| 0),
    });
    match code {
        0 if open.is_sync() => status(|| open.sync(false)) as isize,
        _ => code,
    }
}

unsafe extern "C" fn fadvise(raw: *mut c::file, offset: i64, length: i64, advice: i32) -> i32 {
    // SAFETY: The contract of this slot; the open file holds the one that backs it.
    unsafe {
        let open = OpenFile::new(raw);
        let advise = |file: &dyn BackingFile| {
            check(c::vfs_fadvise(file.disk_file().as_ptr(), offset, length, advice))
        };
        match open.file.path() {
            DataPath::Backing(_) => status(|| open.with_version(advise)),
            _ if open.file.is_strict() => 0,
            _ => c::generic_fadvise(raw, offset, length, advice),
        }
    }
}

/// Delegations are refused: one promises a recall before any change, and a peer does not wait for
/// that.
unsafe extern "C" fn set_lease(
    raw: *mut c::file,
    kind: i32,
    lease: *mut *mut c::file_lease,
    private: *mut *mut c_void,
) -> i32 {
    // SAFETY: The contract of this slot; there is a lease unless one is being given up.
    unsafe {
        if kind != c::F_UNLCK && c::is_delegation(*lease) {
            return -c::EAGAIN;
        }
        let grant = || c::generic_setlease(raw, kind, lease, private);
        sharing::allow_lease(OpenFile::new(raw), kind, grant)
    }
}
