// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a file that loses its last name, or that an incoming version replaces, by a link. Also
//! holds kept versions within their room. No operation fails because a version cannot be kept.

use super::history::{History, Room};
use super::kept::{Gate, Label, LABEL_XATTR};
use super::object::Object;
use super::replica::Replica;
use super::tree::Tree;
use crate::base::codec::{coded_struct, copy_of, decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, log, Box, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Kind, XattrMode};
use crate::model::ids::Dot;
use crate::model::policy::Key::{KeepSpace, KeepVersions};

/// The link to a file that is about to lose its names. An attach finishes or undoes the step.
const STAGED: &[u8] = b"staged";
pub(super) const EARLIER_GATE_XATTR: &[u8] = b"trusted.ficus.gate";
const MAX_RENAMED: usize = 16;

/// A version's permissions, from before those of the next version came ahead of its contents.
struct EarlierGate {
    version: Dot,
    gate: Gate,
}
coded_struct!(EarlierGate { version, gate });

/// How a file leaves the entry `name` of `dir`.
#[derive(Clone, Copy)]
pub(super) struct Parting<'a> {
    pub(super) dir: &'a Inode,
    pub(super) name: &'a [u8],
    /// How many of its names go at once.
    pub(super) names: usize,
    /// Nothing takes its place.
    pub(super) removed: bool,
}

impl<'a> Parting<'a> {
    pub(super) fn replaced(dir: &'a Inode, name: &'a [u8]) -> Parting<'a> {
        Parting { dir, name, names: 1, removed: false }
    }

    pub(super) fn removed(dir: &'a Inode, name: &'a [u8]) -> Parting<'a> {
        Parting { dir, name, names: 1, removed: true }
    }
}

impl Replica {
    /// Frees removed files and drops kept versions for the sake of a write of so many bytes, which
    /// the disk had no room for. Returns whether to try once more: other threads may have just done so.
    #[inline(never)]
    pub fn free_space(&self, bytes: u64) -> bool {
        let reaped = self.reaper.reap();
        let Ok(mut tree) = self.lock() else { return false };
        tree.free_space(bytes);
        reaped || tree.state.removing.is_on() || self.uses(KeepVersions)
    }

    /// Runs such a write, again if need be.
    pub fn with_room<T>(&self, bytes: u64, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        match write() {
            Err(Error::ENOSPC) if self.free_space(bytes) => write(),
            outcome => outcome,
        }
    }

    pub(super) fn note_unkept(&self, outcome: Result) {
        if let Err(error) = outcome {
            self.stats.versions_missed.add(1);
            log(format_args!("{}: an old version cannot be kept ({error})", self.identity.name));
        }
    }
}

