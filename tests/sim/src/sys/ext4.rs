// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What ext4 keeps through a power loss, and what it does not.
//!
//! Metadata changes form a journal, of which a crash keeps some prefix that includes all that was
//! committed. Appended data exists on the device only once written back. An overwrite is not
//! ordered against the journal at all: it may survive whatever else is lost.

use super::locks::{assert_may_block, Guard, Lock};
use crate::base::error::{Error, Result};
use crate::base::posix::{Kind, Owner, Time};
use crate::rng::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(super) const ROOT: usize = 0;
const MAX_JOURNAL: usize = 100_000;

#[derive(Clone)]
pub(super) struct Meta {
    pub(super) kind: Kind,
    pub(super) permissions: u16,
    pub(super) owner: Owner,
    pub(super) links: u32,
    pub(super) device: u32,
    pub(super) modified: Time,
    pub(super) xattrs: Arc<BTreeMap<Vec<u8>, Vec<u8>>>,
    /// The contents on the device; a symbolic link's target.
    pub(super) stable: Arc<Vec<u8>>,
    /// Changes when the file is emptied, and so gets new blocks.
    pub(super) blocks: u32,
    /// How often it has been written back. No overwrite from before that can land later.
    pub(super) writebacks: u32,
}

#[derive(Clone)]
pub(super) struct Node {
    pub(super) meta: Meta,
    pub(super) cached: Arc<Vec<u8>>,
    /// For reading alone, and for writing.
    pub(super) opens: [u32; 2],
    /// The entry of a directory.
    pub(super) link: Option<u64>,
    /// It was made with no name, and has not had one.
    pub(super) linkable: bool,
    /// Of a directory.
    pub(super) entries: usize,
}

pub(super) type Place = (usize, Vec<u8>);
/// An inode, and a number that stays with the entry when it is renamed.
pub(super) type Target = (usize, u64);

#[derive(Clone)]
enum Undo {
    /// One operation starts here; a crash keeps all of it or none.
    Boundary,
    Meta(usize, Meta),
    Entry(Place, Option<Target>),
}

#[derive(Clone)]
pub(super) struct Overwrite {
    pub(super) inode: usize,
    pub(super) blocks: u32,
    pub(super) writebacks: u32,
    pub(super) offset: usize,
    pub(super) bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Whatever needs new space fails, and now and then whatever might.
    Full,
    /// The power fails after so many more changes.
    PowerFailsAfter(usize),
}

/// A broken promise of the platform, to show that the simulator notices what depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    CommitDoesNothing,
    WritebackDoesNothing,
    NobodyIsWriting,
}

#[derive(Clone)]
pub struct Ext4 {
    pub(super) nodes: Vec<Node>,
    pub(super) entries: BTreeMap<Place, Target>,
    pub(super) places: BTreeMap<u64, Place>,
    journal: Vec<Undo>,
    pub(super) overwrites: Vec<Overwrite>,
    pub(super) claimed: bool,
    pub(super) rng: Rng,
    pub fault: Option<Fault>,
    pub lie: Option<Lie>,
    /// In seconds; set it to anything.
    pub clock: i64,
    /// Operations that changed something.
    pub changes: u64,
    /// What `statfs` shows as free, of 8 GiB. It does not follow what is written.
    pub available_blocks: u64,
    /// A write of the letter `x` that would end beyond this fails with `ENOSPC`.
    pub largest_file: usize,
    pub inodes: u64,
    /// By inode number.
    pub encrypted: BTreeSet<usize>,
    pub mount_points: BTreeSet<usize>,
    /// The directories that ignore case.
    pub folding: BTreeSet<usize>,
    /// The inodes whose xattrs cannot be set, with the error: `EPERM` if immutable, or `EDQUOT`.
    pub unmarkable: BTreeMap<usize, Error>,
    /// Inodes that cannot be read from the disk.
    pub corrupt: BTreeSet<usize>,
    /// How often the journal has been committed, and an xattr or a file's data has been read.
    pub commits: u64,
    pub reads: u64,
}

/// A file system that any number of handles share.
#[derive(Clone)]
pub struct Device(Arc<Lock<Ext4>>);

impl Device {
    pub fn new(seed: u64) -> Device {
        let mut ext4 = Ext4 {
            nodes: Vec::new(),
            entries: BTreeMap::new(),
            places: BTreeMap::new(),
            journal: Vec::new(),
            overwrites: Vec::new(),
            claimed: false,
            rng: Rng(seed),
            fault: None,
            lie: None,
            clock: 1_000_000,
            changes: 0,
            available_blocks: 1 << 20,
            largest_file: usize::MAX,
            inodes: 1 << 19,
            encrypted: BTreeSet::new(),
            mount_points: BTreeSet::new(),
            folding: BTreeSet::new(),
            unmarkable: BTreeMap::new(),
            corrupt: BTreeSet::new(),
            commits: 0,
            reads: 0,
        };
        ext4.allocate(Kind::Directory);
        ext4.nodes[ROOT].meta.links = 2;
        Device::holding(ext4)
    }

    pub fn holding(mut ext4: Ext4) -> Device {
        ext4.claimed = false;
        Device(Arc::new(Lock::new(ext4)))
    }

    /// Every disk operation takes it, and so is a switch point.
    #[track_caller]
    pub fn lock(&self) -> Guard<'_, Ext4> {
        self.0.lock()
    }
}

