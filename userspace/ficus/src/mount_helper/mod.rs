// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `mount.ficus`: loads the module and attaches the volume, so that mounting needs no daemon.
//!
//! The mounting is left to `mount -i`, which knows every generic option.

mod fstab;
mod options;
mod stand_in;

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Output, Stdio};

use anyhow::{bail, ensure, Context, Result};
use clap::Parser;
use ficus_common::name::Name;
use ficus_common::system::{command, Filesystem};
use ficus_common::text::{one_line, show, tell};
use ficus_common::voltab::{Voltab, Volume};
use ficus_common::{control, report};

use self::options::Options;
use crate::{doctor, mounts, volume};

// mount(8) passes a helper's status on as its own, so these are its numbers.
pub const USAGE_STATUS: i32 = 1;
const PERMISSION_STATUS: u8 = 1;
pub const FAILURE_STATUS: u8 = 32;

/// Mounts a Ficus volume; mount(8) runs this for `-t ficus`
#[derive(Parser)]
#[command(name = "mount.ficus", version, args_override_self = true)]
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
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Mount in this mount namespace
    #[arg(short = 'N')]
    namespace: Option<OsString>,
    /// The file system type; a subtype after a dot is ignored
    #[arg(short = 't', value_name = "TYPE", default_value = "ficus")]
    kind: String,
}

impl Arguments {
    /// Whether this makes a new mount of a volume, for which the module must be there.
    fn needs_module(&self, options: &Options) -> bool {
        !self.fake && !options.has("remount") && !options.has("lower")
    }

    fn is_remote(&self, options: &Options) -> bool {
        self.source.as_bytes().contains(&b':') || options.has("replica")
    }

    /// In another namespace, this one's tables say nothing of the mount point.
    fn fstab_line(&self) -> Option<Filesystem> {
        self.namespace.is_none().then(|| fstab::line(&self.source, &self.dir))?
    }

    fn is_in_fstab(&self) -> bool {
        self.fstab_line().is_some()
    }
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let mut options = Options::parse(&arguments.options);
    if !arguments.fake && !nix::unistd::geteuid().is_root() {
        return mount_as_user(&arguments, &options);
    }
    let name = volume_meant(&arguments.source)?;
    let is_remote = arguments.is_remote(&options);
    if arguments.needs_module(&options) {
        match &name {
            Some(name) if !is_remote => {
                if !prepare(&arguments, &options, name)? {
                    return Ok(ExitCode::SUCCESS);
                }
            }
            _ => load_module()?,
        }
    }
    options.settle_trust(is_remote);
    let source = name.as_ref().map_or(arguments.source.as_os_str(), |name| name.as_str().as_ref());
    let done = mount(&arguments, source, options)?;
    if let Some(name) = name.filter(|_| done.status.success() && !arguments.fake) {
        stand_in::retract_notice(&name);
    }
    Ok(pass_on(&done))
}

/// Attaches the volume, and says whether it is still to be mounted.
fn prepare(arguments: &Arguments, options: &Options, name: &Name) -> Result<bool> {
    let Arguments { source, dir, namespace, .. } = arguments;
    if is_mounted(name, dir) && arguments.is_in_fstab() {
        // `mount -a` passes over what is mounted, but does not know a name that it has replaced.
        ensure!(source != name.as_str(), "{name} is already mounted on {}", show(dir));
        return Ok(false);
    }
    if namespace.is_none() {
        stand_in::withdraw(name, dir)?;
    }
    let Err(error) = load_module().and_then(|()| volume::attach(name)) else {
        return Ok(true);
    };
    let voltab = Voltab::load()?;
    let has_store = |volume: &&Volume| volume.store.join(".ficus/volume").exists();
    match voltab.get(name).filter(has_store) {
        Some(volume) if arguments.is_in_fstab() => stand_in::mount(volume, dir, &error)?,
        // As with a device that does not exist.
        None if options.has("nofail") => {
            if arguments.verbose {
                tell("mount.ficus", &format!("{error:#}"));
            }
        }
        _ => return Err(error),
    }
    Ok(false)
}

fn is_mounted(name: &Name, dir: &Path) -> bool {
    mounts::containing(dir)
        .is_ok_and(|top| top.volume == *name && top.point == dir && top.root == Path::new("/"))
}

