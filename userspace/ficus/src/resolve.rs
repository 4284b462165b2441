// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus resolve`: settles a conflict with ordinary file operations and the caller's own rights.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure, Context, Result};
use ficus_common::text::show;
use rustix::fs::{mkdirat, openat, renameat_with, Mode, OFlags, RenameFlags, ResolveFlags, CWD};
use rustix::io::Errno;

use crate::conflicts::{self, exists, Group};
use crate::deep::{self, exactly, Near};
use crate::restore::dress;
use crate::{mounts, output};

pub fn run(path: &Path, keep: &Path) -> Result<()> {
    let (mount, contested) = mounts::place(path)?;
    let groups = conflicts::find(&mount, |path| path == contested)?;
    ensure!(
        !groups.is_empty(),
        "no file of yours is in conflict at {}; see `ficus conflicts`",
        show(path)
    );
    let kept = mounts::place(keep).ok().filter(|(other, _)| other.volume == mount.volume);
    for (group, view) in &groups {
        let kept = kept.as_ref().and_then(|(_, kept)| view.locate(kept));
        if let Some(kept) = kept.filter(|kept| is_choice(group, kept)) {
            return settle(group, &kept, &view.point)
                .with_context(|| format!("cannot resolve {}", show(path)));
        }
    }
    let choices = groups.iter().flat_map(|(group, _)| group.versions().chain(&group.intended));
    let choices: Vec<_> = choices.map(show).collect();
    bail!("{} is not a version of {}; keep one of: {}", show(keep), show(path), choices.join(", "))
}

fn is_choice(group: &Group, path: &Path) -> bool {
    group.versions().chain(&group.intended).any(|choice| choice == path)
}

fn is_directory(path: &Path) -> bool {
    deep::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir())
}

/// `top` is a directory above every path of the group.
fn settle(group: &Group, kept: &Path, top: &Path) -> Result<()> {
    let plain = &group.path;
    if group.kind == "move" {
        return if kept == plain {
            confirm_place(plain)
        } else {
            move_to_free(plain, kept, top, false)
        };
    }
    if kept != plain {
        // A rename replaces only a file with a file.
        if exists(plain) && (is_directory(plain) || is_directory(kept)) {
            discard(plain, plain)?;
        }
        if exists(plain) {
            rename(kept, plain, RenameFlags::empty()).with_context(|| cannot_move(kept, plain))?;
        } else {
            move_to_free(kept, plain, top, group.kind == "orphan")?;
        }
    }
    // This takes in the kept name too, which a rename between links to one file leaves behind.
    group.others.iter().filter(|path| exists(path)).try_for_each(|path| discard(path, plain))
}

fn cannot_move(from: &Path, to: &Path) -> String {
    format!("cannot move {} to {}", show(from), show(to))
}

fn rename(from: &Path, to: &Path, flags: RenameFlags) -> io::Result<()> {
    Ok(renameat_with(CWD, &*exactly(from)?, CWD, &*exactly(to)?, flags)?)
}

/// Gives `take` the names `NAME.SUFFIX`, `NAME.SUFFIX-2` and so on, until it finds one free.
fn take_free_name(
    name: &OsStr,
    suffix: &str,
    take: impl Fn(&OsStr) -> io::Result<()>,
) -> io::Result<OsString> {
    const LONGEST_STEM: usize = 230;
    let stem = OsStr::from_bytes(&name.as_bytes()[..name.len().min(LONGEST_STEM)]);
    for number in 1..u32::MAX {
        let mut name = stem.to_owned();
        name.push(if number == 1 { format!(".{suffix}") } else { format!(".{suffix}-{number}") });
        match take(&name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            outcome => return outcome.map(|()| name),
        }
    }
    Err(ErrorKind::AlreadyExists.into())
}

/// Removes a version of `plain`. The files in a directory are no versions of it, so one that has
/// any only gets an ordinary name of its own.
fn discard(path: &Path, plain: &Path) -> Result<()> {
    let remove =
        |it: Near| if is_directory(path) { fs::remove_dir(&*it) } else { fs::remove_file(&*it) };
    match exactly(path).and_then(remove) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {}
        outcome => return outcome.with_context(|| format!("cannot remove {}", show(path))),
    }
    let take = |name: &OsStr| rename(path, &path.with_file_name(name), RenameFlags::NOREPLACE);
    let name = take_free_name(plain.file_name().unwrap_or_default(), "not-kept", take)
        .with_context(|| format!("cannot rename {}", show(path)))?;
    output::warn(&format!("{} is not empty, so it stays, as {}", show(path), show(name)));
    Ok(())
}

