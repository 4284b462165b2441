// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What is mounted in place of a volume in fstab that cannot be attached.
//!
//! Failing would stop the boot. Mounting nothing would let programs write into the bare mount
//! point, where the volume hides their files later. So the store is shown, read-only.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Error, Result};
use ficus_common::name::Name;
use ficus_common::runtime::Holds;
use ficus_common::system::{command, findmnt};
use ficus_common::text::{one_line, show, tell};
use ficus_common::voltab::Volume;
use nix::libc::{O_NOATIME, O_NOFOLLOW, O_NONBLOCK};
use rustix::fs::{seek, SeekFrom};
use rustix::io::Errno;

/// mount(8) keeps options of this form in user space, where findmnt(8) sees them.
const TAG: &str = "x-ficus.stand-in";
/// Each file here is shown at every login, until the next boot.
const NOTICES: &str = "/run/motd.d";

fn notice(name: &Name) -> PathBuf {
    Path::new(NOTICES).join(format!("ficus-{name}"))
}

pub fn mount(Volume { name, store, .. }: &Volume, dir: &Path, cause: &Error) -> Result<()> {
    let is_whole = is_whole(store).unwrap_or(false);
    let (place, shown) = (show(dir), show(store));
    let is_covered = store.starts_with(dir);
    let instead = if is_whole {
        format!("{place} shows its files read-only")
    } else {
        let first = if is_covered { format!(" after `umount {place}`") } else { String::new() };
        format!(
            "{place} is empty and read-only. Its files are in {shown}{first}, but some may be half \
             written, or read as zeros because only other hosts have their contents"
        )
    };
    let text = one_line(format!(
        "the Ficus volume {name} is not mounted, and does not replicate: {cause:#}. {instead}. \
         Nothing is lost. Once that is mended, reboot or run `mount {place}`"
    ));
    tell("mount.ficus", &text);

    if is_covered {
        // The daemon would attach the stand-in, should the module come.
        Holds::open()?.add(name)?;
    }
    let options = format!("ro,nosuid,nodev,{TAG}");
    let mut mount = command("mount");
    if is_whole {
        mount.args(["--bind", "-o", &options]).arg(store);
    } else {
        mount.args(["-t", "tmpfs", "-o", &format!("{options},mode=755"), "ficus"]);
    }
    ensure!(mount.arg(dir).status().context("cannot run mount")?.success(), "cannot cover {place}");
    // The mount matters more than the notice.
    let _ = announce(name, &text);
    Ok(())
}

fn announce(name: &Name, text: &str) -> io::Result<()> {
    fs::create_dir_all(NOTICES)?;
    fs::write(notice(name), format!("\nWARNING: {text}.\n\n"))?;
    fs::set_permissions(notice(name), fs::Permissions::from_mode(0o644))
}

/// Takes the stand-in for `name` off `dir`, if one is there.
pub fn withdraw(name: &Name, dir: &Path) -> Result<()> {
    if !notice(name).exists() {
        return Ok(());
    }
    let mounts = findmnt(&["--mtab", "--mountpoint"], dir)?;
    if mounts.last().is_some_and(|top| top.has_option(TAG)) {
        // Those who are in it keep a view that they cannot write to.
        let status = command("umount").arg("--lazy").arg(dir).status();
        ensure!(status.context("cannot run umount")?.success(), "cannot uncover {}", show(dir));
    }
    Ok(())
}

/// For when the volume itself has been mounted.
pub fn retract_notice(name: &Name) {
    let _ = fs::remove_file(notice(name));
}

/// Whether every file in the store reads as it would through Ficus.
///
/// One that a crash left half patched does not, nor one whose contents are absent. Only the module
/// can tell the second from a file that is all one hole, so those count too.
fn is_whole(store: &Path) -> io::Result<bool> {
    let own = store.join(".ficus");
    if own.join("patch").try_exists()? {
        return Ok(false);
    }
    let (device, mut pending) = (store.metadata()?.dev(), vec![store.to_owned()]);
    while let Some(dir) = pending.pop() {
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            let (path, metadata) = (entry.path(), entry.metadata()?);
            if metadata.is_dir() && metadata.dev() == device && path != own {
                pending.push(path);
            } else if metadata.is_file() && metadata.len() > 0 && !has_data(&path)? {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn has_data(path: &Path) -> io::Result<bool> {
    let file =
        File::options().read(true).custom_flags(O_NOATIME | O_NOFOLLOW | O_NONBLOCK).open(path)?;
    match seek(file, SeekFrom::Data(0)) {
        Err(Errno::NXIO) => Ok(false),
        other => Ok(other.map(|_| true)?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_with_absent_or_half_patched_contents_is_not_shown() {
        let top = tempfile::tempdir().unwrap();
        let store = top.path();
        let hollow = |path| File::create(store.join(path)).unwrap().set_len(5000).unwrap();
        for dir in [".ficus", "a/b"] {
            fs::create_dir_all(store.join(dir)).unwrap();
        }
        fs::write(store.join("a/empty"), "").unwrap();
        fs::write(store.join("a/b/full"), "text").unwrap();
        hollow(".ficus/log");
        assert!(is_whole(store).unwrap());

        fs::write(store.join(".ficus/patch"), "text").unwrap();
        assert!(!is_whole(store).unwrap());
        fs::remove_file(store.join(".ficus/patch")).unwrap();
        hollow("a/b/absent");
        assert!(!is_whole(store).unwrap());
    }
}
