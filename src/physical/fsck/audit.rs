// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks a store against its marks, and what is derived against both.

use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Handle, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::ids::{FileId, Label};
use crate::model::mark::Mark;
use crate::model::record::SERVICE_NAME;
use crate::physical::catalog::files::LogReader;
use crate::physical::catalog::index::Location;
use crate::physical::disk::object::{read_mark, remove_mark, ObjectFields};
use crate::physical::files::outside::count_places;
use crate::physical::merge::access;
use crate::physical::namespace::paths;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::publish::publisher;
use crate::physical::recovery::replay;
use crate::physical::status::health::Damage;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flaw {
    /// A file was put there beneath the mount, or has lost its mark.
    Unmarked,
    /// Its mark makes no sense, or is another file's.
    Mark,
    /// It was renamed, linked or unlinked beneath the mount.
    Moved,
    Edited,
    /// Its mode or owner was changed beneath the mount.
    Attributes,
    /// It was removed beneath the mount.
    Missing,
    /// The index, the log, the tombstones or the table of inode numbers is wrong.
    Index,
    /// Another replica has other contents under the same version.
    Differs,
    /// A directory is encrypted beneath, and so is left out.
    Encrypted,
}

impl Flaw {
    pub fn word(self) -> &'static str {
        match self {
            Flaw::Unmarked => "unmarked",
            Flaw::Mark => "mark",
            Flaw::Moved => "moved",
            Flaw::Edited => "edited",
            Flaw::Attributes => "attributes",
            Flaw::Missing => "missing",
            Flaw::Index => "index",
            Flaw::Differs => "differs",
            Flaw::Encrypted => "encrypted",
        }
    }
}

pub struct Finding<'a> {
    pub flaw: Flaw,
    /// From the volume's root, where it is known.
    pub path: Option<&'a [u8]>,
    /// The other replica's host.
    pub host: Option<Label>,
}

pub type FindingSink<'s> = &'s mut dyn FnMut(Finding<'_>) -> Result;

/// Checks the store, and returns how many files it examined. Only `repair` changes anything.
pub fn audit(replica: &Replica, repair: bool, sink: FindingSink<'_>) -> Result<u64> {
    replay::repair(replica, &mut replica.publication.lock())?;
    let mut damage = None;
    let mut sink = |finding: Finding<'_>| {
        let is_corrupt = finding.flaw == Flaw::Index;
        damage = damage.max(Some(if is_corrupt { Damage::Corrupt } else { Damage::Unscanned }));
        sink(finding)
    };
    let files = audit_tree(replica, repair, &mut sink)?;
    audit_catalog(replica, &mut sink)?;
    if let Some(damage) = damage.filter(|_| repair) {
        repair_and_publish(replica, damage)?;
    }
    Ok(files)
}

/// Scans the store, to find what was changed beneath the mount.
pub fn rescan(replica: &Replica) -> Result {
    replica.health.check_open()?;
    repair_and_publish(replica, Damage::Unscanned)
}

fn repair_and_publish(replica: &Replica, damage: Damage) -> Result {
    let mut publication = replica.publication.lock();
    replica.health.expect_repair(damage);
    let repaired = replay::repair(replica, &mut publication);
    drop(publication);
    repaired.and_then(|()| publisher::publish_all(replica))
}

#[inline(never)]
fn audit_tree(replica: &Replica, repair: bool, sink: FindingSink<'_>) -> Result<u64> {
    let (store, mut files) = (&*replica.store, 0);
    let mut unlisted: Vec<Handle> = Vec::new();
    for (top, id) in [(&store.root, FileId::ROOT), (&store.orphanage, FileId::ORPHANAGE)] {
        let mut tree = replica.lock_sound()?;
        if let Some(flaw) = examine(&mut tree, top, &|mark| mark.id == id, repair)? {
            sink(Finding { flaw, path: Some(&paths::path_to(&tree, top.clone())?), host: None })?;
        }
        unlisted.push(top.handle())?;
    }
    while let Some(handle) = unlisted.pop() {
        let Some(dir) = store.disk.find(handle).unless(Error::ESTALE)? else { continue };
        let mut listing = Listing::of(&dir);
        while let Some(name) = listing.next(&store.disk).unless(Error::ENOENT)?.flatten() {
            replica.check_alive()?;
            let mut tree = replica.lock_sound()?;
            let own = handle == store.root.handle() && *name == *SERVICE_NAME;
            let Some(inode) = tree.occupant(&dir, &name)?.filter(|_| !own) else { continue };
            let parent = tree.load(&dir)?.map(|object| object.mark.id);
            // A directory with no mark has been reported, and what is in it cannot be judged.
            let is_here = |mark: &Mark| {
                mark.names.iter().any(|it| {
                    it.place.name == name && parent.is_none_or(|id| id == it.place.parent)
                })
            };
            if let Some(flaw) = examine(&mut tree, &inode, &is_here, repair)? {
                let mut path = paths::path_to(&tree, dir.clone())?;
                path.extend_from_slice(&name)?;
                sink(Finding { flaw, path: Some(&path), host: None })?;
            }
            if inode.kind() == Kind::Directory && !inode.is_encrypted() {
                unlisted.push(inode.handle())?;
            }
            files += 1;
            replica.stats.files_checked.add(1);
        }
    }
    Ok(files)
}

