// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What users do in a history.

use super::{trace, Handle, World};
use crate::api::layer::{Extent, Node};
use crate::base::error::{Error, Result};
use crate::base::platform::DiskFileOps;
use crate::base::posix::{AttributeChange, Kind, RenameMode, Time};
use crate::oracle::COMMON;
use crate::physical;
use crate::rng::Rng;
use crate::sys::fail_allocation_after;
use crate::user::{join, User, ORPHANS};

/// One host's tree as a user finds it.
struct Scene<'w> {
    world: &'w World,
    host: usize,
    user: User,
    paths: Vec<(String, Node, Kind)>,
    /// The graft points, in which users make no files.
    points: Vec<String>,
    /// Memory runs out after so many allocations of the operation.
    memory: Option<usize>,
}

impl World {
    pub(super) fn user_step(&self, host: usize, rng: &mut Rng) {
        let user = self.cluster.user(host);
        let memory =
            Some(rng.below(12)).filter(|_| rng.one_in(8) && self.history.conditions.shortages);
        let mut paths = user.walk().unwrap();
        // Replicas tidy the orphanage themselves, so a user in there is not the only writer.
        let orphans = format!("{ORPHANS}/");
        paths.retain(|(path, ..)| {
            !self.history.conditions.one_writer || !path.starts_with(&orphans)
        });
        let points = self.graft_points(host);
        paths.retain(|(path, ..)| {
            points.iter().all(|point| !path.starts_with(&format!("{point}/")))
        });
        let scene = Scene { points, world: self, host, paths, user, memory };
        let (action, outcome) = scene.act(rng).unwrap_or(("nothing".into(), Ok(())));
        trace!(self, "h{host}: {action}: {outcome:?}");

        // One-copy availability: only POSIX or the local machine may refuse.
        match outcome {
            Ok(()) => {}
            Err(
                Error::EEXIST | Error::ENOENT | Error::ENOTEMPTY | Error::EISDIR | Error::ENOTDIR,
            ) => {}
            Err(Error::EINVAL | Error::EPERM | Error::EOPNOTSUPP | Error::ENODATA) => {}
            Err(Error::EXDEV)
                if self.history.conditions.ignoring && self.history.conditions.skeletal => {}
            Err(Error::ENOSPC | Error::EIO) if self.is_faulty(host) => {}
            Err(Error::ENOMEM) if memory.is_some() => {}
            Err(error) => panic!("h{host} cannot {action}: {error}"),
        }
        if memory.is_some() || self.is_faulty(host) {
            self.oracle.borrow_mut().excuse_returns();
        }
    }
}

