// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds out whether a file is open for writing, through any mount.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use nix::libc::{O_ACCMODE, O_RDONLY};

fn writes_to(info: &str, inode: u64) -> bool {
    let field = |name| info.lines().find_map(|line| Some(line.strip_prefix(name)?.trim()));
    let flags = field("flags:").and_then(|flags| i32::from_str_radix(flags, 8).ok());
    field("ino:").is_some_and(|number| number.parse() == Ok(inode))
        && flags.is_some_and(|flags| flags & O_ACCMODE != O_RDONLY)
}

/// Each mount has its own device number, and a lease sees only its own mount's writers, so the
/// file is known by its inode number and its name. Only the caller's view of /proc is searched.
pub fn any(files: &[(&OsStr, u64)]) -> bool {
    let entries = |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten();
    entries(Path::new("/proc")).any(|process| {
        entries(&process.path().join("fd")).any(|descriptor| {
            let target = fs::read_link(descriptor.path()).unwrap_or_default();
            files.iter().filter(|(name, _)| target.ends_with(name)).any(|&(_, inode)| {
                let info = process.path().join("fdinfo").join(descriptor.file_name());
                fs::read_to_string(info).is_ok_and(|info| writes_to(&info, inode))
            })
        })
    })
}
