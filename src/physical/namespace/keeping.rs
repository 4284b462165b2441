// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a file that loses its last name, or that an incoming version replaces, by a link. Also
//! holds kept versions within their room. No operation fails because a version cannot be kept.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::codec::{coded_struct, decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, log, Box, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Kind, XattrMode};
use crate::model::ids::Dot;
use crate::model::policy::Key::KeepVersions;
use crate::physical::disk::object::Object;
use crate::physical::history::label::{Gate, Label};

pub(crate) const EARLIER_GATE_XATTR: &[u8] = b"trusted.ficus.gate";

/// A version's permissions, from before those of the next version came ahead of its contents.
struct EarlierGate {
    version: Dot,
    gate: Gate,
}
coded_struct!(EarlierGate { version, gate });

/// How a file leaves the entry `name` of `dir`.
#[derive(Clone, Copy)]
pub(crate) struct Parting<'a> {
    pub(crate) dir: &'a Inode,
    pub(crate) name: &'a [u8],
    /// How many of its names go at once.
    pub(crate) names: usize,
    /// Nothing takes its place.
    pub(crate) removed: bool,
}

impl<'a> Parting<'a> {
    pub(crate) fn replaced(dir: &'a Inode, name: &'a [u8]) -> Parting<'a> {
        Parting { dir, name, names: 1, removed: false }
    }

    pub(crate) fn removed(dir: &'a Inode, name: &'a [u8]) -> Parting<'a> {
        Parting { dir, name, names: 1, removed: true }
    }
}

impl Replica {
    /// Frees removed files and drops kept versions for the sake of a write of so many bytes, which
    /// the disk had no room for. Returns whether to try once more: other threads may have just done so.
    #[inline(never)]
    pub fn free_space(&self, bytes: u64) -> bool {
        let reaped = self.reaper.reap();
        self.history.free_space(bytes);
        reaped || self.schedule.removing().is_on() || self.uses(KeepVersions)
    }

    /// Runs such a write, again if need be.
    pub fn with_room<T>(&self, bytes: u64, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        match write() {
            Err(Error::ENOSPC) if self.free_space(bytes) => write(),
            outcome => outcome,
        }
    }

    pub(crate) fn note_unkept(&self, outcome: Result) {
        if let Err(error) = outcome {
            self.stats.versions_missed.add(1);
            log(format_args!("{}: an old version cannot be kept ({error})", self.identity.name));
        }
    }
}

impl Tree<'_> {
    #[inline(never)]
    fn versions_wanted(&mut self, inode: &Inode, dir: &Inode) -> Result<u64> {
        let mut policy = self.replica.own_policy(inode)?;
        if !policy.has(KeepVersions) {
            policy = self.policy(dir)?;
        }
        Ok(policy.get(KeepVersions))
    }

    /// `None` unless the file has contents here that its policy wants kept.
    #[inline(never)]
    pub(crate) fn label(
        &mut self,
        inode: &Inode,
        parting: Parting<'_>,
    ) -> Result<Option<Box<Label>>> {
        let Parting { dir, name, removed, .. } = parting;
        let most =
            if inode.kind() == Kind::Regular { self.versions_wanted(inode, dir)? } else { 0 };
        if most == 0
            || self.disk.attributes(inode)?.size == 0
            || self.replica.is_absent(inode)?
            || self.store.patching.covers(inode)
        {
            return Ok(None);
        }
        let former = if removed { self.former_name(inode, dir)? } else { None };
        let (name, mut way) = (former.as_deref().unwrap_or(name), Vec::new());
        let Some((high, low)) = self.series_of(dir, name, Some(&mut way))? else { return Ok(None) };
        let earlier = self.earlier_gate(inode)?;
        let label = Label {
            serial: 0,
            high,
            low,
            most,
            removed: removed && former.is_none(),
            modified: self.disk.attributes(inode)?.modified,
            has_xattrs: earlier.is_none(),
            gate: earlier.map_or_else(|| Gate::of(self.disk, inode), Ok)?,
            way,
        };
        boxed(label).map(Some)
    }

    /// Called before a file loses names, and after any step that takes it into limbo. The result
    /// must be given to [`Tree::add_to_history`] as soon as that has been tried.
    #[inline]
    pub(crate) fn stage(&mut self, inode: &Inode, parting: Option<Parting<'_>>) -> bool {
        let Some(parting) = parting.filter(|_| self.replica.uses(KeepVersions)) else {
            return false;
        };
        let staged = self.try_to_stage(inode, parting);
        self.replica.note_unkept(staged.map(drop));
        staged == Ok(true)
    }

    #[inline(never)]
    fn try_to_stage(&mut self, inode: &Inode, parting: Parting<'_>) -> Result<bool> {
        // One that is open for writing has been copied instead.
        if inode.has_writers() || self.links_not_pending(inode)? as usize != parting.names {
            return Ok(false);
        }
        let Some(mut label) = self.label(inode, parting)? else { return Ok(false) };
        self.replica.history.stage(inode, &mut label).map(|()| true)
    }

    /// Makes the staged file a version, if it did lose its names.
    #[inline]
    pub(crate) fn add_to_history(&mut self, staged: bool) {
        if staged {
            let outcome = self.try_to_add_to_history();
            self.replica.note_unkept(outcome);
        }
    }

    #[inline(never)]
    fn try_to_add_to_history(&mut self) -> Result {
        let Some(inode) = self.replica.history.staged()? else { return Ok(()) };
        let links = self.links_not_pending(&inode);
        self.replica.history.unstage(&inode, links == Ok(1)).and(links.map(drop))
    }

    /// As [`History::note_renamed`], for a file whose versions are kept.
    #[inline(never)]
    pub(crate) fn note_renamed(&mut self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
        if inode.kind() != Kind::Regular || self.versions_wanted(inode, dir)? == 0 {
            return Ok(());
        }
        self.replica.history.note_renamed(inode, name)
    }

    /// The name that the file has just given up to another.
    fn former_name(&self, inode: &Inode, dir: &Inode) -> Result<Option<Vec<u8>>> {
        let Some(name) = self.replica.history.former_name(inode)? else { return Ok(None) };
        Ok(self.occupant(dir, &name)?.map(|_| name))
    }

    /// Called before a file takes the permissions of a newer version than it holds.
    #[inline(never)]
    pub(crate) fn remember_gate(&mut self, object: &Object) {
        let inode = &object.inode;
        let mut remember = || {
            if self.setting(inode, KeepVersions)? == 0 || self.earlier_gate(inode)?.is_some() {
                return Ok(());
            }
            let (version, gate) = (object.mark.version_dot(), Gate::of(self.disk, inode)?);
            let bytes = encode(&EarlierGate { version, gate })?;
            self.disk.set_xattr(inode, EARLIER_GATE_XATTR, &bytes, XattrMode::Any)
        };
        // Failing that, it is kept with the permissions that it last had here.
        let _: Result = remember();
    }

    #[inline(never)]
    fn earlier_gate(&mut self, inode: &Inode) -> Result<Option<Gate>> {
        let bytes = self.disk.xattr(inode, EARLIER_GATE_XATTR).unless(Error::ENODATA)?;
        let Some(Ok(EarlierGate { version, gate })) = bytes.map(|bytes| decode(&bytes)) else {
            return Ok(None);
        };
        let holds = self.load(inode)?.is_some_and(|it| it.mark.version_dot() == version);
        Ok((holds && !self.is_dirty(inode)).then_some(gate))
    }
}
