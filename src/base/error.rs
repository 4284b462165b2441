// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Errors, as Linux errno values.

use core::fmt;

/// A positive errno. A whole word keeps results aligned, which saves copies on the stack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error(u64);

/// The result of anything that can fail.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

macro_rules! errnos {
    ($($name:ident = $number:literal,)*) => {
        impl Error {
            $(#[doc = stringify!($name)] pub const $name: Error = Error($number);)*

            fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($number => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

errnos! {
    EPERM = 1, ENOENT = 2, EINTR = 4, EIO = 5, E2BIG = 7, EBADF = 9, EAGAIN = 11, ENOMEM = 12,
    EACCES = 13, EBUSY = 16, EEXIST = 17, EXDEV = 18, ENODEV = 19, ENOTDIR = 20, EISDIR = 21,
    EINVAL = 22, ENFILE = 23, ETXTBSY = 26, EFBIG = 27, ENOSPC = 28, EROFS = 30, EMLINK = 31,
    ERANGE = 34, EDEADLK = 35, ENAMETOOLONG = 36, ENOLCK = 37, ENOTEMPTY = 39, ELOOP = 40,
    EIDRM = 43, ENODATA = 61, EREMOTE = 66, EPROTO = 71, EBADMSG = 74, EOVERFLOW = 75,
    EMSGSIZE = 90, EPROTONOSUPPORT = 93, EOPNOTSUPP = 95, ENOTCONN = 107, ETIMEDOUT = 110,
    EHOSTDOWN = 112, EINPROGRESS = 115, ESTALE = 116, EUCLEAN = 117, EREMOTEIO = 121,
    EDQUOT = 122, EMEDIUMTYPE = 124,
}

impl Error {
    /// Takes a positive errno. Anything that user space could not be given becomes `EIO`.
    pub fn from_errno(errno: u64) -> Error {
        match errno {
            1..=133 => Error(errno),
            _ => Error::EIO,
        }
    }

    /// Whether ext4 gives it for an inode that it cannot read. `EBADMSG` is a wrong checksum.
    pub fn is_unreadable(self) -> bool {
        matches!(self, Error::EIO | Error::EUCLEAN | Error::EBADMSG)
    }

    /// The positive errno.
    pub fn errno(self) -> u16 {
        self.0 as u16
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "E{}", self.0),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Turns one expected error into `None`.
pub trait Unless<T> {
    /// `Ok(None)` if this failed with `expected`.
    fn unless(self, expected: Error) -> Result<Option<T>>;
}

impl<T> Unless<T> for Result<T> {
    fn unless(self, expected: Error) -> Result<Option<T>> {
        match self {
            Ok(value) => Ok(Some(value)),
            Err(error) if error == expected => Ok(None),
            Err(error) => Err(error),
        }
    }
}
