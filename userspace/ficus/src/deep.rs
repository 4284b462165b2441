// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Paths of any length. A volume's tree has no greatest depth, but a system call takes no path
//! beyond `PATH_MAX`, so a long one is walked in steps.

use std::ffi::{CString, OsStr};
use std::fs::{File, Metadata};
use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{self as sys, AtFlags, Mode, OFlags, ResolveFlags, CWD};
use rustix::io::Errno;

/// It leaves room below `PATH_MAX` for a descriptor's path before, and a name after.
const STEP: usize = 3500;
/// As in the kernel.
const MOST_LINKS: u32 = 40;
/// It needs no right to list.
const SEARCH: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// A short path to the same place as a long one, for as long as this is kept.
pub struct Near {
    _dir: Option<OwnedFd>,
    path: PathBuf,
}

impl Near {
    pub fn new(dir: OwnedFd, rest: impl AsRef<Path>) -> Self {
        let path = Path::new("/proc/self/fd").join(dir.as_raw_fd().to_string()).join(rest);
        Self { _dir: Some(dir), path }
    }
}

impl Deref for Near {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

/// Walks `path` until what is left is short. Gives the directory that it came to, if it moved.
fn approach<'a>(
    start: BorrowedFd<'_>,
    path: &'a Path,
    rules: ResolveFlags,
) -> io::Result<(Option<OwnedFd>, &'a Path)> {
    let (mut dir, mut rest) = (None::<OwnedFd>, path.as_os_str().as_bytes());
    while let Some(step) = rest.get(..STEP) {
        let length = step.iter().rposition(|&byte| byte == b'/').ok_or(Errno::NAMETOOLONG)? + 1;
        let from = dir.as_ref().map_or(start, AsFd::as_fd);
        dir = Some(sys::openat2(from, &step[..length], SEARCH, Mode::empty(), rules)?);
        let slashes = rest[length..].iter().take_while(|&&byte| byte == b'/').count();
        rest = &rest[length + slashes..];
    }
    Ok((dir, Path::new(OsStr::from_bytes(rest))))
}

pub fn near(path: &Path) -> io::Result<Near> {
    Ok(match approach(CWD, path, ResolveFlags::empty())? {
        (Some(dir), rest) => Near::new(dir, rest),
        (None, _) => Near { _dir: None, path: path.to_owned() },
    })
}

pub fn directory(start: impl AsFd, path: &Path, rules: ResolveFlags) -> io::Result<OwnedFd> {
    let (dir, rest) = approach(start.as_fd(), path, rules)?;
    let from = dir.as_ref().map_or(start.as_fd(), AsFd::as_fd);
    Ok(sys::openat2(from, Path::new(".").join(rest), SEARCH, Mode::empty(), rules)?)
}

/// As [`near`], for a real path: a link that a user has since put on the way is not followed.
pub fn exactly(path: &Path) -> io::Result<Near> {
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
    Ok(Near::new(directory(CWD, parent, ResolveFlags::NO_SYMLINKS)?, name))
}

pub fn symlink_metadata(path: &Path) -> io::Result<Metadata> {
    near(path)?.symlink_metadata()
}

pub fn is_dir(path: &Path) -> bool {
    near(path).is_ok_and(|path| path.is_dir())
}

/// Where a walk has come to.
struct Cursor {
    file: OwnedFd,
    real: PathBuf,
}

impl Cursor {
    fn at_root() -> io::Result<Self> {
        Ok(Self { file: sys::open("/", SEARCH, Mode::empty())?, real: "/".into() })
    }