fn open_directory(dir: impl AsFd, name: &OsStr, access: OFlags) -> rustix::io::Result<OwnedFd> {
    openat(
        dir,
        name,
        access | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )
}

/// Enters `name`, which is made if need be. If a file or a link has the name, the new directory gets
/// another. Also gives the name, if it is new.
fn enter_or_make(
    dir: &OwnedFd,
    name: &OsStr,
    mode: Mode,
) -> io::Result<(OwnedFd, Option<OsString>)> {
    let make = |name: &OsStr| Ok(mkdirat(dir, name, mode)?);
    let name = match open_directory(dir, name, OFlags::PATH) {
        Err(Errno::NOENT) => make(name).map(|()| name.to_owned()),
        Err(Errno::NOTDIR) => take_free_name(name, "restored", make),
        found => return Ok((found?, None)),
    }?;
    Ok((open_directory(dir, &name, OFlags::RDONLY)?, Some(name)))
}

/// Makes the directories that lead from `top` along `way`, and gives the path that the last has.
///
/// An `orphan`'s parents have its former directories' permissions, which the new ones copy.
fn make_way(top: &Path, way: &Path, orphan: Option<&Path>) -> Result<PathBuf> {
    let open = |path: &Path| deep::directory(CWD, path, ResolveFlags::NO_SYMLINKS);
    let (mut dir, mut path) = (open(top)?, top.to_owned());
    let mode = Mode::from_raw_mode(if orphan.is_some() { 0o700 } else { 0o777 });
    let mut guards = orphan.and_then(|orphan| {
        let start = orphan.ancestors().nth(way.iter().count() + 1)?;
        Some((open(start).ok()?, orphan.strip_prefix(start).ok()?.iter()))
    });
    for name in way {
        let (next, made) = enter_or_make(&dir, name, mode)
            .with_context(|| format!("cannot make {}", show(path.join(name))))?;
        guards = guards.and_then(|(above, mut names)| {
            Some((open_directory(above, names.next()?, OFlags::PATH).ok()?, names))
        });
        let guard = guards.as_ref().filter(|_| made.is_some());
        // If the caller cannot read those permissions, the new directory stays private.
        if let Some(Ok(guard)) =
            guard.map(|(it, _)| open_directory(it, ".".as_ref(), OFlags::RDONLY))
        {
            dress(&File::from(next.try_clone()?), &guard.into())?;
        }
        path.push(made.as_deref().unwrap_or(name));
        dir = next;
    }
    Ok(path)
}

/// Moves to a path that must be free, making the directories that lead to it.
fn move_to_free(from: &Path, to: &Path, top: &Path, is_orphan: bool) -> Result<()> {
    ensure!(!to.starts_with(from), "{} cannot go inside itself; keep it where it is", show(from));
    let (parent, name) = to.parent().zip(to.file_name()).context("it has no name")?;
    let end = make_way(top, parent.strip_prefix(top)?, is_orphan.then_some(from))?.join(name);
    rename_to_free(from, &end)?;
    if end != to {
        output::warn(&format!("a file has taken its directory's name, so it is now {}", show(end)));
    }
    Ok(())
}

fn rename_to_free(from: &Path, to: &Path) -> Result<()> {
    rename(from, to, RenameFlags::NOREPLACE).with_context(|| cannot_move(from, to))
}

