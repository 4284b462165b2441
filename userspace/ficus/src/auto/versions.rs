// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The versions of one file: opening them, and putting one result in place of them all.

use std::ffi::OsStr;
use std::fmt;
use std::fs::{File, Metadata, Permissions};
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{fchown, MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{ensure, Context, Result};
use ficus_common::text::show;
use rustix::fs::{self as sys, AtFlags, Mode, OFlags, XattrFlags};
use rustix::io::Errno;

use super::owner::Owner;
use crate::conflicts::Group;
use crate::xattr::{self, ACL};

/// No fault of the resolver's: a later try may do.
#[derive(Debug)]
pub enum Unsteady {
    Changed,
    Open,
}

impl fmt::Display for Unsteady {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Changed => "a version changed meanwhile; try again",
            Self::Open => "a version is open for writing; try again once it is closed",
        })
    }
}

impl std::error::Error for Unsteady {}

pub enum Verdict<'a> {
    Keep(&'a Version<'a>),
    Write(Box<dyn Read>),
}

/// What a user can change about a version.
#[derive(Hash, PartialEq)]
pub struct Stamp([u64; 6], (i64, i64));

impl Stamp {
    fn of(it: &Metadata) -> Self {
        let numbers =
            [it.ino(), it.len(), it.nlink(), it.mode().into(), it.uid().into(), it.gid().into()];
        Self(numbers, (it.mtime(), it.mtime_nsec()))
    }
}

fn name_of(path: &Path) -> &OsStr {
    path.file_name().unwrap_or_default()
}

fn open_in(dir: BorrowedFd<'_>, name: &OsStr, flags: OFlags) -> Result<File> {
    match sys::openat(
        dir,
        name,
        flags | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::RUSR | Mode::WUSR,
    ) {
        Err(Errno::NOENT) => Err(Unsteady::Changed.into()),
        other => other.map(File::from).with_context(|| format!("cannot open {}", show(name))),
    }
}

fn look(dir: BorrowedFd<'_>, name: &OsStr) -> Result<Metadata> {
    Ok(open_in(dir, name, OFlags::PATH)?.metadata()?)
}

pub fn stamps(dir: BorrowedFd<'_>, group: &Group) -> Vec<Option<Stamp>> {
    group.paths().map(|path| look(dir, name_of(path)).ok().as_ref().map(Stamp::of)).collect()
}

pub struct Version<'a> {
    pub name: &'a OsStr,
    pub metadata: Metadata,
    file: File,
}

impl<'a> Version<'a> {
    fn open(dir: BorrowedFd<'_>, path: &'a Path) -> Result<Self> {
        let name = name_of(path);
        // Merely opening a device or a FIFO has effects.
        let metadata = look(dir, name)?;
        ensure!(metadata.is_file(), "{} is not a regular file", show(name));
        let file = open_in(dir, name, OFlags::RDONLY | OFlags::NONBLOCK)?;
        ensure!(Stamp::of(&file.metadata()?) == Stamp::of(&metadata), Unsteady::Changed);
        Ok(Self { name, metadata, file })
    }

    /// Reads from the start, and no further than the size that was seen.
    pub fn contents(&self) -> io::Result<impl Read + '_> {
        (&self.file).rewind()?;
        Ok((&self.file).take(self.metadata.len()))
    }

    fn xattr(&self, name: &[u8]) -> Option<Vec<u8>> {
        xattr::get(&self.file, name)
    }

    /// Whether all who can read `other` can read this.
    fn is_as_open_as(&self, other: &Self) -> bool {
        let (own, theirs) = (self.metadata.mode() & 0o044, other.metadata.mode() & 0o044);
        let same_group = self.metadata.gid() == other.metadata.gid();
        theirs == 0
            || (own == 0o044 && self.xattr(ACL).is_none())
            || (theirs & !own == 0 && same_group && self.xattr(ACL) == other.xattr(ACL))
    }

    fn give_attributes_to(&self, file: &File) -> Result<()> {
        for name in xattr::names(&self.file).unwrap_or_default().iter().filter(|&name| name != ACL)
        {
            // Some are not the owner's to set.
            let _ = self.xattr(name).map(|it| sys::fsetxattr(file, name, &it, XattrFlags::empty()));
        }
        match self.xattr(ACL) {
            Some(acl) => sys::fsetxattr(file, ACL, &acl, XattrFlags::empty()),
            // The directory's default may have given it one.
            None => sys::fremovexattr(file, ACL),
        }
        .or_else(|error| matches!(error, Errno::NODATA | Errno::NOTSUP).then_some(()).ok_or(error))
        .context("cannot keep its ACL")?;
        // As after any write by a user, set-id bits do not pass to new contents.
        let mode = Permissions::from_mode(self.metadata.mode() & 0o1777);
        file.set_permissions(mode).context("cannot keep its mode")
    }
}