    /// It stays where it is if this fails.
    fn step(&mut self, component: Component<'_>, links: &mut u32) -> io::Result<()> {
        let open = |flags| {
            sys::openat(&self.file, component.as_os_str(), flags | OFlags::NOFOLLOW, Mode::empty())
        };
        match component {
            Component::CurDir | Component::Prefix(_) => {}
            Component::RootDir => *self = Self::at_root()?,
            Component::ParentDir => {
                self.file = open(SEARCH)?;
                self.real.pop();
            }
            Component::Normal(name) => match sys::readlinkat(&self.file, name, []) {
                Ok(target) => {
                    *links = links.checked_sub(1).ok_or(Errno::LOOP)?;
                    let mut through =
                        Self { file: self.file.try_clone()?, real: self.real.clone() };
                    let mut target = Path::new(OsStr::from_bytes(target.as_bytes())).components();
                    target.try_for_each(|component| through.step(component, links))?;
                    *self = through;
                }
                Err(Errno::INVAL) => {
                    // Only asking for a directory enters a graft point.
                    self.file = match open(SEARCH) {
                        Err(Errno::NOTDIR) => open(SEARCH - OFlags::DIRECTORY),
                        other => other,
                    }?;
                    self.real.push(name);
                }
                Err(error) => return Err(error.into()),
            },
        }
        Ok(())
    }
}

/// The real path of as much of `path` as can be reached, and the rest as it was given.
pub fn resolve(path: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let (path, mut cursor, mut links) =
        (std::path::absolute(path)?, Cursor::at_root()?, MOST_LINKS);
    let rest = path.components().skip_while(|&it| cursor.step(it, &mut links).is_ok()).collect();
    Ok((cursor.real, rest))
}

pub fn canonicalize(path: &Path) -> Option<PathBuf> {
    resolve(path).ok().filter(|(_, rest)| rest.as_os_str().is_empty()).map(|(real, _)| real)
}

/// Removes all in `dir` but its directories, and gives their names.
fn remove_files(dir: &File) -> io::Result<Vec<CString>> {
    let mut directories = Vec::new();
    for entry in sys::Dir::read_from(dir)? {
        let name = entry?.file_name().to_owned();
        if !matches!(name.as_bytes(), b"." | b"..") {
            match sys::unlinkat(dir, &name, AtFlags::empty()) {
                Err(Errno::ISDIR) => directories.push(name),
                other => other?,
            }
        }
    }
    Ok(directories)
}

/// As the standard library's, which takes a descriptor and a stack frame for each level.
pub fn remove_dir_all(top: &Path) -> io::Result<()> {
    fn open(dir: impl AsFd, name: impl rustix::path::Arg) -> io::Result<File> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(sys::openat(dir, name, flags, Mode::empty())?.into())
    }
    let mut dir = open(CWD, top)?;
    let (mut waiting, mut above) = (remove_files(&dir)?, Vec::new());
    loop {
        if let Some(name) = waiting.pop() {
            let number = dir.metadata()?.ino();
            dir = open(&dir, &name)?;
            above.push((number, name, std::mem::replace(&mut waiting, remove_files(&dir)?)));
        } else if let Some((number, name, rest)) = above.pop() {
            (dir, waiting) = (open(&dir, "..")?, rest);
            if dir.metadata()?.ino() != number {
                return Err(io::Error::other("a directory was moved meanwhile"));
            }
            sys::unlinkat(&dir, &name, AtFlags::REMOVEDIR)?;
        } else {
            return std::fs::remove_dir(top);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_tree_beyond_path_max_is_reached_resolved_and_removed() {
        let scratch = tempfile::tempdir().unwrap();
        let top = fs::canonicalize(&scratch).unwrap().join("top");
        let mut bottom = top.clone();
        for _ in 0..100 {
            fs::create_dir(&*near(&bottom).unwrap()).unwrap();
            bottom.push("n".repeat(200));
        }
        let (dir, link) = (bottom.parent().unwrap(), bottom.with_file_name("link"));
        fs::write(&*near(&bottom).unwrap(), "deep").unwrap();
        symlink("..", &*near(&link).unwrap()).unwrap();
        let roundabout = link.join(dir.file_name().unwrap()).join(bottom.file_name().unwrap());

        assert_eq!(fs::read(&*near(&roundabout).unwrap()).unwrap(), b"deep");
        assert!(exactly(&roundabout).is_err() && exactly(&bottom).unwrap().is_file());
        assert_eq!(canonicalize(&roundabout).as_ref(), Some(&bottom));
        assert_eq!(
            resolve(&link.join("gone/a")).unwrap(),
            (dir.parent().unwrap().into(), "gone/a".into())
        );
        remove_dir_all(&top).unwrap();
        assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
    }
}