impl Scene<'_> {
    fn any(&self, rng: &mut Rng, wanted: impl Fn(Kind) -> bool) -> Option<(String, Node)> {
        let matching: Vec<_> =
            self.paths.iter().skip(2).filter(|(_, _, kind)| wanted(*kind)).collect();
        rng.pick(&matching).map(|(path, node, _)| (path.clone(), node.clone()))
    }

    fn new_path(&self, rng: &mut Rng) -> String {
        let dir = self
            .any(rng, |kind| kind == Kind::Directory)
            .filter(|(path, _)| !rng.one_in(3) && !self.points.contains(path));
        let name = ["a", "b.txt", "c", "d.tar.gz", ".e", "f"][rng.below(self.world.history.names)];
        join(&dir.map_or(String::new(), |(path, _)| path), name)
    }

    /// `None` if the name has gone meanwhile, as a placeholder that a failed merge left may.
    fn fetch(&self, path: &str, rng: &mut Rng) -> Option<()> {
        self.world.fetch(self.host, path, rng);
        self.user.node(path).ok().map(drop)
    }

    fn token(&self) -> String {
        self.world.writes.set(self.world.writes.get() + 1);
        format!("<{:03}>", self.world.writes.get())
    }

    fn attempt<T>(&self, operation: impl FnOnce() -> Result<T>) -> Result<T> {
        fail_allocation_after(self.memory);
        let outcome = operation();
        fail_allocation_after(None);
        outcome
    }

    /// Runs a write, and tells the oracle what it did, whether it succeeded or not.
    fn writing(&self, node: &Node, new: bool, write: impl FnOnce() -> Result) -> Result {
        let before = self.world.recall(&self.user.contents(node)?);
        let outcome = self.attempt(write);
        let named = self.user.walk()?.iter().any(|(_, named, _)| named.key() == node.key());
        let before = Some(&*before).filter(|_| !new);
        let after = self.world.recall(&self.user.contents(node)?);
        self.world.oracle.borrow_mut().wrote(self.host, node, before, &after, named);
        outcome
    }

    fn write(&self, path: &str, contents: &str) -> Result {
        let old = self.user.node(path).ok();
        let node = old
            .clone()
            .map_or_else(|| self.attempt(|| self.user.make(path, Kind::Regular, "")), Ok)?;
        self.writing(&node, old.is_none(), || self.user.write(path, contents))
    }

    /// Writes before each of the publisher's next ticks, and once after them.
    fn keep_writing(&self, node: &Node, rng: &mut Rng) -> Result {
        let (file, appends) = (self.user.open(node, true)?, rng.one_in(2));
        for tick in 0..1 + rng.below(16) {
            if tick > 0 {
                let _ = self.attempt(|| {
                    physical::run_publisher_round(&self.world.cluster.machine(self.host).replica)
                });
            }
            let (token, size) = (self.token(), self.user.0.attributes(node)?.size);
            self.writing(node, false, || {
                file.write(if appends { size } else { 0 }, token.as_bytes())
            })?;
        }
        Ok(())
    }

    fn write_unnamed(&self, path: &str, contents: &str) -> Result {
        let (node, file) = self.user.make_unnamed()?;
        self.writing(&node, true, || {
            file.write(0, contents.as_bytes())?;
            self.user.name(&node, path)
        })
    }

    fn remove(&self, path: &str) -> Result {
        let (contents, entries) = (self.read(path), self.world.entries(self.host, path));
        let outcome = self.attempt(|| self.user.remove(path));
        // One that fails may still have taken some of a graft point's entries.
        let left = self.world.entries(self.host, path);
        let gone = entries.iter().filter(|entry| !left.contains(entry));
        let gone = gone.chain(contents.iter().filter(|_| outcome.is_ok()));
        gone.for_each(|contents| self.world.oracle.borrow_mut().unlinked(contents));
        outcome
    }

    /// What the file holds, here or elsewhere.
    fn read(&self, path: &str) -> Result<String> {
        self.user.read(path).map(|contents| self.world.recall(&contents))
    }

    fn rename(&self, from: &str, to: &str, mode: RenameMode) -> Result {
        let (moved, replaced) = (self.read(from), self.read(to));
        self.attempt(|| self.user.rename_with(from, to, mode))?;
        let mut oracle = self.world.oracle.borrow_mut();
        moved.iter().for_each(|contents| oracle.renamed(contents));
        match replaced {
            Ok(contents) if mode == RenameMode::Exchange => oracle.renamed(&contents),
            Ok(contents) if self.user.node(from).is_err() => oracle.unlinked(&contents),
            _ => {}
        }
        Ok(())
    }

    fn act(&self, rng: &mut Rng) -> Option<(String, Result)> {
        let (user, new) = (&self.user, self.new_path(rng));
        let regular = |rng: &mut Rng| self.any(rng, |kind| kind == Kind::Regular);
        Some(match rng.below(100) {
            0..14 => {
                let contents = if rng.one_in(8) { COMMON[1].into() } else { self.token() };
                (format!("write {contents} to /{new}"), self.write(&new, &contents))
            }
            14..22 => {
                let ((path, _), contents) =
                    (regular(rng)?, if rng.one_in(6) { COMMON[1].into() } else { self.token() });
                (format!("rewrite /{path} as {contents}"), self.write(&path, &contents))
            }
            22..28 => {
                let ((path, node), token) = (regular(rng)?, self.token());
                self.fetch(&path, rng)?;
                let offset = if rng.one_in(2) { 0 } else { user.0.attributes(&node).ok()?.size };
                let write = || user.open(&node, true)?.write(offset, token.as_bytes());
                (format!("write {token} at {offset} of /{path}"), self.writing(&node, false, write))
            }
            28 if self.world.history.conditions.restless => {
                let token = self.token();
                (
                    format!("write {token} to a file with no name, then link it as /{new}"),
                    self.write_unnamed(&new, &token),
                )
            }
            29..32 if self.world.history.conditions.restless => {
                let (path, node) = regular(rng)?;
                self.fetch(&path, rng)?;
                (format!("keep writing /{path}"), self.keep_writing(&node, rng))
            }
            28..33 => {
                let ((path, _), token) = (regular(rng)?, self.token());
                let draft = join(path.rsplit_once('/').map_or("", |(dir, _)| dir), "draft");
                let saved = self
                    .write(&draft, &token)
                    .and_then(|()| self.rename(&draft, &path, RenameMode::Replace));
                (format!("save {token} over /{path}"), saved)
            }
            33..46 => (format!("mkdir /{new}"), self.attempt(|| user.mkdir(&new))),
            46..48 => {
                let (kind, target) = *rng.pick(&[
                    (Kind::Symlink, "here"),
                    (Kind::Symlink, "there"),
                    (Kind::Fifo, ""),
                ])?;
                (format!("make {kind:?} /{new}"), user.make(&new, kind, target).map(drop))
            }
            48..56 => {
                let (path, _) = self.any(rng, |_| true)?;
                (format!("remove /{path}"), self.remove(&path))
            }
            56..61 => {
                let (top, _) = self.any(rng, |kind| kind == Kind::Directory)?;
                let mut within = self
                    .paths
                    .iter()
                    .rev()
                    .filter(|(path, ..)| format!("{path}/").starts_with(&format!("{top}/")));
                (
                    format!("remove all of /{top}"),
                    within.try_for_each(|(path, ..)| self.remove(path)),
                )
            }
            61..77 => {
                let directory = rng.one_in(2);
                let (from, _) = self.any(rng, |kind| (kind == Kind::Directory) == directory)?;
                let (to, mode) = match rng.below(6) {
                    0 => (self.any(rng, |_| true)?.0, RenameMode::Exchange),
                    1 => (self.any(rng, |_| true)?.0, RenameMode::Replace),
                    2 => (new, RenameMode::NoReplace),
                    _ => (new, RenameMode::Replace),
                };
                (format!("rename /{from} to /{to}, {mode:?}"), self.rename(&from, &to, mode))
            }
            77..82 => {
                let (from, _) = self.any(rng, |kind| kind != Kind::Directory)?;
                self.read(&from)
                    .iter()
                    .for_each(|contents| self.world.oracle.borrow_mut().renamed(contents));
                (format!("link /{from} as /{new}"), self.attempt(|| user.link(&from, &new)))
            }
            82..89 => self.change_attribute(rng)?,
            89..92 => {
                let (path, node) = regular(rng)?;
                self.fetch(&path, rng)?;
                let keep = |file| {
                    self.world.handles.borrow_mut().push(Handle {
                        host: self.host,
                        node: node.clone(),
                        file,
                        mapped: false,
                    })
                };
                (format!("open /{path}"), self.attempt(|| user.open(&node, true)).map(keep))
            }
            92..98 => self.use_handle(rng)?,
            _ => (
                "sync".into(),
                user.0.sync(true).map(|()| self.world.oracle.borrow_mut().synced(self.host)),
            ),
        })
    }

    fn change_attribute(&self, rng: &mut Rng) -> Option<(String, Result)> {
        let (path, node, _) = rng.pick(&self.paths)?;
        let (mut change, layer) = (AttributeChange::default(), &self.user.0);
        let name = *rng.pick(&["user.x", "trusted.y"])?;
        match rng.below(5) {
            0 => change.permissions = rng.pick(&[0o700, 0o750, 0o755]).copied(),
            1 => change.uid = Some(rng.below(3) as u32),
            2 => change.modified = Some(Time { seconds: rng.below(99) as i64 - 9, nanoseconds: 1 }),
            3 => {
                return Some((
                    format!("set {name} of /{path}"),
                    self.user.set_xattr(path, name, &self.token()),
                ))
            }
            _ => {
                return Some((
                    format!("remove {name} of /{path}"),
                    layer.remove_xattr(node, name.as_bytes()),
                ))
            }
        }
        Some((
            format!("change /{path}: {change:?}"),
            self.attempt(|| layer.set_attributes(node, &change)),
        ))
    }

    fn use_handle(&self, rng: &mut Rng) -> Option<(String, Result)> {
        let mut handles = self.world.handles.borrow_mut();
        let index = handles.iter().position(|handle| handle.host == self.host)?;
        let Handle { node, file, mapped, .. } = &mut handles[index];
        let (stored, token) = (file.path().backing()?, self.token());
        Some(match rng.below(4) {
            0 => ("close".into(), Ok(()).map(|()| drop(handles.remove(index)))),
            1 => {
                // Nobody can tell that a mapping was not written through.
                self.world.oracle.borrow_mut().excuse_returns();
                ("map".into(), stored.writing(Extent::Mapping).map(|_| *mapped = true))
            }
            _ if *mapped => {
                let store = || stored.disk_file().write_at(0, token.as_bytes());
                (format!("store {token} through a mapping"), self.writing(node, false, store))
            }
            _ => {
                let write = || file.write(0, token.as_bytes());
                (format!("write {token} to an open file"), self.writing(node, false, write))
            }
        })
    }
}
