// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Ends an error with what to do next, where whoever raised it could not say.

use std::io;

use anyhow::Error;
use ficus_common::control::{self, Errno};

use crate::output;

fn for_errno(errno: Errno) -> &'static str {
    match errno {
        Errno::EACCES | Errno::EPERM => "run this as root, or as the file's owner",
        Errno::ENOENT | Errno::ENOTDIR => "check the name, and see `ficus volume list`",
        Errno::EINVAL => "check the arguments against `--help`",
        Errno::EEXIST => "choose another name or directory",
        Errno::EROFS => "do this where the volume can be written, as `ficus volume list` shows",
        Errno::ENOSPC | Errno::EDQUOT => "free some space on the store's disk, and try again",
        Errno::EIO | Errno::EUCLEAN => "look at dmesg, and run `ficus check`",
        Errno::EBUSY | Errno::ETIMEDOUT | Errno::EAGAIN => "see `ficus status`, and try again",
        _ => FALLBACK,
    }
}

const FALLBACK: &str = "`ficus doctor` may find the cause";

pub fn complete(error: Error) -> Error {
    // Messages put their advice after a semicolon, or quote a command.
    if format!("{error:#}").contains([';', '`']) {
        return error;
    }
    let of_system = error.chain().find_map(|cause| {
        let raw = cause.downcast_ref::<io::Error>().and_then(io::Error::raw_os_error);
        raw.or(cause.downcast_ref::<rustix::io::Errno>().map(|it| it.raw_os_error()))
    });
    let advice = match (control::errno(&error), of_system.map(Errno::from_raw)) {
        (None, Some(Errno::ENOENT | Errno::ENOTDIR)) => "check the path",
        (refused, failed) => refused.or(failed).map_or(FALLBACK, for_errno),
    };
    output::advise(error, advice)
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;

    #[test]
    fn advice_is_added_only_where_there_is_none() {
        let said = |error| format!("{:#}", complete(error));
        let full = Error::from(io::Error::from(Errno::ENOSPC)).context("cannot write");
        assert!(said(full).ends_with("; free some space on the store's disk, and try again"));
        assert_eq!(said(anyhow!("it broke")), format!("it broke; {FALLBACK}"));
        assert_eq!(said(anyhow!("it broke; mend it")), "it broke; mend it");
    }
}
