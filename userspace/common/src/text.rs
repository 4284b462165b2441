// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Shows outside text so that it cannot drive a terminal or pass for another line.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use crate::escape::push_octal;

/// Whether `c` is a control, a look-alike of the space, or invisible on its own.
pub fn is_hidden(c: char) -> bool {
    c.is_control()
        || (c.is_whitespace() && c != ' ')
        || matches!(c, '\u{ad}' | '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

fn escape_where(bytes: &[u8], special: impl Fn(char) -> bool) -> String {
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if special(c) {
                c.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| push_octal(&mut out, byte));
            } else {
                out.push(c);
            }
        }
        chunk.invalid().iter().for_each(|&byte| push_octal(&mut out, byte));
    }
    out
}

/// A path or other value for people to read. Distinct values never give the same text.
pub fn show(value: impl AsRef<OsStr>) -> String {
    escape_where(value.as_ref().as_bytes(), |c| c == '\\' || is_hidden(c))
}

/// A whole message as one harmless line. It leaves alone what [`show`] has produced.
pub fn one_line(message: impl AsRef<[u8]>) -> String {
    escape_where(message.as_ref(), is_hidden)
}

/// Writes one line to standard error. Unlike `eprintln!`, it survives a closed stream.
pub fn tell(program: &str, message: &str) {
    let _ = std::io::stderr().write_all(format!("{program}: {}\n", one_line(message)).as_bytes());
}

/// Has a type travel in JSON as its text, and be checked on arrival as if it had been typed.
macro_rules! serialize_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serialize_as_text;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::escape::unescape;

    #[test]
    fn letters_stay_and_controls_do_not() {
        assert_eq!(show("größe 日本\n\x1b[2J\u{202e}"), r"größe 日本\012\033[2J\342\200\256");
    }

    #[test]
    fn shown_bytes_are_harmless_and_recoverable() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..5000 {
            let bytes: Vec<u8> = (0..rng.usize(..40)).map(|_| rng.u8(..)).collect();
            let shown = show(OsStr::from_bytes(&bytes));
            assert!(!shown.chars().any(is_hidden));
            assert_eq!(one_line(&shown), shown);
            assert_eq!(unescape(shown.as_bytes()).unwrap(), bytes);
        }
    }
}