/// Whether a file can still be written through some descriptor or mapping.
pub type WriterTest = fn(BorrowedFd<'_>) -> Result<bool>;

pub struct Versions<'a> {
    has_writers: WriterTest,
    dir: BorrowedFd<'a>,
    pub plain: Version<'a>,
    others: Vec<Version<'a>>,
}

impl<'a> Versions<'a> {
    pub fn open(dir: BorrowedFd<'a>, group: &'a Group, has_writers: WriterTest) -> Result<Self> {
        let found = sys::statat(dir, name_of(&group.path), AtFlags::SYMLINK_NOFOLLOW);
        ensure!(!matches!(found, Err(Errno::NOENT)), "no version has the plain name");
        let plain = Version::open(dir, &group.path)?;
        let others = group.others.iter().map(|path| Version::open(dir, path));
        let versions = Self { has_writers, dir, plain, others: others.collect::<Result<_>>()? };
        let owner = versions.plain.metadata.uid();
        ensure!(versions.all().all(|it| it.metadata.uid() == owner), "its versions' owners differ");
        Ok(versions)
    }

    /// The plain version, and then the others by name.
    pub fn all(&self) -> impl Iterator<Item = &Version<'a>> {
        [&self.plain].into_iter().chain(&self.others)
    }

    /// What is written later to a version that has been removed would be lost.
    pub fn check_at_rest(&self) -> Result<()> {
        for version in self.all() {
            ensure!(!(self.has_writers)(version.file.as_fd())?, Unsteady::Open);
        }
        Ok(())
    }

    fn check_unchanged(&self, version: &Version<'_>) -> Result<()> {
        let state = |it: &Metadata| (Stamp::of(it), it.ctime(), it.ctime_nsec());
        ensure!(
            state(&look(self.dir, version.name)?) == state(&version.metadata),
            Unsteady::Changed
        );
        Ok(())
    }

    pub fn commit(&self, verdict: Verdict<'_>, owner: &Owner) -> Result<()> {
        let keeps_plain = matches!(verdict, Verdict::Keep(kept) if kept.name == self.plain.name);
        ensure!(
            keeps_plain || self.plain.metadata.nlink() == 1,
            "it has hard links, which would keep the old contents"
        );
        match verdict {
            Verdict::Keep(kept) => self.install(kept.name, owner),
            Verdict::Write(contents) => self.write(contents, owner),
        }
    }

    fn write(&self, mut contents: impl Read, owner: &Owner) -> Result<()> {
        ensure!(
            self.others.iter().all(|other| other.is_as_open_as(&self.plain)),
            "merging would show a version to users who cannot read it now"
        );
        // The name replicates, so it must not be one that another host could choose.
        let name = format!(".ficus-resolve-{:016x}", fastrand::u64(..));
        let name = OsStr::new(&name);
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let mut file = owner.act(|| open_in(self.dir, name, flags))?;
        // The owner need not be in the file's group.
        let grouped = fchown(&file, None, Some(self.plain.metadata.gid()));
        let written = owner.act(move || {
            grouped.context("cannot keep its group")?;
            io::copy(&mut contents, &mut file).context("cannot write the result")?;
            self.plain.give_attributes_to(&file)?;
            file.sync_all().context("cannot write the result")
        });
        written.and_then(|()| self.install(name, owner)).inspect_err(|_| {
            let _ = sys::unlinkat(self.dir, name, AtFlags::empty());
        })
    }

    /// Gives `winner` the plain name and removes the rest, so that a crash loses nothing.
    fn install(&self, winner: &OsStr, owner: &Owner) -> Result<()> {
        self.check_at_rest()?;
        owner.act(|| {
            self.all().try_for_each(|version| self.check_unchanged(version))?;
            if winner != self.plain.name {
                sys::renameat(self.dir, winner, self.dir, self.plain.name)
                    .context("cannot replace it")?;
            }
            self.others.iter().filter(|other| other.name != winner).try_for_each(|loser| {
                self.check_unchanged(loser)?;
                sys::unlinkat(self.dir, loser.name, AtFlags::empty())
                    .with_context(|| format!("cannot remove {}", show(loser.name)))
            })
        })
    }
}