fn mount(arguments: &Arguments, source: &OsStr, mut options: Options) -> Result<Output> {
    let Arguments { fake, verbose, no_mtab, sloppy, kind, namespace, dir, .. } = arguments;
    loop {
        let mut mount = command("mount");
        mount.args(["-i", "--no-canonicalize", "-t"]).args(kind.split('.').next());
        let flags = [("-f", fake), ("-v", verbose), ("-n", no_mtab)];
        mount.args(flags.iter().filter(|(_, set)| **set).map(|(flag, _)| flag));
        if let Some(namespace) = namespace {
            mount.arg("-N").arg(namespace);
        }
        let done = finish(mount.arg("-o").arg(options.joined()).arg("--").arg(source).arg(dir))?;
        // Only the module knows which options it has.
        let complaint = String::from_utf8_lossy(&done.stderr);
        let unknown = unknown_option(&complaint).filter(|_| *sloppy && !done.status.success());
        if !unknown.is_some_and(|name| options.remove(name)) {
            return Ok(done);
        }
    }
}

fn unknown_option(complaint: &str) -> Option<&str> {
    let (_, rest) = complaint.split_once("unknown mount option ")?;
    rest.lines().next()?.strip_suffix('.')
}

/// mount(8) gives up its privileges before it runs a helper. Told of the mount point alone, it keeps
/// them, and does what fstab lets this user do. The volume must be attached already.
fn mount_as_user(arguments: &Arguments, options: &Options) -> Result<ExitCode> {
    let is_for_users = |line: Filesystem| line.has_option("user") || line.has_option("users");
    if options.has("remount") || !arguments.fstab_line().is_some_and(is_for_users) {
        let cure = "run this as root, or give it a line in /etc/fstab with the option `user`";
        tell("mount.ficus", &format!("only root may mount {}; {cure}", show(&arguments.dir)));
        return Ok(PERMISSION_STATUS.into());
    }
    // No file here can be taken for the volume's name.
    let empty = tempfile::tempdir().context("cannot make a temporary directory")?;
    let mut mount = command("mount");
    mount.current_dir(&empty).arg("-i");
    mount.args(arguments.verbose.then_some("-v")).args(options.has("ro").then_some("-r"));
    Ok(pass_on(&finish(mount.arg("--target").arg(std::path::absolute(&arguments.dir)?))?))
}

fn finish(mount: &mut Command) -> Result<Output> {
    mount.stdout(Stdio::inherit()).output().context("cannot run mount")
}

fn pass_on(done: &Output) -> ExitCode {
    let _ = io::stderr().write_all(tidy(&done.stderr).as_bytes());
    done.status.code().and_then(|code| u8::try_from(code).ok()).unwrap_or(FAILURE_STATUS).into()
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
    if control::module_is_loaded() {
        return Ok(());
    }
    let done = command("modprobe").arg("ficus").output();
    let done = done.context("cannot run modprobe; install kmod")?;
    if !done.status.success() {
        doctor::check_module_is_installed().context("cannot load the ficus module")?;
        let complaint = one_line(done.stderr.trim_ascii());
        bail!("cannot load the ficus module ({complaint}); see `ficus doctor` and dmesg");
    }
    Ok(())
}

/// The volume that `source` names, if it is a bare name or mount(8) has made it from one.
fn volume_meant(source: &OsStr) -> Result<Option<Name>> {
    if !Path::new(source).is_absolute() {
        return Ok(source.to_str().and_then(|text| text.parse().ok()));
    }
    let is_meant = |name: &Name| fstab::is_meant(name.as_str().as_ref(), source);
    // There are none without the module.
    let attached = report::volumes().unwrap_or_default();
    if let Some(name) = attached.into_iter().map(|row| row.name).find(is_meant) {
        return Ok(Some(name));
    }
    Ok(Voltab::load()?.entries().map(|volume| volume.name.clone()).find(is_meant))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_new_mount_of_a_replica_attaches() {
        let needs = |flags: &str| {
            let words = ["mount.ficus", "home", "/mnt"].into_iter().chain(flags.split(' '));
            let arguments = Arguments::parse_from(words);
            arguments.needs_module(&Options::parse(&arguments.options))
        };
        assert_eq!(
            ["-snv -v -o rw", "-o rw,lower=/a", "-o remount -o ro", "-f"].map(needs),
            [true, false, false, false]
        );
    }
}
