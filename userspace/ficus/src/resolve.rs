// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus resolve`: settles a conflict with ordinary file operations and the caller's own rights.

use std::fs;
use std::path::Path;

use anyhow::{bail, ensure, Context, Result};
use ficus_common::text::show;
use nix::fcntl::{renameat2, RenameFlags, AT_FDCWD};

use crate::conflicts::{self, exists, Group};
use crate::mounts;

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
    path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir())
}

/// `top` is a directory above every path of the group.
fn settle(group: &Group, kept: &Path, top: &Path) -> Result<()> {
    let plain = &group.path;
    if group.kind == "move" {
        return if kept == plain { confirm_place(plain) } else { move_to_free(plain, kept, top) };
    }
    for loser in group.versions().filter(|path| *path != kept && is_directory(path)) {
        let mut entries =
            fs::read_dir(loser).with_context(|| format!("cannot list {}", show(loser)))?;
        ensure!(
            entries.next().is_none(),
            "the directory {} is not empty; rename it, or empty it and try again",
            show(loser)
        );
    }
    if kept != plain {
        // A rename cannot put a file in place of a directory, or the reverse.
        if exists(plain) && is_directory(plain) != is_directory(kept) {
            remove(plain)?;
        }
        if exists(plain) {
            fs::rename(kept, plain).with_context(|| cannot_move(kept, plain))?;
        } else {
            move_to_free(kept, plain, top)?;
        }
    }
    // This takes in the kept name too, which a rename between links to one file leaves behind.
    group.others.iter().filter(|path| exists(path)).try_for_each(|path| remove(path))
}

fn cannot_move(from: &Path, to: &Path) -> String {
    format!("cannot move {} to {}", show(from), show(to))
}

fn remove(path: &Path) -> Result<()> {
    if is_directory(path) { fs::remove_dir(path) } else { fs::remove_file(path) }
        .with_context(|| format!("cannot remove {}", show(path)))
}

/// Moves to a path that must be free, making the directories that lead to it.
fn move_to_free(from: &Path, to: &Path, top: &Path) -> Result<()> {
    ensure!(!to.starts_with(from), "{} cannot go inside itself; keep it where it is", show(from));
    let parents: Vec<_> = to.ancestors().skip(1).take_while(|dir| *dir != top).collect();
    for dir in parents.into_iter().rev() {
        if !exists(dir) {
            fs::create_dir(dir).with_context(|| format!("cannot make {}", show(dir)))?;
        }
        // A link that has taken a former directory's name could lead anywhere.
        ensure!(
            is_directory(dir),
            "{} is no longer a directory; move {} where you want it with mv",
            show(dir),
            show(from)
        );
    }
    rename_to_free(from, to)
}

fn rename_to_free(from: &Path, to: &Path) -> Result<()> {
    renameat2(AT_FDCWD, from, AT_FDCWD, to, RenameFlags::RENAME_NOREPLACE)
        .map_err(std::io::Error::from)
        .with_context(|| cannot_move(from, to))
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
    fn a_directory_with_contents_stops_everything() {
        let top = tree(&["a", "a.1", "a.2/", "a.2/x"]);
        assert!(keep(&top, "a", &["a.1", "a.2"], "a.1").is_err());
        assert_eq!(
            [read(&top, "a"), read(&top, "a.1"), read(&top, "a.2/x")],
            ["a", "a.1", "a.2/x"]
        );
    }

    #[test]
    fn an_orphan_returns_with_its_parents_but_never_through_a_link() {
        let top = tree(&["orphan", "elsewhere/"]);
        std::os::unix::fs::symlink("elsewhere", top.path().join("link")).unwrap();
        assert!(keep(&top, "link/e/a", &["orphan"], "orphan").is_err());
        assert!(!exists(&top.path().join("elsewhere/e")));
        keep(&top, "d/e/a", &["orphan"], "orphan").unwrap();
        assert_eq!(read(&top, "d/e/a"), "orphan");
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
