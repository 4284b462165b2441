// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rows of the module's reports and replies.
//!
//! Later modules may add columns and values, so extra fields are ignored and states stay words.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result};

use crate::escape::unescape;
use crate::text::one_line;

/// The fields of one row that have not been taken yet.
pub struct Fields<'a>(std::str::Split<'a, char>);

impl Fields<'_> {
    pub fn path(&mut self) -> Option<PathBuf> {
        Some(OsString::from_vec(unescape(self.0.next()?.as_bytes()).ok()?).into())
    }

    /// Escaped words, which are safe to print.
    pub fn sentence(&mut self) -> Option<String> {
        Some(one_line(unescape(self.0.next()?.as_bytes()).ok()?))
    }

    pub fn value<T: FromStr>(&mut self) -> Option<T> {
        self.0.next()?.parse().ok()
    }

    pub fn is(&mut self, word: &str) -> Option<bool> {
        Some(self.0.next()? == word)
    }

    pub fn optional<T: FromStr>(&mut self) -> Option<Option<T>> {
        match self.0.next()? {
            "-" => Some(None),
            field => field.parse().ok().map(Some),
        }
    }
}

pub type Row<T> = fn(&mut Fields<'_>) -> Option<T>;

pub fn parse<T>(report: &str, text: &[u8], row: Row<T>) -> Result<Vec<T>> {
    let lines = text.split(|&byte| byte == b'\n').map(one_line);
    let rows = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    rows.map(|line| {
        row(&mut Fields(line.split(' '))).with_context(|| {
            format!(
                "the module's {report} report has the row '{line}', which makes no sense here; \
                 install programs that match its release"
            )
        })
    })
    .collect()
}
