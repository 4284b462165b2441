// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What differs between two versions of a file, for `ficus conflicts --diff`.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{ensure, Result};
use ficus_common::text::{one_line, show};
use rustix::fs::{openat, Mode, OFlags, CWD};
use rustix::io::Errno;
use similar::TextDiff;

use crate::auto::view;
use crate::deep;
use crate::mounts::Mount;
use crate::output::size;

/// Of longer files, only this much is compared.
const LONGEST: u64 = 8 << 20;
/// After this long, any correct diff will do, even if it is not the shortest.
const PATIENCE: Duration = Duration::from_secs(2);

enum Contents {
    Bytes(Vec<u8>),
    /// What it is, if that is all there is to say.
    Other(String),
}

pub struct Version {
    name: String,
    metadata: Metadata,
    contents: Contents,
}

/// Its owner may swap in a link or a pipe at any moment, and root may be the one looking.
fn open(path: &Path, mount: Option<&Mount>) -> Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let inside = mount.and_then(|mount| Some((mount, mount.in_volume(path)?)));
    let file = match (openat(CWD, &*deep::near(path)?, flags, Mode::empty()), inside) {
        // Root can go round `conflicts=block`.
        (Err(Errno::BUSY), Some((mount, inside))) if nix::unistd::geteuid().is_root() => {
            let dir = view::in_private_mount(&mount.volume, &inside)?;
            openat(dir, inside.file_name().unwrap_or_default(), flags, Mode::empty())?
        }
        (file, _) => file?,
    };
    let file = File::from(file);
    ensure!(file.metadata()?.is_file(), "it has just been replaced");
    Ok(file)
}

impl Version {
    pub fn read(path: &Path, mount: Option<&Mount>) -> Result<Self> {
        let near = deep::near(path)?;
        let metadata = near.symlink_metadata()?;
        let contents = if metadata.is_file() {
            let mut bytes = Vec::new();
            open(path, mount)?.take(LONGEST).read_to_end(&mut bytes)?;
            Contents::Bytes(bytes)
        } else if metadata.is_symlink() {
            Contents::Other(format!("a link to {}", show(near.read_link()?)))
        } else {
            Contents::Other(if metadata.is_dir() { "a directory" } else { "a special file" }.into())
        };
        Ok(Self { name: show(path), metadata, contents })
    }

    fn summary(&self) -> String {
        match &self.contents {
            Contents::Bytes(_) => format!("a file of {}", size(self.metadata.len())),
            Contents::Other(what) => what.clone(),
        }
    }

    fn attributes(&self) -> String {
        let it = &self.metadata;
        format!("mode {:04o}, owner {}:{}", it.mode() & 0o7777, it.uid(), it.gid())
    }

    fn text(&self) -> Option<&[u8]> {
        let Contents::Bytes(bytes) = &self.contents else { return None };
        (self.metadata.len() <= LONGEST && !bytes.contains(&0)).then_some(bytes)
    }

    /// Lines in the manner of `diff -u`, none of which can drive a terminal.
    pub fn compare(&self, other: &Self) -> Vec<String> {
        let mut lines = vec![format!("--- {}", self.name), format!("+++ {}", other.name)];
        let (ours, theirs) = (self.attributes(), other.attributes());
        if ours != theirs {
            lines.push(format!("attributes: {ours}, against {theirs}"));
        }
        let sizes = format!("{}, against {}", self.summary(), other.summary());
        match (self.text().zip(other.text()), &self.contents, &other.contents) {
            (Some((old, new)), ..) if old == new => lines.push("the contents are the same".into()),
            (Some((old, new)), ..) => lines.extend(hunks(old, new)),
            (None, Contents::Bytes(old), Contents::Bytes(new)) => {
                let same = old.iter().zip(new).take_while(|(old, new)| old == new).count();
                lines.push(format!("{sizes}; alike for the first {}", size(same as u64)));
            }
            _ => lines.push(sizes),
        }
        lines
    }
}

fn hunks(old: &[u8], new: &[u8]) -> Vec<String> {
    let split = |text| <[u8]>::split_inclusive(text, |&byte| byte == b'\n').map(harmless).collect();
    let [old, new]: [Vec<String>; 2] = [old, new].map(split);
    let [old, new]: [Vec<&str>; 2] = [&old, &new].map(|it| it.iter().map(String::as_str).collect());
    let diff =
        TextDiff::configure().timeout(PATIENCE).newline_terminated(true).diff_slices(&old, &new);
    diff.unified_diff().to_string().lines().map(str::to_owned).collect()
}

fn harmless(line: &[u8]) -> String {
    let (body, ending) = line.strip_suffix(b"\n").map_or((line, ""), |body| (body, "\n"));
    body.split(|&byte| byte == b'\t').map(one_line).collect::<Vec<_>>().join("\t") + ending
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn compare(old: &[u8], new: &[u8]) -> Vec<String> {
        let dir = tempfile::tempdir().unwrap();
        let [old, new] = [("old", old), ("new", new)].map(|(name, bytes)| {
            fs::write(dir.path().join(name), bytes).unwrap();
            Version::read(&dir.path().join(name), None).unwrap()
        });
        old.compare(&new).split_off(2)
    }

    #[test]
    fn text_is_compared_by_line_and_cannot_drive_a_terminal() {
        let lines = compare(b"a\tb\nold\n", b"a\tb\n\x1b[2J\xff\r\n");
        assert_eq!(lines, ["@@ -1,2 +1,2 @@", " a\tb", "-old", r"+\033[2J\377\015"]);
        assert_eq!(compare(b"a\n", b"a").last().unwrap(), r"\ No newline at end of file");
    }

    #[test]
    fn binary_files_are_compared_by_size_and_by_where_they_part() {
        let expected = "a file of 4 bytes, against a file of 3 bytes; alike for the first 2 bytes";
        assert_eq!(compare(b"\0abc", b"\0ax"), [expected]);
    }

    #[test]
    fn a_link_is_not_followed_and_a_pipe_is_not_opened() {
        let dir = tempfile::tempdir().unwrap();
        let (link, pipe) = (dir.path().join("link"), dir.path().join("pipe"));
        std::os::unix::fs::symlink("pipe", &link).unwrap();
        nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
        let [link, pipe] = [link, pipe].map(|path| Version::read(&path, None).unwrap());
        assert_eq!(link.compare(&pipe).last().unwrap(), "a link to pipe, against a special file");
    }
}
