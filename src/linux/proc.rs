// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/proc/net/ficus`, as `Documentation/reference/proc.md` describes it.
//!
//! Removing an entry waits for calls in progress and releases its open files, so no callback here
//! outlives the [`Directory`] that holds its host.

use super::ffi::{allocated, size, status, terminated, zeroed, Table};
use super::sys::boxed;
use super::{c, vfs};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Vec};
use crate::base::text::Text;
use crate::host::{reports, Caller, Host, Report};
use core::ffi::c_void;
use core::ptr::{self, null_mut};
use kernel::alloc::{flags::GFP_KERNEL, KBox};
use kernel::init::InPlaceInit;
use kernel::sync::{new_mutex, Mutex};
use kernel::uaccess::{UserPtr, UserSlice};

/// Room for the longest argument that a program can be given, with every byte escaped. That may
/// be a path through removed directories, for which there is no descriptor.
const COMMAND_MAX: usize = 1 << 20;

/// An entry of /proc, removed with all that is under it when dropped.
struct Entry(*mut c::proc_dir_entry);

// SAFETY: Any thread may remove an entry.
unsafe impl Send for Entry {}
// SAFETY: A shared reference allows nothing.
unsafe impl Sync for Entry {}

impl Drop for Entry {
    fn drop(&mut self) {
        // SAFETY: The entry is ours.
        unsafe { c::proc_remove(self.0) };
    }
}

/// The link `/proc/ficus`.
pub(super) struct Link {
    _entry: Entry,
}

impl Link {
    pub(super) fn new() -> Result<Link> {
        let (name, target) = (c"ficus".to_bytes().as_ptr(), c"self/net/ficus".to_bytes().as_ptr());
        // SAFETY: Both strings end with NUL.
        let entry = allocated(unsafe { c::proc_symlink(name, null_mut(), target) })?;
        Ok(Link { _entry: Entry(entry) })
    }
}

/// One host's directory.
pub(super) struct Directory {
    entry: Entry,
    _host: Arc<Host>,
}

impl Directory {
    /// # Safety
    ///
    /// `parent` outlives the result.
    pub(super) unsafe fn new(parent: *mut c::proc_dir_entry, host: Arc<Host>) -> Result<Directory> {
        let (name, data) = (c"ficus".to_bytes().as_ptr(), Arc::as_ptr(&host).cast_mut().cast());
        // It is looked up afresh each time, since a process can change its namespace.
        // SAFETY: The caller's promise; the directory keeps `data` alive.
        let entry = allocated(unsafe { c::_proc_mkdir(name, 0o555, parent, data, true) })?;
        let directory = Directory { entry: Entry(entry), _host: host };
        for report in reports() {
            let mode = if report.private { 0o400 } else { 0o444 };
            directory.add(report.name, mode, &REPORT, ptr::from_ref(report).cast())?;
        }
        directory.add("control", 0o600, &CONTROL, ptr::null())?;
        directory.add("request", 0o666, &REQUEST, ptr::null())?;
        Ok(directory)
    }

    fn add(
        &self,
        name: &str,
        mode: u16,
        table: &'static Table<c::proc_ops>,
        data: *const c_void,
    ) -> Result {
        let (name, parent) = (terminated(name.as_bytes())?, self.entry.0);
        // SAFETY: The parent is alive, and the name is copied.
        let entry =
            unsafe { c::proc_create_data(name.as_ptr(), mode, parent, &table.0, data.cast_mut()) };
        allocated(entry).map(drop)
    }
}

/// The host whose directory holds `inode`, for the length of a callback.
unsafe fn host<'a>(inode: *mut c::inode) -> &'a Host {
    // SAFETY: `Directory::new` put it there.
    unsafe { &*c::proc_get_parent_data(inode).cast() }
}

/// Copies `text`, from `position` on, to a user's buffer.
unsafe fn copy_out(text: &Text, buffer: *mut u8, length: usize, position: *mut i64) -> isize {
    let text = text.as_bytes();
    // SAFETY: The caller has a valid position; the user's buffer is checked.
    unsafe {
        c::simple_read_from_buffer(
            buffer.cast(),
            length,
            position,
            text.as_ptr().cast(),
            text.len(),
        )
    }
}

unsafe extern "C" fn release<T>(_: *mut c::inode, file: *mut c::file) -> i32 {
    // SAFETY: Each table pairs this with an `open` that leaves a boxed `T`.
    drop(unsafe { KBox::from_raw((*file).private_data.cast::<T>()) });
    0
}

static REPORT: Table<c::proc_ops> = Table(zeroed!(c::proc_ops {
    proc_open: Some(open_report),
    proc_read: Some(read_report),
    proc_lseek: Some(c::default_llseek),
    proc_release: Some(release::<Text>),
}));

