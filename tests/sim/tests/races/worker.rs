// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One user's thread. It works in a directory of its own and in one that all users share.
//!
//! It takes none of the VFS's locks on directories, as a peer's requests do not either.

use crate::model::Model;
use crate::race::{Boot, Race, SHARED};
use ficus_sim::api::layer::{File, Node, OpenRequest};
use ficus_sim::base::error::{Error, Result, Unless};
use ficus_sim::base::platform::InodeOps;
use ficus_sim::base::posix::{AttributeChange, Kind};
use ficus_sim::rng::Rng;
use ficus_sim::sys::{thread, watch_unlinks};
use ficus_sim::user::{join, User, ORPHANS};
use std::time::Duration;

/// The names that files and directories get. There are few, so that they collide.
const FILES: [&str; 3] = ["f", "g.txt", "h"];
const DIRECTORIES: [&str; 2] = ["a", "b"];
/// More than any file holds.
const MAX_SIZE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Edit {
    Rewrite,
    Overwrite,
    Append,
}

pub struct Worker<'r> {
    race: &'r Race,
    boot: &'r Boot,
    user: &'r User,
    name: String,
    rng: Rng,
    writes: usize,
    model: Model,
}

impl<'r> Worker<'r> {
    pub fn new(race: &'r Race, boot: &'r Boot, name: String, seed: u64) -> Self {
        let model = Model::new(name.clone());
        Worker { race, boot, user: &boot.user, name, rng: Rng(seed), writes: 0, model }
    }

    /// Returns what its own directory must hold, unless the power has failed.
    pub fn run(mut self, steps: usize, longest_pause_ms: usize) -> Model {
        let top = self.model.top.clone();
        let outcome = self.mkdir(&top);
        self.conclude(format!("mkdir /{top}"), outcome);
        for _ in 0..steps {
            if self.boot.is_off() {
                break;
            } else if self.rng.one_in(2) {
                self.pause(longest_pause_ms);
            }
            let (action, outcome) = self.act();
            self.conclude(action, outcome);
        }
        self.model
    }

    fn pause(&mut self, longest_ms: usize) {
        thread::sleep(Duration::from_millis(self.rng.below(longest_ms) as u64));
    }

    /// One-copy availability: only POSIX or a dying disk may refuse. After `ESTALE`, the VFS would
    /// look the name up again.
    fn conclude(&self, action: String, outcome: Result) {
        self.race.note(format!("{}: {action}: {outcome:?}", self.name));
        match outcome {
            Ok(()) => self.race.count(action.split(' ').next().unwrap()),
            Err(Error::EEXIST | Error::ENOENT | Error::ENOTEMPTY | Error::EISDIR) => {}
            Err(Error::ENOTDIR | Error::EINVAL | Error::EPERM | Error::ESTALE) => {}
            Err(Error::EIO) if self.boot.is_failing() => {}
            Err(error) => panic!("{} cannot {action}: {error}", self.name),
        }
    }

    /// The entries of `dir` that are directories, or those that are not.
    fn entries(&self, dir: &str, directories: bool) -> Vec<String> {
        let names = self.user.node(dir).and_then(|dir| self.user.list(&dir)).unwrap_or_default();
        let is_wanted = |path: &String| {
            let attributes = self.user.node(path).and_then(|it| self.user.0.attributes(&it));
            attributes.is_ok_and(|it| (it.kind == Kind::Directory) == directories)
        };
        names.iter().map(|name| join(dir, name)).filter(is_wanted).collect()
    }

    fn directory(&mut self, top: &str) -> String {
        let mut dir = top.to_owned();
        while self.rng.one_in(2) {
            let inner = self.entries(&dir, true);
            dir = self.rng.pick(&inner).cloned().unwrap_or(dir);
        }
        dir
    }

    /// A path that may or may not be taken.
    fn place(&mut self, top: &str, directory: bool) -> String {
        let names = if directory != self.rng.one_in(12) { &DIRECTORIES[..] } else { &FILES };
        join(&self.directory(top), self.rng.pick(names).unwrap())
    }

    /// A path that was there a moment ago, if any was.
    fn existing(&mut self, top: &str, directory: bool) -> String {
        let from = if top == SHARED && self.rng.one_in(10) { ORPHANS } else { top };
        let dir = self.directory(from);
        let entries = self.entries(&dir, directory);
        self.rng.pick(&entries).cloned().unwrap_or_else(|| self.place(top, directory))
    }

