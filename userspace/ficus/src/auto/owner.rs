// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes on the rights of a file's owner, so that a resolver can do nothing that they could not.

use std::ffi::CString;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{ensure, Context, Result};
use nix::unistd::{self, Gid, Uid, User};

const NO_GROUP: u32 = 65534;

pub struct Owner {
    uid: Uid,
    gid: Gid,
    /// For reaching the file; a command gets none of them.
    groups: Vec<Gid>,
}

impl Owner {
    pub fn of(file: &Metadata) -> Result<Self> {
        let (uid, file_gid) = (Uid::from_raw(file.uid()), Gid::from_raw(file.gid()));
        let caller = unistd::geteuid();
        ensure!(caller.is_root() || caller == uid, "it belongs to another user");
        let (gid, groups) = match User::from_uid(uid).ok().flatten() {
            Some(user) => {
                let groups = unistd::getgrouplist(&CString::new(user.name)?, user.gid);
                (user.gid, groups.context("cannot list the owner's groups")?)
            }
            // `chown USER` leaves a file in root's group, which must not become the user's.
            None if file.gid() == 0 && !uid.is_root() => (Gid::from_raw(NO_GROUP), Vec::new()),
            None => (file_gid, Vec::new()),
        };
        Ok(Self { uid, gid, groups })
    }

    /// Only the effective ids change, so the owner can neither signal nor trace this process.
    pub fn act<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if !unistd::getuid().is_root() {
            return work();
        }
        let (gid, groups) = (unistd::getegid(), unistd::getgroups()?);
        let outcome = unistd::setgroups(&self.groups)
            .and_then(|()| unistd::setegid(self.gid))
            .and_then(|()| unistd::seteuid(self.uid))
            .context("cannot act as the file's owner")
            .and_then(|()| work());
        unistd::seteuid(unistd::ROOT)
            .and_then(|()| unistd::setegid(gid))
            .and_then(|()| unistd::setgroups(&groups))
            .context("cannot become root again")?;
        outcome
    }

    /// Makes `command` the owner's for good. Setting the uid also drops the supplementary groups.
    pub fn adopt(&self, command: &mut Command) {
        if unistd::getuid().is_root() {
            command.gid(self.gid.as_raw()).uid(self.uid.as_raw());
        }
    }
}