/// A rename made after the competing moves overrides them, so it goes away and comes back.
fn confirm_place(dir: &Path) -> Result<()> {
    let aside = dir.with_file_name(format!("ficus-resolve-{}", std::process::id()));
    rename_to_free(dir, &aside)?;
    rename_to_free(&aside, dir)
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    /// A tree in which each file holds its own name, and names that end in / are directories.
    fn tree(names: &[&str]) -> TempDir {
        let top = tempfile::tempdir().unwrap();
        for name in names {
            let path = top.path().join(name);
            if name.ends_with('/') { fs::create_dir(path) } else { fs::write(path, name) }.unwrap();
        }
        top
    }

    fn keep(top: &TempDir, plain: &str, others: &[&str], kept: &str) -> Result<()> {
        let at = |name: &&str| top.path().join(name);
        let others = others.iter().map(at).collect();
        let group = Group { kind: "name".into(), path: at(&plain), others, intended: None };
        settle(&group, &at(&kept), top.path())
    }

    fn read(top: &TempDir, name: &str) -> String {
        fs::read_to_string(top.path().join(name)).unwrap()
    }

    fn entries(top: &TempDir) -> usize {
        fs::read_dir(top).unwrap().count()
    }

    #[test]
    fn the_kept_version_alone_remains_under_the_plain_name() {
        for kept in ["a", "a.1", "a.2"] {
            let top = tree(&["a", "a.1", "a.2"]);
            keep(&top, "a", &["a.1", "a.2"], kept).unwrap();
            assert_eq!((read(&top, "a").as_str(), entries(&top)), (kept, 1));
        }
    }

    #[test]
    fn a_file_and_a_directory_can_replace_each_other() {
        let top = tree(&["a/", "a.1", "b", "b.1/", "b.1/x"]);
        keep(&top, "a", &["a.1"], "a.1").unwrap();
        keep(&top, "b", &["b.1"], "b.1").unwrap();
        assert_eq!([read(&top, "a"), read(&top, "b/x")], ["a.1", "b.1/x"]);
    }

    #[test]
    fn a_directory_with_contents_gives_up_its_name_and_keeps_them() {
        let top = tree(&["a/", "a/x", "a.1/", "a.1/x", "a.2/", "a.2/x"]);
        keep(&top, "a", &["a.1", "a.2"], "a.1").unwrap();
        let texts = ["a/x", "a.not-kept/x", "a.not-kept-2/x"].map(|name| read(&top, name));
        assert_eq!((texts, entries(&top)), (["a.1/x", "a/x", "a.2/x"].map(String::from), 3));
    }

    #[test]
    fn an_orphan_returns_with_its_parents_but_never_through_a_link() {
        let top = tree(&["1", "2", "elsewhere/"]);
        std::os::unix::fs::symlink("elsewhere", top.path().join("link")).unwrap();
        keep(&top, "link/e/a", &["1"], "1").unwrap();
        keep(&top, "d/e/a", &["2"], "2").unwrap();
        assert!(!exists(&top.path().join("elsewhere/e")));
        assert_eq!([read(&top, "link.restored/e/a"), read(&top, "d/e/a")], ["1", "2"]);
    }

    #[test]
    fn the_directories_made_for_an_orphan_guard_it_as_its_former_ones_did() {
        use std::os::unix::fs::{MetadataExt, PermissionsExt};
        let top = tree(&["o/", "o/d/", "o/d/e/", "o/d/e/a"]);
        let at = |name| top.path().join(name);
        for (name, mode) in [("o/d", 0o750), ("o/d/e", 0o1777)] {
            fs::set_permissions(at(name), fs::Permissions::from_mode(mode)).unwrap();
        }
        move_to_free(&at("o/d/e/a"), &at("d/e/a"), top.path(), true).unwrap();
        let mode = |name| at(name).metadata().unwrap().mode() & 0o7777;
        assert_eq!(["d", "d/e"].map(mode), [0o750, 0o1777]);
    }

    #[test]
    fn a_moved_directory_stays_or_moves_but_replaces_nothing() {
        let top = tree(&["d/", "d/x", "e/"]);
        let [d, e] = ["d", "e"].map(|name| top.path().join(name));
        let group = Group {
            kind: "move".into(),
            path: d.clone(),
            others: vec![],
            intended: Some(e.clone()),
        };
        settle(&group, &d, top.path()).unwrap();
        assert!(settle(&group, &e, top.path()).is_err());
        assert_eq!((read(&top, "d/x").as_str(), entries(&top)), ("d/x", 2));
        fs::remove_dir(&e).unwrap();
        settle(&group, &e, top.path()).unwrap();
        assert_eq!(read(&top, "e/x"), "d/x");
    }
}
