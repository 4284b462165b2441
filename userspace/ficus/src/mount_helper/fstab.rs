// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What fstab says about a mount, which mount(8) does not tell its helpers.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use ficus_common::system::{findmnt, Filesystem};

/// The Ficus line of fstab for `source` at `dir`.
pub fn line(source: &OsStr, dir: &Path) -> Option<Filesystem> {
    let lines = findmnt(&["--fstab", "--types", "ficus", "--mountpoint"], dir);
    lines.ok()?.into_iter().find(|line| is_meant(&line.source, source))
}

/// Where the working directory has a file called `name`, as `/` has `home`, mount(8) gives its
/// helper that file's real path in place of the name.
pub fn is_meant(name: &OsStr, source: &OsStr) -> bool {
    name == source || fs::canonicalize(name).is_ok_and(|path| path == source)
}
