// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Both ends of write-safety: making a version at once, and telling whether one is here.

use super::publisher::{self, Contents};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::ids::FileId;
use crate::model::policy_request::FlushPoint;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Found;
use crate::physical::writes::activity::Activity;

/// The writes that a file has had so far, if some are in no version yet.
pub struct Watermark(Option<(Arc<Activity>, u64)>);

/// How much of a flush point a replica has.
pub enum Flushed {
    Lacking,
    /// All but the contents of this file.
    Placeholder(Inode),
    /// All, on stable storage.
    Kept,
}

pub fn watermark_of(replica: &Replica, inode: &Inode) -> Result<Watermark> {
    let activity = replica.lock().map(|_tree| replica.tracker.get(inode))?;
    let dirty = activity.filter(|it| it.is_dirty());
    Ok(Watermark(dirty.map(|activity| (activity.clone(), activity.writes()))))
}

/// What another replica must have for the file to be safe as of the watermark; for a directory,
/// its entries. `None` if no other is to have it. Fails with `EAGAIN` while writes are under way.
#[inline(never)]
pub fn flush_point_of(
    replica: &Replica,
    inode: &Inode,
    Watermark(mark): &Watermark,
) -> Result<Option<FlushPoint>> {
    if inode.kind() == Kind::Directory {
        publisher::publish_all(replica)?;
        return Ok(Some(FlushPoint { latest: replica.catalog.head(), ..FlushPoint::default() }));
    }
    if let Some((activity, writes)) = mark.as_ref().filter(|it| !it.0.has_published(it.1)) {
        let _publication = replica.publication.lock();
        if let Some(writes) = activity.at_rest(false) {
            let checksum = publisher::settle(replica, activity)?;
            publisher::publish_file(
                &mut replica.lock_sound()?,
                activity,
                writes,
                Contents::AtRest(checksum),
            )?;
        }
        if !activity.has_published(*writes) && replica.tracker.is_tracked(activity) {
            return Err(Error::EAGAIN);
        }
    }
    let mut tree = replica.lock_sound()?;
    let id = tree.load(inode)?.map(|object| object.mark.id);
    let object = id.map(|id| tree.live(id)).transpose()?.flatten();
    Ok(object.filter(|it| !it.ignored).map(|object| FlushPoint {
        file: Some(object.mark.id),
        version: object.mark.version_dot(),
        names: object.mark.history.latest(),
        latest: object.mark.latest(),
    }))
}

#[inline(never)]
pub fn flush_up_to(replica: &Replica, flush_point: &FlushPoint) -> Result<Flushed> {
    let mut tree = replica.lock_sound()?;
    let own = replica.identity.replica;
    let Some(id) = flush_point.file else {
        let merged = tree.replica.cursors.has_merged(own, flush_point.latest, tree.lineage());
        drop(tree);
        return if merged { flush_all(replica) } else { Ok(Flushed::Lacking) };
    };
    // A version that has lost to a concurrent one is a file of its own.
    for id in [id, FileId(flush_point.version)] {
        let (mark, placeholder) = match tree.find(id)? {
            Found::Live(it) => {
                let placeholder = it.absent.then(|| it.inode.clone());
                (it.into_mark(), placeholder)
            }
            Found::Dead(tombstone) => (tombstone.into_mark(), None),
            Found::Unknown => continue,
        };
        let seen = mark.version.as_ref().map_or(&mark.removed, |version| &version.vector);
        let named = !mark.is_live()
            || Some(id) != flush_point.file
            || (mark.history.covers(flush_point.names, tree.lineage())
                && (mark.latest() == flush_point.latest
                    || tree.replica.cursors.has_merged(own, flush_point.latest, tree.lineage())));
        if named && seen.covers(flush_point.version, tree.lineage()) {
            let leaving = tree.replica.evicting.contains(&id);
            drop(tree);
            return match placeholder {
                Some(inode) => Ok(Flushed::Placeholder(inode)),
                None if leaving => Ok(Flushed::Lacking),
                None => flush_all(replica),
            };
        }
    }
    Ok(Flushed::Lacking)
}

fn flush_all(replica: &Replica) -> Result<Flushed> {
    replica.flush_for_peers()?;
    replica.store.journal.commit().map(|()| Flushed::Kept)
}
