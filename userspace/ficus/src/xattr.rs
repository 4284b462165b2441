// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads the xattrs of an open file.

use std::fs::File;

use rustix::fs::{fgetxattr, flistxattr};

pub const ACL: &[u8] = b"system.posix_acl_access";
/// The kernel's limit on a value, and on a list of names.
const LONGEST: usize = 1 << 16;

pub fn get(file: &File, name: &[u8]) -> Option<Vec<u8>> {
    let mut value = vec![0; LONGEST];
    let length = fgetxattr(file, name, &mut value[..]).ok()?;
    value.truncate(length);
    Some(value)
}

pub fn names(file: &File) -> rustix::io::Result<Vec<Vec<u8>>> {
    let mut list = vec![0; LONGEST];
    let length = flistxattr(file, &mut list[..])?;
    list.truncate(length);
    Ok(list.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(Vec::from).collect())
}
