// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs an external resolver. It sees only copies, so a failure cannot harm the versions.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};
use ficus_common::text::one_line;
use nix::libc::{O_NOFOLLOW, O_NONBLOCK};
use rustix::process::{kill_process_group, waitid, Pid, Signal, WaitId, WaitIdOptions};

use super::limit::Limit;
use super::owner::Owner;
use super::versions::Versions;

/// The argument that stands for the file to write the result to.
const RESULT: &str = "%o";
const SEARCH_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
const POLL: Duration = Duration::from_millis(10);
/// Beyond twice the versions' size, this much output means that it has run away.
const SPARE_BYTES: u64 = 64 << 20;
const QUOTED_BYTES: u64 = 300;

pub fn run(
    mut command: Command,
    arguments: &[OsString],
    versions: &Versions<'_>,
    owner: &Owner,
    limit: &Limit<'_>,
) -> Result<Box<dyn Read>> {
    let mut builder = tempfile::Builder::new();
    builder.prefix("ficus-resolve-").permissions(Permissions::from_mode(0o700));
    let scratch = owner.act(|| builder.tempdir().context("cannot make a temporary directory"))?;
    let home = scratch.path();
    let named = arguments.iter().any(|it| it == RESULT).then(|| home.join("result"));
    for argument in arguments {
        command.arg(
            named.as_ref().filter(|_| argument == RESULT).map_or(&**argument, |it| it.as_os_str()),
        );
    }
    command.current_dir(home).env("HOME", home).env("TMPDIR", home).env("PATH", SEARCH_PATH);
    let copies = owner.act(|| copy(versions, &home.join("versions")).context("cannot copy it"));
    let outcome = copies.and_then(|copies| {
        command.args(copies);
        let size = versions.all().map(|it| it.metadata.len()).fold(0, u64::saturating_add);
        let (result, length) = collect(command, named.as_deref(), size, owner, limit)?;
        // A program that ignores its arguments must not wipe out every version.
        let may_be_empty = versions.all().any(|version| version.metadata.len() == 0);
        ensure!(length > 0 || may_be_empty, "its result is empty");
        Ok(Box::new(result.take(length)) as Box<dyn Read>)
    });
    // Files that cannot be removed are the owner's, and no reason to refuse the result.
    let _ = owner.act(|| Ok(scratch.close()?));
    outcome
}

fn copy(versions: &Versions<'_>, dir: &Path) -> Result<Vec<PathBuf>> {
    fs::create_dir(dir)?;
    let copies = versions.all().map(|version| {
        let path = dir.join(version.name);
        let mut file = File::create_new(&path)?;
        io::copy(&mut version.contents()?, &mut file)?;
        file.set_modified(version.metadata.modified()?)?;
        Ok(path)
    });
    copies.collect()
}

/// Runs the command and gives its result, ready to read, with the length.
fn collect(
    mut command: Command,
    named: Option<&Path>,
    input_size: u64,
    owner: &Owner,
    limit: &Limit<'_>,
) -> Result<(File, u64)> {
    // Unlike pipes, files need no reader, and a stray child that holds one delays nothing.
    let stream = || owner.act(|| tempfile::tempfile().context("cannot make a temporary file"));
    let (stdout, stderr) = (stream()?, stream()?);
    command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
    owner.adopt(&mut command);
    let most = input_size.saturating_mul(2).saturating_add(SPARE_BYTES);
    let status = supervise(&mut command, || {
        let outputs = [stdout.metadata(), stderr.metadata()].into_iter();
        let mut outputs = outputs.chain(named.map(fs::symlink_metadata)).flatten();
        ensure!(outputs.all(|it| it.len() <= most), "it wrote more than {} MiB", most >> 20);
        limit.check()
    })?;
    if !status.success() {
        bail!("it failed ({status}){}", last_words(&stderr));
    }
    let mut result = match named {
        None => stdout,
        Some(path) => owner.act(|| {
            let file =
                OpenOptions::new().read(true).custom_flags(O_NOFOLLOW | O_NONBLOCK).open(path);
            file.with_context(|| format!("cannot read what it wrote to {RESULT}"))
        })?,
    };
    let metadata = result.metadata()?;
    ensure!(metadata.is_file(), "its result is not a regular file");
    io::Seek::rewind(&mut result)?;
    Ok((result, metadata.len()))
}

/// Waits for the command while `check` passes. Either way, its whole process group is killed.
fn supervise(command: &mut Command, check: impl Fn() -> Result<()>) -> Result<ExitStatus> {
    let mut child = command.process_group(0).spawn().context("it cannot be run")?;
    let group = Pid::from_child(&child);
    // Until the child is reaped, its number cannot pass to another group.
    let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    let wait = || -> Result<()> {
        while waitid(WaitId::Pid(group), peek)?.is_none() {
            check()?;
            thread::sleep(POLL);
        }
        Ok(())
    };
    let waited = wait();
    let _ = kill_process_group(group, Signal::KILL);
    // It may have left its group.
    let _ = child.kill();
    let status = child.wait().context("cannot wait for it");
    waited.and(status)
}

fn last_words(stderr: &File) -> String {
    let length = stderr.metadata().map_or(0, |metadata| metadata.len());
    let mut tail = [0; QUOTED_BYTES as usize];
    let read = stderr.read_at(&mut tail, length.saturating_sub(QUOTED_BYTES)).unwrap_or(0);
    let line = tail[..read].trim_ascii().rsplit(|&byte| byte == b'\n').next();
    line.filter(|line| !line.is_empty())
        .map_or(String::new(), |line| format!(": {}", one_line(line)))
}