#[inline(never)]
fn audit_catalog(replica: &Replica, sink: FindingSink<'_>) -> Result {
    let mut report = |flaw| sink(Finding { flaw, path: None, host: None });
    let (mut log, mut sound) =
        (LogReader::after(0), replica.numbers.review(&replica.store.disk, false)? == 0);
    loop {
        replica.check_alive()?;
        let _tree = replica.lock_sound()?;
        let next = log.next(&replica.catalog).unless(Error::EBADMSG)?;
        let Some(Some((id, slot))) = next else {
            return if sound && next.is_some() { Ok(()) } else { report(Flaw::Index) };
        };
        match slot.map(|slot| slot.location) {
            Some(Location::Tombstone(offset)) => {
                let tombstone = replica.catalog.tombstone(offset).unless(Error::EBADMSG)?;
                sound &= tombstone.is_some_and(|it| it.mark.id == id)
            }
            Some(Location::Inode(handle))
                if replica.store.disk.find(handle).unless(Error::ESTALE)?.is_none() =>
            {
                report(Flaw::Missing)?
            }
            _ => {}
        }
    }
}

/// Checks one file. With `repair`, it fixes what a scan would not.
#[inline(never)]
fn examine(
    tree: &mut Tree<'_>,
    inode: &Inode,
    is_here: &dyn Fn(&Mark) -> bool,
    repair: bool,
) -> Result<Option<Flaw>> {
    if inode.is_encrypted() {
        return Ok(Some(Flaw::Encrypted));
    }
    let Some(mut object) = tree.load(inode)? else {
        return Ok(match read_mark(tree.store, inode)? {
            Some(_) => Some(Flaw::Mark),
            None => tree.replica.tracker.get(inode).is_none().then_some(Flaw::Unmarked),
        });
    };
    if tree.stored_record(&object)?.validate().is_err() {
        if repair && !object.absent {
            remove_mark(tree.store, inode)?;
        }
        return Ok(Some(Flaw::Mark));
    }
    let (id, edits) = (object.mark.id, object.edits(tree.store)?);
    let flaw = match tree.slot(id)? {
        Some(slot) if slot.location == Location::Inode(inode.handle()) => {
            (!tree.replica.catalog.is_logged(id, slot)?).then_some(Flaw::Index)
        }
        _ if is_elsewhere(tree, id)? => {
            // A scan could take the copy for the original.
            if repair && !object.absent {
                remove_mark(tree.store, inode)?;
            }
            return Ok(Some(Flaw::Mark));
        }
        _ => Some(Flaw::Index),
    };
    let placed = is_here(&object.mark) && has_every_link(&object)?;
    if repair && edits.mode_or_owner {
        access::stamp_access(tree, &mut object)?;
        let mut object = tree.with_edits(object)?;
        tree.commit(&mut object)?;
    }
    let others = [
        (edits.contents, Flaw::Edited),
        (!placed, Flaw::Moved),
        (edits.mode_or_owner, Flaw::Attributes),
    ];
    Ok(flaw.or(others.into_iter().find_map(|(found, flaw)| found.then_some(flaw))))
}

/// Whether the index leads to an inode with this id in its mark.
fn is_elsewhere(tree: &mut Tree<'_>, id: FileId) -> Result<bool> {
    let Some(Location::Inode(handle)) = tree.slot(id)?.map(|slot| slot.location) else {
        return Ok(false);
    };
    let Some(inode) = tree.disk.find(handle).unless(Error::ESTALE)? else { return Ok(false) };
    Ok(tree.load(&inode)?.is_some_and(|object| object.mark.id == id))
}

/// Whether the inode has a link for each name in its mark. Any further link is outside the store,
/// or is reported where it lies.
fn has_every_link(ObjectFields { inode, mark, .. }: &ObjectFields) -> Result<bool> {
    let links = inode.links() as usize;
    Ok(inode.kind() == Kind::Directory || mark.names.len() <= links || count_places(mark)? <= links)
}
