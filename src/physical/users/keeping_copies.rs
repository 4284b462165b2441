// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a file that is about to be written in place, by a copy made outside the replica's lock.
//!
//! The copy is made at `open`, since the first write may be a store to a mapping, where nothing can
//! be copied. It is dropped again if the file is closed unwritten.

use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Arc, Box, DiskFile, DiskOps, EventOps, Inode, InodeOps};
use crate::base::posix::XattrMode;
use crate::model::policy::Key::KeepVersions;
use crate::physical::disk::contents::{same_contents, Reader};
use crate::physical::disk::shadow::Shadow;
use crate::physical::files::keeping::{self, Unlink};
use crate::physical::files::kept::user_xattrs;
use crate::physical::history::label::Label;
use crate::physical::history::versions::CopyPlan;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{pending_deletions, policies};
use crate::physical::writes::activity::Activity;

#[derive(Clone, Copy)]
enum Occasion<'a> {
    /// It has been opened for writing.
    Opening(&'a Arc<Activity>),
    Changing,
    /// It is losing its name while it is open for writing.
    Unlink(Unlink<'a>),
}

struct Order {
    label: Box<Label>,
    /// While this is open the file is neither evicted nor patched.
    source: DiskFile,
    writes: u64,
    /// The newest version, if that may be the same.
    twin: Option<Inode>,
}

/// Keeps the file's present contents as a version, if its policy asks for that and they are not
/// its newest already. The caller holds no lock. It fails only if the caller is being killed.
#[inline]
pub fn keep_contents(replica: &Replica, inode: &Inode) -> Result {
    keep_copy(replica, inode, Occasion::Changing)
}

#[inline]
pub(super) fn keep_if_written(replica: &Replica, activity: &Arc<Activity>) -> Result {
    keep_copy(replica, &activity.inode, Occasion::Opening(activity))
}

/// Keeps the contents before a resize, unless a writer is only trimming what it has just written.
#[inline]
pub(super) fn keep_before_resizing(replica: &Replica, inode: &Inode, size: u64) -> Result {
    match size == 0 || !inode.has_writers() {
        true => keep_contents(replica, inode),
        false => Ok(()),
    }
}

/// Does what is too slow for the lock, before a user removes or replaces an entry.
#[inline]
pub(super) fn prepare_unlink(replica: &Replica, unlink: Unlink<'_>) -> Result {
    let found =
        replica.uses(KeepVersions).then(|| replica.store.disk.lookup(unlink.dir, unlink.name));
    let Some(Ok(inode)) = found else { return Ok(()) };
    if inode.links() == 1 && inode.has_writers() {
        return keep_copy(replica, &inode, Occasion::Unlink(unlink));
    }
    // No crash may leave a version without its data.
    if policies::setting(replica, &inode, KeepVersions)? > 0 {
        keeping::note_unkept(replica, replica.store.disk.finish_writeback(&inode));
    }
    Ok(())
}

#[inline]
fn keep_copy(replica: &Replica, inode: &Inode, occasion: Occasion<'_>) -> Result {
    match replica.uses(KeepVersions).then(|| try_to_keep(replica, inode, occasion)) {
        Some(Err(Error::EINTR)) => return Err(Error::EINTR),
        Some(outcome) => keeping::note_unkept(replica, outcome),
        None => {}
    }
    Ok(())
}

#[inline(never)]
fn try_to_keep(replica: &Replica, inode: &Inode, occasion: Occasion<'_>) -> Result {
    let order = loop {
        let seen = replica.tracker.thawed().count();
        let order = order_copy(&mut replica.lock()?, inode, occasion);
        match order {
            Err(Error::EBUSY) => replica.tracker.thawed().wait(seen, u64::MAX)?,
            order => break order?,
        }
    };
    let Some(mut order) = order else { return Ok(()) };
    let mut copy = make_copy(replica, inode, &order);
    let opened = if let Occasion::Opening(it) = occasion { Some((it, order.writes)) } else { None };
    let made = copy.as_mut().ok().and_then(Option::as_mut);
    let outcome =
        replica.history.end_copy(inode, made, &mut order.label, opened).and(copy.map(drop));
    replica.tracker.thawed().signal();
    outcome
}

/// Copies the file. `None` if the newest kept version has these contents.
#[inline(never)]
fn make_copy(replica: &Replica, inode: &Inode, order: &Order) -> Result<Option<Shadow>> {
    let disk = &replica.store.disk;
    let alike = order.twin.as_ref().map(|twin| same_contents(disk, twin, inode, u64::MAX));
    if alike == Some(Ok(Some(true))) {
        return Ok(None);
    }
    let (size, mut copy) = (disk.attributes(inode)?.size, Shadow::private(&replica.store.shadows)?);
    Reader::new(&order.source).copy_all(0..size, &mut |offset, bytes| {
        replica.check_alive().and_then(|()| copy.write(offset, bytes))
    })?;
    copy.finish(size)?;
    for name in user_xattrs(&disk.xattr_names(inode)?) {
        if let Some(value) = disk.xattr(inode, name).unless(Error::ENODATA)? {
            disk.set_xattr(copy.inode(), name, &value, XattrMode::Any)?;
        }
    }
    copy.settle().map(|()| Some(copy))
}

/// Decides whether to copy the file. Fails with `EBUSY` while another caller is copying it.
#[inline(never)]
fn order_copy(tree: &mut Tree<'_>, inode: &Inode, occasion: Occasion<'_>) -> Result<Option<Order>> {
    if tree.replica.history.is_copying(inode) {
        return Err(Error::EBUSY);
    }
    let label = match occasion {
        Occasion::Unlink(unlink) => keeping::label_for(tree, inode, unlink)?,
        _ => label_where_it_is(tree, inode)?,
    };
    let Some(label) = label else { return Ok(None) };
    let opened = if let Occasion::Opening(activity) = occasion { Some(activity) } else { None };
    let (source, writes) =
        (tree.disk.open(inode, false, None)?, opened.map_or(0, |it| it.writes()));
    Ok(match tree.replica.history.begin_copy(inode, &label, opened.is_some())? {
        CopyPlan::Needless => None,
        CopyPlan::Needed(twin) => Some(Order { label, source, writes, twin }),
    })
}

#[inline(never)]
fn label_where_it_is(tree: &mut Tree<'_>, inode: &Inode) -> Result<Option<Box<Label>>> {
    let mut place = tree.disk.place(inode)?;
    if pending_deletions::count_names(tree, inode)? == 0 {
        return Ok(None);
    } else if let Some(mut object) = if place.is_none() { tree.load(inode)? } else { None } {
        let Some(name) = object.mark.names.remove(0) else { return Ok(None) };
        place = tree.directory(name.place.parent)?.map(|dir| (dir, name.place.name));
    }
    place.map_or(Ok(None), |(dir, name)| {
        keeping::label_for(tree, inode, Unlink::replaced(&dir, &name))
    })
}
