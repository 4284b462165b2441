// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The `versions` command.

use super::Subject;
use crate::api::layer::Node;
use crate::base::platform::InodeOps;
use crate::base::posix::{is_file_name, Attributes, Kind};
use crate::base::text::{refusal, Escaped, Refusal, Text};
use crate::logical::versions_for_caller;

impl Subject {
    /// One row for each kept version of `path` below this directory. It need not exist any more.
    #[inline(never)]
    pub(super) fn versions(&self, path: &[u8], reply: &mut Text) -> Result<(), Refusal> {
        let (Some(replica), Some(_), Node::Stored(dir)) =
            (self.layer.replica(), self.layer.named_copies(), &self.node)
        else {
            return Err(refusal!(
                EOPNOTSUPP,
                "that needs a mount of type ficus with a replica on this host"
            ));
        };
        if dir.kind() != Kind::Directory || !path.split(|&byte| byte == b'/').all(is_file_name) {
            return Err(refusal!(EINVAL, "{} is not a path below a directory", Escaped(path)));
        }
        for kept in &versions_for_caller(replica, dir, path, None)? {
            let Attributes { number, size, modified, permissions, owner, .. } =
                kept.attributes(replica)?;
            reply.line(format_args!(
                "{} {} {size} {} {permissions:04o} {} {} {number}",
                kept.number(),
                if kept.was_removed() { "removed" } else { "superseded" },
                modified.seconds,
                owner.uid,
                owner.gid,
            ))?;
        }
        Ok(())
    }
}
