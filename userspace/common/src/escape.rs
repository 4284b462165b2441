// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Octal escapes in the manner of fstab, which let any bytes be one field of a line.

use anyhow::{bail, Result};

pub(crate) fn push_octal(out: &mut String, byte: u8) {
    out.push('\\');
    out.extend([byte >> 6, (byte >> 3) & 7, byte & 7].map(|digit| char::from(b'0' + digit)));
}

pub fn escape(bytes: &[u8]) -> String {
    let mut out = String::with_capacity(bytes.len());
    for &byte in bytes {
        if byte.is_ascii_graphic() && !matches!(byte, b'\\' | b'#') {
            out.push(char::from(byte));
        } else {
            push_octal(&mut out, byte);
        }
    }
    out
}

pub fn unescape(mut field: &[u8]) -> Result<Vec<u8>> {
    let mut out = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [] => return Ok(out),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                out.push((a - b'0') * 64 + (b - b'0') * 8 + (c - b'0'));
                rest
            }
            [b'\\', ..] => bail!(
                "a backslash must be followed by three octal digits; \
                 write a space as \\040 and a backslash as \\134"
            ),
            [byte, rest @ ..] => {
                out.push(*byte);
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spelling_matches_fstab() {
        assert_eq!(escape("a b#\\\né".as_bytes()), r"a\040b\043\134\012\303\251");
    }

    #[test]
    fn incomplete_escapes_are_refused() {
        for field in [r"\", r"a\04", r"\400", r"\089", r"\n"] {
            assert!(unescape(field.as_bytes()).is_err(), "{field}");
        }
    }

    #[test]
    fn any_bytes_survive_as_one_printable_field() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let bytes: Vec<u8> = (0..rng.usize(..40)).map(|_| rng.u8(..)).collect();
            let field = escape(&bytes);
            assert!(field.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#'));
            assert_eq!(unescape(field.as_bytes()).unwrap(), bytes);
        }
    }
}
