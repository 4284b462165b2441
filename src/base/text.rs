// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Text for people and for /proc: fallible strings, fstab-style escapes, and refusals.

use super::error::{Error, Result};
use super::platform::Vec;
use core::fmt::{self, Display, Formatter, Write};

/// A string whose growth can fail.
#[derive(Debug, Default)]
pub struct Text {
    bytes: Vec<u8>,
    cut: bool,
}

impl Text {
    /// Formats as much as memory allows.
    pub fn of(arguments: fmt::Arguments<'_>) -> Text {
        let mut text = Text::default();
        text.cut = text.write_fmt(arguments).is_err();
        text
    }

    /// Untrusted bytes as one line, with `?` for each that is not printable ASCII.
    pub fn printable(bytes: &[u8]) -> Text {
        let mut text = Text::default();
        let mut shown =
            bytes
                .iter()
                .take(1024)
                .map(|&byte| if matches!(byte, b' '..=b'~') { byte } else { b'?' });
        text.cut = shown.try_for_each(|byte| text.bytes.push(byte)).is_err();
        text
    }

    /// Fails if memory ran out in [`Text::of`].
    pub fn whole(self) -> Result<Text> {
        (!self.cut).then_some(self).ok_or(Error::ENOMEM)
    }

    /// Appends one line.
    pub fn line(&mut self, arguments: fmt::Arguments<'_>) -> Result {
        writeln!(self, "{arguments}").map_err(|_| Error::ENOMEM)
    }

    pub fn append(&mut self, other: &Text) -> Result {
        self.bytes.extend_from_slice(&other.bytes)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.bytes.extend_from_slice(text.as_bytes()).map_err(|_| fmt::Error)
    }
}

impl Display for Text {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(core::str::from_utf8(&self.bytes).map_err(|_| fmt::Error)?)
    }
}

/// Shows any bytes as one word of printable ASCII.
pub struct Escaped<'a>(pub &'a [u8]);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| match byte {
            b'!'..=b'~' if byte != b'\\' && byte != b'#' => f.write_char(byte.into()),
            _ => write!(f, "\\{byte:03o}"),
        })
    }
}

/// Undoes [`Escaped`].
pub fn unescape(mut word: &[u8]) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(word.len())?;
    loop {
        word = match word {
            [] => return Ok(bytes),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push(((a - b'0') << 6) | ((b - b'0') << 3) | (c - b'0'))?;
                rest
            }
            [b'\\', ..] => return Err(Error::EINVAL),
            [byte, rest @ ..] => {
                bytes.push(*byte)?;
                rest
            }
        };
    }
}

pub fn parse_hex(digits: &[u8]) -> Option<u64> {
    u64::from_str_radix(core::str::from_utf8(digits).ok()?, 16).ok()
}

/// What comes before and after the last `separator`.
pub fn split_at_last(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let mut parts = text.rsplitn(2, |&byte| byte == separator);
    let after = parts.next()?;
    Some((parts.next()?, after))
}

/// Shows a value, or `-` for none.
pub struct OrDash<T>(pub Option<T>);

impl<T: Display> Display for OrDash<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(f),
            None => f.write_char('-'),
        }
    }
}

/// An error with a sentence that names its cause.
#[derive(Debug)]
pub struct Refusal {
    pub error: Error,
    pub message: Text,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        let cause = match error {
            Error::ENOMEM => "the kernel is out of memory",
            Error::ENOSPC | Error::EDQUOT => "the store's disk is full",
            Error::EROFS => "the store is read-only",
            Error::EIO => "the store's disk reports an I/O error",
            Error::EREMOTEIO => "the peer cannot read some of its files; run ficus status there",
            Error::EINTR => "interrupted",
            Error::EHOSTDOWN => "no replica can be reached",
            Error::EACCES | Error::EPERM => "permission is denied",
            Error::EEXIST => "it exists already",
            Error::ENOENT => "it does not exist",
            _ => "the operation failed",
        };
        Refusal { error, message: Text::of(format_args!("{cause} ({error})")) }
    }
}

/// `refusal!(ENOENT, "format", ...)` makes a [`Refusal`].
macro_rules! refusal {
    ($errno:ident, $($format:tt)*) => {
        $crate::base::text::Refusal {
            error: $crate::base::error::Error::$errno,
            message: $crate::base::text::Text::of(format_args!($($format)*)),
        }
    };
}
pub(crate) use refusal;
