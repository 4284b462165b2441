// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Asks the system's own tools about mounts and units.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

/// mount(8) gives its helpers no search path, and a user's may lack `sbin`.
pub fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command
}

/// A mount, or a line of fstab.
pub struct Filesystem {
    pub source: OsString,
    pub target: OsString,
    options: String,
}

impl Filesystem {
    /// Reads a line of findmnt's raw output, which has `\xNN` for every byte that is not plain.
    fn parse(line: &str) -> Option<Self> {
        let decode = |field: &str| {
            let mut parts = field.split("\\x");
            let mut bytes = Vec::from(parts.next()?);
            for part in parts {
                let (digits, rest) = part.split_at_checked(2)?;
                bytes.push(u8::from_str_radix(digits, 16).ok()?);
                bytes.extend(rest.as_bytes());
            }
            Some(OsString::from_vec(bytes))
        };
        let mut fields = line.split(' ');
        let (source, target) = (decode(fields.next()?)?, decode(fields.next()?)?);
        Some(Self { source, target, options: fields.next()?.to_owned() })
    }

    pub fn has_option(&self, name: &str) -> bool {
        self.options.split(',').any(|option| option == name)
    }
}

/// What findmnt(8) lists for `path`, which follows the `flags`; the oldest comes first.
pub fn findmnt(flags: &[&str], path: &Path) -> Result<Vec<Filesystem>> {
    let mut findmnt = command("findmnt");
    findmnt.args(["--raw", "--noheadings", "--output", "SOURCE,TARGET,OPTIONS"]);
    let done = findmnt.args(flags).arg(path).output();
    let listed = done.context("cannot run findmnt; install util-linux")?.stdout;
    Ok(String::from_utf8_lossy(&listed).lines().filter_map(Filesystem::parse).collect())
}

/// Has systemd leave the disk under `store` mounted at shutdown until the stores are detached.
///
/// It would take a `nofail` or `_netdev` disk away first. The units that say otherwise are started
/// only now, since a boot would wait for a disk that they named.
pub fn keep_disk_until_detached(store: &Path) {
    let start = || {
        let disk = findmnt(&["--mtab", "--target"], store).ok()?.pop()?;
        let kind = if disk.has_option("_netdev") { "network-disk" } else { "disk" };
        let mut escape = command("systemd-escape");
        escape.args(["--path", &format!("--template=ficus-{kind}@.service")]).arg(disk.target);
        let unit = String::from_utf8(escape.output().ok()?.stdout).ok()?;
        command("systemctl").args(["start", "--no-block", unit.trim()]).output().ok()
    };
    // A failure costs at most a scan at the next boot, which is no reason to refuse the store.
    if Path::new("/run/systemd/system").exists() {
        start();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_escapes_of_findmnt_are_undone() {
        let line = Filesystem::parse(r"a:b /my\x20disk\x5cx rw,_netdev").unwrap();
        assert_eq!([&line.source, &line.target], ["a:b", r"/my disk\x"]);
        assert!(line.has_option("_netdev") && !line.has_option("net"));
    }
}
