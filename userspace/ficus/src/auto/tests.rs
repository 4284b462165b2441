// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whole resolutions, in an ordinary directory.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{symlink, MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use tempfile::TempDir;

use super::*;

/// The versions `f` and `f.other`.
struct Clash(TempDir, WriterTest);

impl Clash {
    fn of(plain: &str, other: &str) -> Self {
        let clash = Self(tempfile::tempdir().unwrap(), |_| Ok(false));
        for (name, text) in [("f", plain), ("f.other", other)] {
            fs::write(clash.path(name), text).unwrap();
            clash.set_mode(name, 0o640);
            clash.set_time(name, 100);
        }
        clash
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    fn set_time(&self, name: &str, seconds: u64) {
        let time = UNIX_EPOCH + Duration::from_secs(seconds);
        File::open(self.path(name)).unwrap().set_modified(time).unwrap();
    }

    fn settle(&self, resolver: &str) -> Result<()> {
        let rules = Rules::parse(format!("* * {resolver}").as_bytes()).unwrap();
        let others = vec!["/f.other".into()];
        let group = Group { kind: "update".into(), path: "/f".into(), others, intended: None };
        let dir = File::open(&self.0).unwrap();
        settle(dir.as_fd(), &"vol".parse().unwrap(), &group, &rules.0[0], &Stop::default(), self.1)
    }

    /// The contents of every file, in the order of their names.
    fn texts(&self) -> Vec<String> {
        let mut paths: Vec<_> =
            fs::read_dir(&self.0).unwrap().map(|it| it.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| fs::read_to_string(path).unwrap()).collect()
    }

    fn expect_refusal(&self, resolver: &str, cause: &str) {
        let before = self.texts();
        let error = format!("{:#}", self.settle(resolver).unwrap_err());
        assert!(error.contains(cause), "{error}");
        assert_eq!(self.texts(), before);
    }
}

fn shell(script: &str) -> String {
    format!("/bin/sh -c {} sh", ficus_common::escape::escape(script.as_bytes()))
}

#[test]
fn newest_goes_by_time_and_breaks_ties_whichever_version_is_plain() {
    for (plain, other, later, kept) in
        [("a", "b", "f", "a"), ("b", "a", "f.other", "a"), ("a", "b", "", "b"), ("b", "a", "", "b")]
    {
        let clash = Clash::of(plain, other);
        clash.set_time(later, 200);
        clash.settle("newest").unwrap();
        assert_eq!(clash.texts(), [kept]);
    }
}

#[test]
fn a_result_has_the_plain_files_mode() {
    for resolver in ["union", "/bin/cat", "/usr/bin/sort -o %o"] {
        let clash = Clash::of("a\n", "b\n");
        clash.set_mode("f", 0o750);
        clash.settle(resolver).unwrap();
        assert_eq!(clash.texts(), ["a\nb\n"]);
        assert_eq!(fs::metadata(clash.path("f")).unwrap().mode() & 0o7777, 0o750);
    }
}

#[test]
fn a_bad_command_changes_nothing() {
    let clash = Clash::of("a", "b");
    clash.expect_refusal(&shell(r#"echo x >"$1"; rm "$2"; echo why >&2; exit 3"#), "3): why");
    clash.expect_refusal("/nonesuch", "cannot be run");
    clash.expect_refusal("/bin/true", "empty");
    clash.expect_refusal("/bin/true %o", "cannot read");
    clash.expect_refusal(&(shell(r#"ln -s "$2" "$1""#) + " %o"), "cannot read");
    clash.expect_refusal(&(shell(r#"truncate -s 1G "$1"; sleep 60"#) + " %o"), "more than 64 MiB");
    clash.expect_refusal(&format!("timeout=1 {}", shell("sleep 60")), "timed out");
}

#[test]
fn a_write_during_the_run_is_kept() {
    for (name, expected) in [("f", ["c", "b"]), ("f.other", ["a", "c"])] {
        let clash = Clash::of("a", "b");
        // Only the ctime gives it away.
        let script =
            format!("f={}; printf c >$f; touch -d @100 $f; echo x", show(clash.path(name)));
        assert!(clash
            .settle(&shell(&format!("sleep 0.05; {script}")))
            .unwrap_err()
            .is::<Unsteady>());
        assert_eq!(clash.texts(), expected);
    }
}

#[test]
fn what_cannot_be_merged_safely_is_left() {
    Clash::of("a", "b\0").expect_refusal("union", "binary");
    // Only the module can tell, so here the longer version counts as open.
    let is_open: WriterTest = |file| Ok(rustix::fs::fstat(file)?.st_size > 1);
    for (plain, other) in [("aa", "b"), ("a", "bb")] {
        Clash(Clash::of(plain, other).0, is_open).expect_refusal("newest", "open for writing");
    }

    let clash = Clash::of("a", "b");
    clash.set_mode("f.other", 0o600);
    clash.expect_refusal("union", "cannot read it now");
    fs::hard_link(clash.path("f"), clash.path("link")).unwrap();
    clash.expect_refusal("newest", "hard links");
    fs::remove_file(clash.path("f.other")).unwrap();
    symlink("f", clash.path("f.other")).unwrap();
    clash.expect_refusal("newest", "not a regular file");
}
