// SPDX-License-Identifier: GPL-2.0 OR MIT

//! C's conventions for errors, strings and tables of operations.

use super::c;
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;
use core::cell::UnsafeCell;
use core::{fmt, ptr, slice};

/// The top of the address space that `ERR_PTR` uses.
const MAX_ERRNO: isize = 4095;

/// The error for a negative return value. The kernel's private ones get their public meaning.
pub(super) fn error(code: isize) -> Error {
    match i32::try_from(code.unsigned_abs()) {
        Ok(c::ERESTARTSYS | c::ERESTARTNOINTR | c::ERESTARTNOHAND | c::ERESTART_RESTARTBLOCK) => {
            Error::EINTR
        }
        Ok(c::ENOTSUPP) => Error::EOPNOTSUPP,
        Ok(c::EOPENSTALE) => Error::ESTALE,
        _ => Error::from_errno(code.unsigned_abs() as u64),
    }
}

/// Takes a return value that is negative on failure.
pub(super) fn check(code: i32) -> Result {
    check_size(code as isize).map(drop)
}

/// Takes a return value that is a size, or negative on failure.
pub(super) fn check_size(code: isize) -> Result<usize> {
    usize::try_from(code).map_err(|_| error(code))
}

/// Takes a return value that may be an `ERR_PTR`. Null passes.
pub(super) fn check_pointer<T>(pointer: *mut T) -> Result<*mut T> {
    match pointer as isize {
        code if (-MAX_ERRNO..0).contains(&code) => Err(error(code)),
        _ => Ok(pointer),
    }
}

/// Takes a return value that is null when memory has run out.
pub(super) fn allocated<T>(pointer: *mut T) -> Result<*mut T> {
    if pointer.is_null() {
        return Err(Error::ENOMEM);
    }
    Ok(pointer)
}

/// What nfsd can pass on to a client. It warns of any other error.
const SERVABLE: [Error; 26] = [
    Error::EPERM,
    Error::ENOENT,
    Error::E2BIG,
    Error::EBADF,
    Error::EAGAIN,
    Error::ENOMEM,
    Error::EACCES,
    Error::EEXIST,
    Error::EXDEV,
    Error::ENODEV,
    Error::ENOTDIR,
    Error::EISDIR,
    Error::EINVAL,
    Error::ENFILE,
    Error::EFBIG,
    Error::ENOSPC,
    Error::EROFS,
    Error::EMLINK,
    Error::ERANGE,
    Error::ENAMETOOLONG,
    Error::ENOTEMPTY,
    Error::ENODATA,
    Error::EOPNOTSUPP,
    Error::ETIMEDOUT,
    Error::ESTALE,
    Error::EDQUOT,
];

/// An error as C returns it.
pub(super) fn negative(error: Error) -> i32 {
    // SAFETY: It only looks at the current task.
    let unservable = unsafe { c::is_kernel_thread() } && !SERVABLE.contains(&error);
    let error = match error {
        _ if unservable => Error::EIO,
        // No signal has come: the wait for another host was cut short for a suspend.
        Error::EINTR if super::sys::is_freezing() => Error::EHOSTDOWN,
        _ => error,
    };
    -i32::from(error.errno())
}

/// Runs the body of a callback that returns zero or an error.
pub(super) fn status(body: impl FnOnce() -> Result) -> i32 {
    body().map_or_else(negative, |()| 0)
}

/// Runs the body of a callback that returns a size or an error. The body may hand on what a C
/// function returned, untouched: `EIOCBQUEUED` and `ERESTARTSYS` must reach the VFS as they are.
pub(super) fn size(body: impl FnOnce() -> Result<isize>) -> isize {
    body().unwrap_or_else(|error| negative(error) as isize)
}

/// Runs the body of a callback that returns a pointer or an error.
pub(super) fn pointer<T>(body: impl FnOnce() -> Result<*mut T>) -> *mut T {
    body().unwrap_or_else(|error| error_pointer(negative(error)))
}

/// `ERR_PTR`.
pub(super) fn error_pointer<T>(code: i32) -> *mut T {
    ptr::without_provenance_mut(code as usize)
}

/// A file offset or size as the kernel holds it.
pub(super) fn offset(value: u64) -> Result<i64> {
    i64::try_from(value).map_err(|_| Error::EFBIG)
}

/// The bytes of a C string, without its NUL.
///
/// # Safety
///
/// `string` ends with NUL, and neither goes nor changes during `'a`.
pub(super) unsafe fn bytes<'a>(string: *const u8) -> &'a [u8] {
    // SAFETY: The caller's promise.
    unsafe { slice::from_raw_parts(string, c::strlen(string)) }
}

/// A copy of `text` that ends with NUL; `EINVAL` if it holds one already.
pub(super) fn terminated(text: &[u8]) -> Result<Vec<u8>> {
    if text.contains(&0) {
        return Err(Error::EINVAL);
    }
    let mut copy = Vec::with_capacity(text.len() + 1)?;
    copy.extend_from_slice(text)?;
    copy.push(0)?;
    Ok(copy)
}

/// Formats into new memory.
pub(super) fn format(arguments: fmt::Arguments<'_>) -> Result<Vec<u8>> {
    struct Output(Vec<u8>);
    impl fmt::Write for Output {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            self.0.extend_from_slice(text.as_bytes()).map_err(|_| fmt::Error)
        }
    }
    let mut output = Output(Vec::new());
    fmt::write(&mut output, arguments).map_err(|_| Error::ENOMEM)?;
    Ok(output.0)
}

/// A C structure with the fields given, and zero in the rest.
macro_rules! zeroed {
    ($type:path { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        #[allow(unused_mut, unused_unsafe)]
        // SAFETY: This is used only on C structures, for which all zeros is a value.
        let mut zeroed: $type = unsafe { core::mem::zeroed() };
        $(zeroed.$field = $crate::linux::ffi::zeroed!(@value $field $($value)?);)*
        zeroed
    }};
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
}
pub(super) use zeroed;

/// A table of operations, which nothing ever changes.
#[repr(transparent)]
pub(super) struct Table<T>(pub(super) T);

// SAFETY: A table is only read, and points only to functions and other constants.
unsafe impl<T> Sync for Table<T> {}

/// A static object that is handed to the kernel, which changes it under its own locks.
#[repr(transparent)]
pub(super) struct Shared<T>(UnsafeCell<T>);

// SAFETY: It gives out only raw pointers.
unsafe impl<T> Sync for Shared<T> {}

impl<T> Shared<T> {
    pub(super) const fn new(value: T) -> Self {
        Shared(UnsafeCell::new(value))
    }

    pub(super) const fn get(&self) -> *mut T {
        self.0.get()
    }
}

/// Runs a closure when dropped: the other half of a C function that locks or takes something.
pub(super) struct Defer<F: FnMut()>(pub(super) F);

impl<F: FnMut()> Drop for Defer<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Holds a spinlock until the result is dropped.
///
/// # Safety
///
/// `lock` is initialised and outlives the result, and nothing sleeps meanwhile.
pub(super) unsafe fn spin_lock(lock: *mut c::spinlock_t) -> impl Drop {
    // SAFETY: The caller's promise.
    unsafe { c::spin_lock(lock) };
    // SAFETY: It was locked above.
    Defer(move || unsafe { c::spin_unlock(lock) })
}
