// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `mount.ficus`: loads the module and attaches the volume, so that mounting needs no daemon.

use std::ffi::{OsStr, OsString};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{ensure, Context, Result};
use clap::Parser;
use ficus_common::name::Name;
use ficus_common::text::one_line;
use ficus_common::voltab::Voltab;
use ficus_common::{control, report};
use nix::libc::O_PATH;

use crate::volume;

// mount(8) passes a helper's status on as its own, so these are its numbers.
pub const USAGE_STATUS: i32 = 1;
pub const FAILURE_STATUS: u8 = 32;

/// mount(8) gives its helpers no search path.
pub const SEARCH_PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

/// Mounts a Ficus volume; mount(8) runs this for `-t ficus`
#[derive(Parser)]
#[command(name = "mount.ficus", version)]
pub struct Arguments {
    /// NAME, or HOST:NAME
    source: OsString,
    /// The mount point
    dir: PathBuf,
    /// Mount options, separated by commas
    #[arg(short)]
    options: Vec<OsString>,
    /// Do everything but attach and mount
    #[arg(short)]
    fake: bool,
    /// Say what was mounted
    #[arg(short)]
    verbose: bool,
    /// Do not record the mount in user space
    #[arg(short)]
    no_mtab: bool,
    /// Tolerate unknown options where possible
    #[arg(short)]
    sloppy: bool,
    /// Mount in this mount namespace
    #[arg(short = 'N')]
    namespace: Option<OsString>,
    /// The file system type
    #[arg(short = 't', value_name = "TYPE", default_value = "ficus")]
    kind: OsString,
}

impl Arguments {
    fn has_option(&self, wanted: impl Fn(&[u8]) -> bool) -> bool {
        self.options.iter().flat_map(|list| list.as_bytes().split(|&b| b == b',')).any(wanted)
    }

    /// Whether the source is a volume that has to be attached first.
    fn needs_replica(&self) -> bool {
        !self.fake
            && !self.has_option(|option| option == b"remount" || option.starts_with(b"lower="))
    }

    fn is_remote(&self) -> bool {
        self.source.as_bytes().contains(&b':') || self.has_option(|it| it.starts_with(b"replica="))
    }
}

/// Leaves the rest to `mount -i`, which knows every generic option and prints the kernel's messages.
pub fn run(mut arguments: Arguments) -> Result<ExitCode> {
    if arguments.needs_replica() {
        load_module()?;
        if let Some(name) = volume_meant(&arguments.source)? {
            if !arguments.is_remote() {
                volume::attach(&name)?;
            }
            arguments.source = name.as_str().into();
        }
    }
    let mut mount = Command::new("mount");
    mount.env("PATH", SEARCH_PATH).args(["-i", "--no-canonicalize", "-t"]).arg(&arguments.kind);
    let Arguments { fake, verbose, no_mtab, sloppy, .. } = arguments;
    let flags = [("-f", fake), ("-v", verbose), ("-n", no_mtab), ("-s", sloppy)];
    mount.args(flags.iter().filter(|(_, set)| *set).map(|(flag, _)| flag));
    for namespace in arguments.namespace.iter() {
        mount.arg("-N").arg(namespace);
    }
    for options in &arguments.options {
        mount.arg("-o").arg(options);
    }
    // The kernel is never told of these two, which are its defaults for other file systems.
    for (option, own) in [("suid", "remote_suid"), ("dev", "remote_dev")] {
        if arguments.is_remote() && arguments.has_option(|it| it == option.as_bytes()) {
            mount.args(["-o", own]);
        }
    }
    mount.arg("--").arg(&arguments.source).arg(&arguments.dir).stdout(Stdio::inherit());
    let done = mount.output().context("cannot run mount")?;
    let _ = io::stderr().write_all(tidy(&done.stderr).as_bytes());
    if arguments.is_remote() && done.status.success() {
        // The mount table shows nosuid and nodev once a path has led into the mount.
        let _ = OpenOptions::new().read(true).custom_flags(O_PATH).open(&arguments.dir);
    }
    let status = done.status.code().and_then(|code| u8::try_from(code).ok());
    Ok(status.unwrap_or(FAILURE_STATUS).into())
}

/// The module's reason is all there is to know, so mount(8)'s wrapping of it is taken off.
fn tidy(complaint: &[u8]) -> String {
    const CALL: &str = "fsconfig() failed: ";
    let mut lines: Vec<_> = complaint.split(|&byte| byte == b'\n').map(one_line).collect();
    if lines.iter().any(|line| line.contains(CALL)) {
        lines.retain(|line| !line.trim_start().starts_with("dmesg(1)"));
    }
    lines.join("\n").replacen(CALL, "", 1)
}

fn load_module() -> Result<()> {
    if !control::module_is_loaded() {
        let modprobe = Command::new("modprobe").env("PATH", SEARCH_PATH).arg("ficus").status();
        ensure!(
            modprobe.context("cannot run modprobe; install kmod")?.success(),
            "cannot load the ficus module; build and install it for this kernel"
        );
    }
    Ok(())
}

/// The volume that `source` names, if it is a bare name.
///
/// Where the working directory has a file of that name, as `/` has `home`, mount(8) has already
/// replaced the name with that file's real path. This undoes that.
fn volume_meant(source: &OsStr) -> Result<Option<Name>> {
    if !Path::new(source).is_absolute() {
        return Ok(source.to_str().and_then(|text| text.parse().ok()));
    }
    let was_rewritten =
        |name: &Name| fs::canonicalize(name.as_str()).is_ok_and(|path| path == source);
    if let Some(name) = report::volumes()?.into_iter().map(|row| row.name).find(was_rewritten) {
        return Ok(Some(name));
    }
    Ok(Voltab::load()?.entries().map(|volume| volume.name.clone()).find(was_rewritten))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_new_mount_of_a_replica_attaches() {
        let needs = |flags: &str| {
            let words = ["mount.ficus", "home", "/mnt"].into_iter().chain(flags.split(' '));
            Arguments::parse_from(words).needs_replica()
        };
        assert_eq!(
            ["-snv -o rw", "-o rw,lower=/a", "-o remount,ro", "-f"].map(needs),
            [true, false, false, false]
        );
    }
}