impl Tree<'_> {
    /// Called at attach.
    #[inline(never)]
    pub(super) fn load_history(&mut self) -> Result {
        self.state.history = History::find(self.store).unless(Error::ENOTDIR)?.flatten();
        if self.state.history.is_some() {
            self.replica.note_keys(KeepVersions.bit());
            self.add_to_history(true);
        }
        Ok(())
    }

    pub(super) fn history(&mut self) -> Result<&mut History> {
        let history = self.state.history.take().map_or_else(|| History::make(self.store), Ok)?;
        Ok(self.state.history.insert(history))
    }

    pub(super) fn room(&self) -> Result<Room> {
        Room::of(self.store, self.replica.own_policy(&self.store.root)?.get(KeepSpace))
    }

    /// The bytes that the file takes on the disk.
    pub(super) fn footprint(&self, inode: &Inode) -> Result<u64> {
        Ok(self.disk.attributes(inode)?.blocks.saturating_mul(512).max(self.store.block_size))
    }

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
    pub(super) fn label(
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

    /// Makes the label that of the next version, and puts it on the inode.
    pub(super) fn affix(&mut self, inode: &Inode, label: &mut Label) -> Result {
        let history = self.history()?;
        history.last_serial += 1;
        label.serial = history.last_serial;
        self.disk.set_xattr(inode, LABEL_XATTR, &encode(label)?, XattrMode::Any)
    }

    /// Called before a file loses names, and after any step that takes it into limbo. The result
    /// must be given to [`Tree::add_to_history`] as soon as that has been tried.
    #[inline]
    pub(super) fn stage(&mut self, inode: &Inode, parting: Option<Parting<'_>>) -> bool {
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
        self.review_copies()?;
        let (room, bytes, history) = (self.room()?, self.footprint(inode)?, self.history()?);
        if bytes > room.allowed.min(room.on_disk(history.bytes.saturating_add(bytes))) {
            return Err(Error::ENOSPC);
        }
        let dir = history.dir.clone();
        self.affix(inode, &mut label)?;
        self.disk.link(inode, &dir, STAGED).map(|_| true)
    }

    /// Makes the staged file a version, if it did lose its names.
    #[inline]
    pub(super) fn add_to_history(&mut self, staged: bool) {
        if staged {
            let outcome = self.try_to_add_to_history();
            self.replica.note_unkept(outcome);
        }
    }

    #[inline(never)]
    fn try_to_add_to_history(&mut self) -> Result {
        let dir = self.history()?.dir.clone();
        let Some(inode) = self.occupant(&dir, STAGED)? else { return Ok(()) };
        let outcome = self.add_staged(&dir, &inode);
        self.disk.remove(&dir, STAGED).unless(Error::ENOENT).and(outcome)
    }

    fn add_staged(&mut self, dir: &Inode, inode: &Inode) -> Result {
        let nameless = self.links_not_pending(inode)? == 1;
        let Some(label) = Label::read(self.disk, inode)?.filter(|_| nameless) else {
            return self.disk.remove_xattr(inode, LABEL_XATTR).unless(Error::ENODATA).map(drop);
        };
        let (store, room, bytes) = (self.store, self.room()?, self.footprint(inode)?);
        let history = self.history()?;
        history.add(store, (dir, STAGED), (label.serial, label.series(), bytes))?;
        history.trim_series(store, label.series(), label.most)?;
        history.fit(store, room)
    }

    /// Part of the publisher's round, so versions go as the disk fills or `keep-space` shrinks.
    #[inline(never)]
    pub(super) fn trim_history(&mut self) -> Result {
        if self.state.history.as_ref().is_none_or(|history| history.len() == 0) {
            return Ok(());
        }
        self.review_copies()?;
        let (store, room) = (self.store, self.room()?);
        self.history()?.fit(store, room)
    }

    /// Makes room for so many bytes, and returns whether any version went.
    #[inline(never)]
    pub(super) fn free_space(&mut self, bytes: u64) -> bool {
        let held = self.state.history.as_ref().map_or(0, |history| history.bytes);
        let room = (held > 0).then(|| self.room().ok()).flatten();
        let (Some(room), Some(history)) = (room, &mut self.state.history) else { return false };
        history.trim_to(self.store, room.on_disk(held).saturating_sub(bytes)).is_ok()
            && history.bytes < held
    }

    /// Some editors rename a file aside, write a new one, and remove the old. Its version belongs
    /// with the name that it had, so that is remembered for a while.
    #[inline(never)]
    pub(super) fn note_renamed(&mut self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
        if inode.kind() != Kind::Regular || self.versions_wanted(inode, dir)? == 0 {
            return Ok(());
        }
        let renamed = &mut self.history()?.renamed;
        renamed.retain(|(handle, _)| *handle != inode.handle());
        if renamed.len() >= MAX_RENAMED {
            renamed.remove(0);
        }
        renamed.push((inode.handle(), copy_of(name)?))
    }

    /// The name that the file has just given up to another.
    fn former_name(&self, inode: &Inode, dir: &Inode) -> Result<Option<Vec<u8>>> {
        let mut renamed = self.state.history.iter().flat_map(|history| &history.renamed);
        let Some((_, name)) = renamed.find(|it| it.0 == inode.handle()) else { return Ok(None) };
        self.occupant(dir, name)?.map(|_| copy_of(name)).transpose()
    }

    /// Called before a file takes the permissions of a newer version than it holds.
    #[inline(never)]
    pub(super) fn remember_gate(&mut self, object: &Object) {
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
