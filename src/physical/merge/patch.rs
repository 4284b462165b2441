// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes a small change into a large file where it lies, since ext4 has no cheap copy.
//!
//! Unless it is strict, nobody has the file open meanwhile. New opens wait. The changed data and a
//! description are on stable storage first, so that the work is finished after a crash, before
//! anyone can look.

use super::base::Base;
use super::settle;
use crate::api::layer::FileEvent;
use crate::base::codec::{coded_struct, decode, encode, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{
    boxed, log, Box, DiskFileOps, DiskOps, EventOps, Handle, Inode, InodeOps,
};
use crate::base::posix::{AttributeChange, Time, CAPABILITIES, KEEP_SIZE, PUNCH_HOLE};
use crate::model::exchange::{Change, NewVersion};
use crate::model::ids::{Dot, FileId};
use crate::model::mark::Version;
use crate::model::paxos::Amendment;
use crate::model::policy::Key::KeepVersions;
use crate::model::ranges::Ranges;
use crate::physical::disk::contents::Reader;
use crate::physical::disk::shadow::Shadow;
use crate::physical::disk::store::{seal, unseal};
use crate::physical::files::outside;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{notices, policies};
use core::ops::Range;

const DESCRIPTION: &[u8] = b"patch";
const DATA: &[u8] = b"patch-data";
/// This bounds how long an open can wait.
const MAX_BYTES: u64 = 256 << 20;

/// A file's size and modification time.
#[derive(Clone, Copy)]
struct Shape {
    size: u64,
    modified: Time,
}
coded_struct!(Shape { size, modified });

struct Patch {
    id: FileId,
    inode: Handle,
    /// The store's own directory, by which a copy made file by file is known.
    home: Handle,
    base: Dot,
    before: Shape,
    version: Version,
    after: Shape,
    /// The dot of that time.
    stamp: Dot,
    changed: Ranges,
}
coded_struct!(Patch { id, inode, home, base, before, version, after, stamp, changed });

/// Makes `base` into the version of `change` if that can be done in place, and is worth it.
/// `shadow` has what has `changed`, `fetched` bytes in all, and is taken if it is used.
#[inline(never)]
pub fn patch_in_place(
    replica: &Replica,
    change: &Change,
    base: &Base,
    (changed, fetched): (&Ranges, u64),
    shadow: &mut Option<Shadow>,
) -> Result {
    let size = change.size.unwrap_or(0);
    if fetched > MAX_BYTES.min(size / 2) {
        return Ok(());
    }
    let Some(data) = shadow else { return Ok(()) };
    data.finish(size)?;
    data.settle()?;
    let Some((patch, inode)) = claim(replica, change, base, changed)? else { return Ok(()) };
    let ready = is_unread(replica, &inode);
    let ready = ready.and_then(|unread| Ok(unread && make_room(replica, &patch, &inode, data)?));
    if ready != Ok(true) {
        replica.store.patching.end();
        wake_followers(replica);
        return ready.map(drop);
    }
    let described = describe_patch(replica, &patch, data);
    *shadow = None;
    // If the description is not there, this only tidies up.
    finish_patch(replica, Some(FileEvent::Replaced)).and(described)?;
    let mark = &change.record.mark;
    match replica.is_read_only() {
        true => Ok(()),
        false => settle::drop_superseded_copies(
            &mut replica.lock_sound()?,
            mark.copy_of.unwrap_or(mark.id),
        ),
    }
}

/// Writes a strict file, which is at the amendment's base, whoever is reading it. No other patch
/// is under way.
#[inline(never)]
pub(crate) fn amend(
    replica: &Replica,
    tree: Tree<'_>,
    inode: Inode,
    amendment: &Amendment,
    event: Option<FileEvent>,
) -> Result {
    let patch = patch_of(replica, amendment, &inode)?;
    if replica.deltas.is_large(amendment.size) {
        let new = NewVersion { id: patch.id, version: patch.stamp };
        tree.replica.deltas.remember(patch.base, new, patch.changed.try_clone()?);
    }
    replica.store.patching.begin(inode.handle());
    drop(tree);
    let described = Shadow::private(&replica.store.shadows).and_then(|mut data| {
        if !amendment.data.is_empty() {
            data.write(amendment.offset, &amendment.data)?;
            data.settle()?;
            make_room(replica, &patch, &inode, &data)?;
        }
        describe_patch(replica, &patch, &mut data)
    });
    finish_patch(replica, event).and(described)
}

#[inline(never)]
fn patch_of(replica: &Replica, amendment: &Amendment, inode: &Inode) -> Result<Box<Patch>> {
    let now = replica.store.disk.attributes(inode)?;
    let mut changed = Ranges::none();
    changed.add(amendment.offset..amendment.offset + amendment.length)?;
    if amendment.size < now.size {
        changed.add_from(amendment.size);
    }
    boxed(Patch {
        id: amendment.file,
        inode: inode.handle(),
        home: replica.store.private.handle(),
        base: amendment.base,
        before: Shape { size: now.size, modified: now.modified },
        version: amendment.version.try_clone()?,
        after: Shape { size: amendment.size, modified: amendment.modified },
        stamp: amendment.version.dot,
        changed,
    })
}

/// Claims the file for a patch, so that nobody else changes or opens it.
#[inline(never)]
fn claim(
    replica: &Replica,
    change: &Change,
    base: &Base,
    changed: &Ranges,
) -> Result<Option<(Box<Patch>, Inode)>> {
    let (mut tree, theirs) = (replica.lock_sound()?, &change.record);
    let (Some(version), Some(size)) = (&theirs.mark.version, change.size) else {
        return Ok(None);
    };
    let Some(object) = tree.live(theirs.mark.id)? else { return Ok(None) };
    let (inode, ours) = (&object.inode, object.mark.version_dot());
    // A write would take capabilities away.
    let fits = (object.mark.id, ours) == (base.held.id, base.held.version)
        && version.dot > ours
        && version.vector.covers(ours, tree.lineage())
        && !(object.absent || object.open || tree.is_busy(inode))
        && replica.store.patching.is_idle()
        && tree.disk.xattr(inode, CAPABILITIES).unless(Error::ENODATA)?.is_none();
    // A version that is to be kept needs its inode, and so do names outside the store.
    if !fits
        || policies::setting_locked(&mut tree, inode, KeepVersions)? > 0
        || outside::has_outside_links(&mut tree, &object)?
    {
        return Ok(None);
    }
    let now = tree.disk.attributes(inode)?;
    let patch = boxed(Patch {
        id: object.mark.id,
        inode: inode.handle(),
        home: replica.store.private.handle(),
        base: ours,
        before: Shape { size: now.size, modified: now.modified },
        version: version.try_clone()?,
        after: Shape { size, modified: theirs.properties.modified },
        stamp: theirs.mark.modified,
        changed: changed.try_clone()?,
    })?;
    replica.store.patching.begin(inode.handle());
    Ok(Some((patch, inode.clone())))
}

fn is_unread(replica: &Replica, inode: &Inode) -> Result<bool> {
    Ok(!inode.has_readers() && !replica.mounts.has_open(replica.handle(inode)?))
}

/// Reserves space, and returns whether the patch is now sure to fit.
#[inline(never)]
fn make_room(replica: &Replica, patch: &Patch, inode: &Inode, data: &Shadow) -> Result<bool> {
    let disk = &replica.store.disk;
    let (source, file) = (disk.open(data.inode(), false, None)?, disk.open_quietly(inode)?);
    let mut offset = 0;
    while let Some((start, end)) = source.next_extent(offset)?.filter(|it| it.1 > offset) {
        let made = file.allocate(KEEP_SIZE, start, end - start);
        if made.unless(Error::EOPNOTSUPP)?.is_none() {
            return Ok(false);
        }
        offset = end;
    }
    Ok(offset <= patch.after.size)
}

#[inline(never)]
fn describe_patch(replica: &Replica, patch: &Patch, data: &mut Shadow) -> Result {
    let store = &*replica.store;
    data.install(&store.private, DATA)?;
    let bytes = seal(&encode(patch)?)?;
    // The roster names the version's writers, so it must be saved first.
    replica.lock()?.save_roster()?;
    store.replace(&store.private, DESCRIPTION, &bytes)
}

#[inline(never)]
fn described_patch(replica: &Replica) -> Result<Option<Box<Patch>>> {
    let bytes = replica.store.read(&replica.store.private, DESCRIPTION).unless(Error::ENOENT);
    let patch = bytes.and_then(|it| it.map(|it| boxed(decode(unseal(&it)?)?)).transpose());
    Ok(patch.unless(Error::EBADMSG)?.flatten())
}

/// Carries out the patch that is described, which the caller has claimed, and tells the mounts so.
fn finish_patch(replica: &Replica, event: Option<FileEvent>) -> Result {
    let patching = &replica.store.patching;
    let outcome = described_patch(replica).and_then(|patch| {
        patch.iter().try_for_each(|patch| apply_patch(replica, patch, event))?;
        remove_patch(replica)
    });
    match outcome {
        Ok(()) => patching.end(),
        Err(_) => {
            patching.give_up();
            replica.schedule.wake();
        }
    }
    replica.invalidate();
    replica.deliver_notices();
    wake_followers(replica);
    outcome
}

/// Wakes reconciliation, since another peer's version may have been waiting for the file.
fn wake_followers(replica: &Replica) {
    replica.tracker.count_closed_file();
    replica.wait_queue.signal();
}

#[inline(never)]
fn apply_patch(replica: &Replica, patch: &Patch, event: Option<FileEvent>) -> Result {
    let disk = &replica.store.disk;
    let Some(inode) = disk.find(replica.store.patching.handle()).unless(Error::ESTALE)? else {
        return Ok(());
    };
    let held = replica.lock()?.load(&inode)?.map(|it| (it.mark.id, it.mark.version_dot()));
    if held != Some((patch.id, patch.base)) {
        return Ok(());
    }
    // Only a change of size, which is not one step, gives it a time of its own.
    let (now, Patch { before, after, .. }) = (disk.attributes(&inode)?, patch);
    if ![before.modified, after.modified].contains(&now.modified)
        && (now.size != after.size || before.size == after.size)
    {
        let name = replica.identity.name;
        log(format_args!(
            "{name}: the file {} was edited beneath the mount while half updated, and is kept so",
            patch.id
        ));
        return Ok(());
    }
    disk.commit()?;
    rewrite(replica, patch, &inode, now.size)?;
    adopt_patched(replica, patch, &inode, event)
}

#[inline(never)]
fn rewrite(replica: &Replica, patch: &Patch, inode: &Inode, present_size: u64) -> Result {
    let (disk, size) = (&replica.store.disk, patch.after.size);
    let source = disk.open(&disk.lookup(&replica.store.private, DATA)?, false, None)?;
    if size != present_size {
        let (size, modified) = (Some(size), Some(patch.before.modified));
        disk.set_attributes(inode, &AttributeChange { size, modified, ..Default::default() })?;
    }
    let (file, mut reader) = (disk.open_quietly(inode)?, Reader::new(&source));
    let punch = |hole: Range<u64>| match hole.end.saturating_sub(hole.start) {
        0 => Ok(()),
        length => file.allocate(PUNCH_HOLE, hole.start, length),
    };
    for mut run in patch.changed.within(size) {
        reader.copy_all(run.clone(), &mut |offset, bytes| {
            punch(run.start..offset)?;
            run.start = offset + bytes.len() as u64;
            file.write_at(offset, bytes)
        })?;
        punch(run)?;
    }
    disk.finish_writeback(inode)
}

#[inline(never)]
fn adopt_patched(
    replica: &Replica,
    patch: &Patch,
    inode: &Inode,
    event: Option<FileEvent>,
) -> Result {
    let mut tree = replica.lock()?;
    let Some(mut object) = tree.load(inode)?.filter(|_| inode.links() > 0) else {
        return Ok(());
    };
    let modified = Some(patch.after.modified);
    tree.disk.set_attributes(inode, &AttributeChange { modified, ..Default::default() })?;
    (object.mark.version, object.mark.modified) = (Some(patch.version.try_clone()?), patch.stamp);
    (object.received, object.open) = (true, false);
    tree.observe(&object.mark);
    tree.commit(&mut object)?;
    replica.stats.files_patched.add(1);
    tree.replica.faults.clear(patch.id, crate::physical::Action::Read);
    event.into_iter().for_each(|event| notices::notice_all(&mut tree, event, &object));
    Ok(())
}

/// Takes up a patch that was under way when the replica was last attached. If it cannot be
/// finished now, only that file is out of use.
#[inline(never)]
pub(crate) fn recover_patch(replica: &Replica, scan: &dyn Fn() -> Result) -> Result {
    let patch = described_patch(replica)?;
    match patch.map(|patch| whereabouts(replica, &patch, scan)).transpose()?.flatten() {
        Some(handle) => {
            replica.store.patching.begin(handle);
            let _ = finish_patch(replica, None);
        }
        None => drop(remove_patch(replica)),
    }
    Ok(())
}

fn remove_patch(replica: &Replica) -> Result {
    let store = &replica.store;
    store.disk.remove(&store.private, DESCRIPTION).unless(Error::ENOENT)?;
    store.disk.remove(&store.private, DATA).unless(Error::ENOENT).map(drop)
}

/// Finds the patch's file, which may have another inode if the store was copied or shrunk.
#[inline(never)]
fn whereabouts(
    replica: &Replica,
    patch: &Patch,
    scan: &dyn Fn() -> Result,
) -> Result<Option<Handle>> {
    let is_there = replica.store.disk.find(patch.inode).unless(Error::ESTALE)?.is_some();
    if is_there && patch.home == replica.store.private.handle() {
        return Ok(Some(patch.inode));
    }
    scan()?;
    Ok(replica.lock()?.live(patch.id)?.map(|it| it.inode.handle()))
}

/// Tries again to finish a patch that has failed.
pub(crate) fn resume_patch(replica: &Replica) -> Result {
    match replica.store.patching.take_over() {
        true => finish_patch(replica, Some(FileEvent::Replaced)),
        false => Ok(()),
    }
}

/// Returns once the patch that is under way, if any, is done. The caller holds no lock.
#[inline(never)]
pub(crate) fn await_patch(replica: &Replica) -> Result {
    let seen = replica.store.patching.ended().count();
    resume_patch(replica)?;
    match replica.store.patching.is_idle() {
        true => Ok(()),
        false => replica.store.patching.ended().wait(seen, u64::MAX),
    }
}