impl Ext4 {
    pub(super) fn allocate(&mut self, kind: Kind) -> usize {
        let meta = Meta {
            kind,
            permissions: 0o755,
            owner: Owner::default(),
            links: 0,
            device: 0,
            modified: self.now(),
            xattrs: Arc::default(),
            stable: Arc::default(),
            blocks: 0,
            writebacks: 0,
        };
        self.nodes.push(Node {
            meta,
            cached: Arc::default(),
            opens: [0; 2],
            link: None,
            linkable: false,
            entries: 0,
        });
        self.nodes.len() - 1
    }

    /// Leaves room for so many bytes in any one file, and has `statfs` say so.
    pub fn limit_files_to(&mut self, bytes: usize) {
        (self.largest_file, self.available_blocks) = (bytes, bytes as u64 / 4096);
    }

    pub(super) fn now(&mut self) -> Time {
        self.clock += 1;
        Time { seconds: self.clock, nanoseconds: 7 }
    }

    /// Starts an operation, which on a full disk fails one time in `odds`; zero for never.
    pub(super) fn begin(&mut self, odds: usize) -> Result {
        assert_may_block();
        match &mut self.fault {
            Some(Fault::PowerFailsAfter(0)) => return Err(Error::EIO),
            Some(Fault::PowerFailsAfter(left)) => *left -= 1,
            Some(Fault::Full) if odds != 0 && self.rng.one_in(odds) => return Err(Error::ENOSPC),
            _ => {}
        }
        self.changes += 1;
        // As ext4's timer would, at the latest.
        if self.journal.len() > MAX_JOURNAL {
            self.journal.clear();
        }
        self.journal.push(Undo::Boundary);
        Ok(())
    }

    pub(super) fn meta(&mut self, inode: usize) -> &mut Meta {
        self.journal.push(Undo::Meta(inode, self.nodes[inode].meta.clone()));
        &mut self.nodes[inode].meta
    }

    pub(super) fn set_entry(&mut self, place: &Place, target: Option<Target>) {
        let old = self.write_entry(place, target);
        self.journal.push(Undo::Entry(place.clone(), old));
        let now = self.now();
        self.meta(place.0).modified = now;
    }

    fn write_entry(&mut self, place: &Place, target: Option<Target>) -> Option<Target> {
        let old = self.entries.remove(place);
        let entries = &mut self.nodes[place.0].entries;
        *entries = *entries + usize::from(target.is_some()) - usize::from(old.is_some());
        if let Some((_, link)) = old.filter(|(_, link)| self.places.get(link) == Some(place)) {
            self.places.remove(&link);
        }
        if let Some((inode, link)) = target {
            self.entries.insert(place.clone(), (inode, link));
            self.places.insert(link, place.clone());
            self.nodes[inode].link = Some(link);
        }
        old
    }

    pub(super) fn children(&self, dir: usize) -> impl Iterator<Item = (&Place, &Target)> {
        self.entries.range((dir, Vec::new())..(dir + 1, Vec::new()))
    }

    pub(super) fn is_clean(&self, inode: usize) -> bool {
        Arc::ptr_eq(&self.nodes[inode].cached, &self.nodes[inode].meta.stable)
    }

    /// Whether a power loss could undo a change to the inode.
    pub fn has_uncommitted(&self, inode: usize) -> bool {
        self.journal.iter().any(|undo| matches!(undo, Undo::Meta(changed, _) if *changed == inode))
    }

    pub(super) fn write_back(&mut self, inode: usize) -> Result {
        self.begin(0)?;
        if !self.is_clean(inode) {
            let cached = self.nodes[inode].cached.clone();
            let meta = self.meta(inode);
            (meta.stable, meta.writebacks) = (cached, meta.writebacks + 1);
        }
        Ok(())
    }

    pub(super) fn commit(&mut self) -> Result {
        self.begin(0)?;
        self.journal.clear();
        self.commits += 1;
        let mut overwrites = std::mem::take(&mut self.overwrites);
        overwrites.retain(|it| !self.is_clean(it.inode));
        self.overwrites = overwrites;
        Ok(())
    }

    pub fn sync(&mut self) -> Result {
        for inode in 0..self.nodes.len() {
            if !self.is_clean(inode) {
                self.write_back(inode)?;
            }
        }
        self.commit()
    }

    /// What the device would hold if the power failed now.
    pub fn after_power_loss(&self, rng: &mut Rng) -> Ext4 {
        let mut disk = self.clone();
        let lost = match rng.below(4) {
            0 => disk.journal.len(),
            1 => rng.below(12),
            _ => rng.below(disk.journal.len() + 1),
        };
        let mut undone = 0;
        while let Some(undo) = disk.journal.pop().filter(|_| lost > 0) {
            undone += 1;
            match undo {
                Undo::Boundary if undone >= lost => break,
                Undo::Boundary => {}
                Undo::Meta(inode, meta) => disk.nodes[inode].meta = meta,
                Undo::Entry(place, target) => drop(disk.write_entry(&place, target)),
            }
        }
        for overwrite in std::mem::take(&mut disk.overwrites) {
            let meta = &mut disk.nodes[overwrite.inode].meta;
            let lands = meta.blocks == overwrite.blocks && rng.one_in(2);
            if lands && meta.writebacks <= overwrite.writebacks {
                let stable = Arc::make_mut(&mut meta.stable);
                stable
                    .iter_mut()
                    .skip(overwrite.offset)
                    .zip(overwrite.bytes)
                    .for_each(|(old, new)| *old = new);
            }
        }
        for node in &mut disk.nodes {
            (node.cached, node.opens) = (node.meta.stable.clone(), [0; 2]);
        }
        disk.places =
            disk.entries.iter().map(|(place, (_, link))| (*link, place.clone())).collect();
        disk.journal.clear();
        disk.fault = None;
        disk
    }
}