unsafe extern "C" fn open_report(inode: *mut c::inode, file: *mut c::file) -> i32 {
    // SAFETY: The entry's data is one of `reports()`, and the file is not shared yet.
    status(|| unsafe {
        let for_root = c::current_fsuid().val == 0;
        let text = (*c::pde_data(inode).cast::<Report>()).read(host(inode), for_root)?;
        (*file).private_data = KBox::into_raw(boxed(text)?).cast();
        Ok(())
    })
}

unsafe extern "C" fn read_report(
    file: *mut c::file,
    buffer: *mut u8,
    length: usize,
    position: *mut i64,
) -> isize {
    // SAFETY: `open_report` left the text.
    unsafe { copy_out(&*(*file).private_data.cast(), buffer, length, position) }
}

/// The reply to the last command on an open file, and how much of it has been read.
type Reply = Mutex<Option<(Text, i64)>>;

static CONTROL: Table<c::proc_ops> = channel::<true>();
static REQUEST: Table<c::proc_ops> = channel::<false>();

const fn channel<const PRIVILEGED: bool>() -> Table<c::proc_ops> {
    Table(zeroed!(c::proc_ops {
        proc_open: Some(open_channel::<PRIVILEGED>),
        proc_write: Some(write_command::<PRIVILEGED>),
        proc_read: Some(read_reply),
        proc_release: Some(release::<Reply>),
    }))
}

/// Both the opener and the writer are checked, so that neither can borrow the other's rights.
fn admit(privileged: bool) -> Result {
    // SAFETY: It only looks at the current task.
    if privileged && !unsafe { c::capable(c::CAP_SYS_ADMIN) } {
        return Err(Error::EPERM);
    }
    Ok(())
}

/// The user who gives a command. It must be the opener, who could otherwise have a setuid or
/// setgid program write the command, and then read the reply.
///
/// # Safety
///
/// `file` is open.
unsafe fn author(file: *mut c::file) -> Result<u32> {
    // SAFETY: An open file holds its credentials; the others are the current task's.
    let (opener, uid, gid) =
        unsafe { (&*(*file).f_cred, c::current_fsuid().val, c::current_fsgid().val) };
    ((opener.fsuid.val, opener.fsgid.val) == (uid, gid)).then_some(uid).ok_or(Error::EPERM)
}

unsafe extern "C" fn open_channel<const PRIVILEGED: bool>(
    inode: *mut c::inode,
    file: *mut c::file,
) -> i32 {
    status(|| {
        admit(PRIVILEGED)?;
        let reply =
            KBox::<Reply>::pin_init(new_mutex!(None), GFP_KERNEL).map_err(|_| Error::ENOMEM)?;
        // SAFETY: The file is not shared yet, and the lock stays in its box until dropped.
        unsafe {
            (*file).private_data =
                KBox::into_raw(core::pin::Pin::into_inner_unchecked(reply)).cast();
            c::nonseekable_open(inode, file);
        }
        Ok(())
    })
}

unsafe extern "C" fn write_command<const PRIVILEGED: bool>(
    file: *mut c::file,
    buffer: *const u8,
    length: usize,
    _: *mut i64,
) -> isize {
    // SAFETY: The file is one of a host's, and `open_channel` left the reply.
    let (host, reply) = unsafe { (host((*file).f_inode), &*(*file).private_data.cast::<Reply>()) };
    size(|| {
        admit(PRIVILEGED)?;
        if length > COMMAND_MAX {
            return Err(Error::E2BIG);
        }
        let mut command = Vec::new();
        command.resize(length, 0)?;
        let mut reader = UserSlice::new(UserPtr::from_addr(buffer.addr()), length).reader();
        if let Err(fault) = reader.read_slice(&mut command) {
            return Ok(fault.to_errno() as isize);
        }
        // SAFETY: The file is open.
        let uid = unsafe { author(file) }?;
        let text = host
            .control(&command, Caller { privileged: PRIVILEGED, uid, descriptors: &vfs::subject });
        *reply.lock() = Some((text, 0));
        Ok(length as isize)
    })
}

unsafe extern "C" fn read_reply(
    file: *mut c::file,
    buffer: *mut u8,
    length: usize,
    _: *mut i64,
) -> isize {
    // SAFETY: `open_channel` left the reply.
    let reply = unsafe { &*(*file).private_data.cast::<Reply>() };
    match &mut *reply.lock() {
        // SAFETY: The position is ours while the lock is held.
        Some((text, position)) => unsafe { copy_out(text, buffer, length, position) },
        None => 0,
    }
}