    fn act(&mut self) -> (String, Result) {
        let top = &if self.rng.one_in(3) { self.model.top.clone() } else { SHARED.into() };
        let (choice, directory) = (self.rng.below(100), self.rng.one_in(3));
        match choice {
            0..20 => {
                let path = self.place(top, false);
                (format!("write /{path}"), self.write(&path, Edit::Rewrite, 1))
            }
            20..40 => {
                let path = self.existing(top, false);
                let edit = *self.rng.pick(&[Edit::Rewrite, Edit::Overwrite, Edit::Append]).unwrap();
                let times = *self.rng.pick(&[1, 1, 1, 1, 1, 1, 2, 2, 3, 20]).unwrap();
                (format!("edit /{path}, {edit:?} {times} times"), self.write(&path, edit, times))
            }
            40..46 => {
                let path = self.existing(top, false);
                let draft = format!("{top}/{}.draft", self.name);
                let written = self.write(&draft, Edit::Rewrite, 1);
                (
                    format!("save /{draft} over /{path}"),
                    written.and_then(|()| self.rename(&draft, &path)),
                )
            }
            46..56 => {
                let path = self.place(top, true);
                (format!("mkdir /{path}"), self.mkdir(&path))
            }
            56..68 => {
                let path = self.existing(top, directory);
                let outcome = self.unlinking(|| self.user.remove(&path));
                let verb = if directory { "rmdir" } else { "remove" };
                (format!("{verb} /{path}"), outcome.map(|()| self.model.remove(&path)))
            }
            68..80 => {
                let (from, to) = (self.existing(top, directory), self.place(top, directory));
                (format!("rename /{from} to /{to}"), self.rename(&from, &to))
            }
            80..85 => {
                let (from, to) = (self.existing(top, false), self.place(top, false));
                let outcome = self.user.link(&from, &to).map(|()| self.model.link(&from, &to));
                (format!("link /{from} as /{to}"), outcome)
            }
            85..92 => {
                let path = self.existing(top, directory);
                let mode = *self.rng.pick(&[0o700, 0o750, 0o755, 0o775]).unwrap();
                let outcome = self.user.chmod(&path, mode).map(|()| self.model.chmod(&path, mode));
                (format!("chmod {mode:o} /{path}"), outcome)
            }
            92..98 => {
                let path = self.existing(top, false);
                let file = self.user.node(&path).and_then(|node| self.user.open(&node, false));
                (format!("read /{path}"), file.and_then(|file| self.read(&path, &file)).map(drop))
            }
            _ => {
                let saved = self.race.ledger().saved_on(self.boot.id);
                ("sync".into(), self.user.0.sync(true).map(|()| self.race.ledger().synced(saved)))
            }
        }
    }

    fn mkdir(&mut self, path: &str) -> Result {
        self.user.mkdir(path).map(|()| self.model.create(path, 0o755))
    }

    fn rename(&mut self, from: &str, to: &str) -> Result {
        self.unlinking(|| self.user.rename(from, to)).map(|()| self.model.rename(from, to))
    }

    /// Runs an operation that may destroy whichever version has a name by then.
    fn unlinking(&self, operation: impl FnOnce() -> Result) -> Result {
        let (outcome, unlinked) = watch_unlinks(operation);
        for (inode, contents) in unlinked {
            self.race.note(format!("{}: unlinks {contents:?}", self.name));
            self.race.ledger().unlinked((self.boot.id, inode), &contents);
        }
        outcome
    }

    fn read(&self, path: &str, file: &File) -> Result<String> {
        let mut bytes = [0; MAX_SIZE];
        let length = file.read(0, &mut bytes)?;
        let contents = String::from_utf8_lossy(&bytes[..length]).into_owned();
        self.race.ledger().saw(self.boot.id, path, &contents);
        Ok(contents)
    }

    /// Opens or creates a file and edits it so many `times`.
    fn write(&mut self, path: &str, edit: Edit, times: usize) -> Result {
        let node = match self.user.node(path).unless(Error::ENOENT)? {
            Some(node) => node,
            None => {
                let node = self.user.make(path, Kind::Regular, "")?;
                self.model.create(path, 0o644);
                node
            }
        };
        let truncating = edit == Edit::Rewrite;
        let request = OpenRequest { writable: true, truncating, ..OpenRequest::default() };
        let file = self.user.0.open(&node, &request)?;
        // The publisher takes a file that rests for a tick as it is, and a snapshot of any other.
        let longest_pause_ms = if times < 5 { 600 } else { 150 };
        for time in 0..times {
            if time > 0 {
                self.pause(longest_pause_ms);
            }
            self.edit(path, &node, &file, edit)?;
        }
        Ok(())
    }

    fn edit(&mut self, path: &str, node: &Node, file: &File, edit: Edit) -> Result {
        let Node::Stored(inode) = node else { panic!("/{path} is not stored here") };
        let lock = self.boot.write_lock(inode);
        let _writing = lock.lock();
        self.writes += 1;
        let token = format!("<{}:{:03}>", self.name, self.writes);
        let before = self.read(path, file)?;
        let after = match edit {
            Edit::Append if before.len() + token.len() < MAX_SIZE => format!("{before}{token}"),
            Edit::Rewrite => token.clone(),
            _ => format!("{token}{}", before.get(token.len()..).unwrap_or_default()),
        };
        self.race.note(format!("{}: /{path} goes from {before:?} to {after:?}", self.name));
        self.race.ledger().destroyed(&before);
        self.race.ledger().allow(&after);
        if edit == Edit::Rewrite {
            let emptying = AttributeChange { size: Some(0), ..AttributeChange::default() };
            self.user.0.set_attributes(node, &emptying)?;
        }
        match after.starts_with(&token) {
            true => file.write(0, token.as_bytes())?,
            false => file.append(token.as_bytes()).map(drop)?,
        }
        // As on any file system, a write is in vain if the file was removed while it was open.
        match inode.links() {
            0 => self.race.ledger().wrote_nameless((self.boot.id, inode.handle().number), &before),
            _ => self.race.ledger().saved(self.boot.id, &after),
        }
        assert_eq!(self.read(path, file)?, after, "/{path} changed under {}", self.name);
        self.model.write(path, &after);
        Ok(())
    }
}
