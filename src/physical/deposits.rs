// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Both ends of write-safety: making a version at once, and telling whether one is here.

use super::activity::Activity;
use super::replica::Replica;
use super::tree::Found;
use crate::error::{Error, Result};
use crate::platform::{Arc, DiskOps, Inode, InodeOps};
use crate::posix::Kind;
use crate::replication::appeal::Deposit;
use crate::replication::ids::FileId;

/// The writes that a file has had so far, if some are in no version yet.
pub struct Watermark(Option<(Arc<Activity>, u64)>);

/// What a replica has of a deposit.
pub enum Custody {
    Lacking,
    /// All but the contents of this file.
    Hollow(Inode),
    /// All, on stable storage.
    Kept,
}

impl Replica {
    pub fn watermark(&self, inode: &Inode) -> Result<Watermark> {
        let activity = self.lock()?.state.activity.get(&inode.handle()).cloned();
        let dirty = activity.filter(|it| it.is_dirty());
        Ok(Watermark(dirty.map(|activity| (activity.clone(), activity.writes()))))
    }

    /// What another replica must have for the file to be safe as of the watermark; for a directory,
    /// its entries. `None` if no other is to have it. Fails with `EAGAIN` while writes are under way.
    #[inline(never)]
    pub fn deposit(&self, inode: &Inode, Watermark(mark): &Watermark) -> Result<Option<Deposit>> {
        if inode.kind() == Kind::Directory {
            self.publish_all()?;
            return Ok(Some(Deposit { latest: self.lock()?.state.head(), ..Deposit::default() }));
        }
        if let Some((activity, writes)) = mark.as_ref().filter(|it| !it.0.has_published(it.1)) {
            let _publication = self.publication.lock();
            if let Some(writes) = activity.at_rest(false) {
                self.store.disk.finish_writeback(inode)?;
                let mut tree = self.lock_sound()?;
                let outcome = tree.publish(activity, writes, None);
                tree.state.torn |= tree.midway;
                outcome?;
            }
            if !activity.has_published(*writes) && self.lock()?.is_tracked(activity) {
                return Err(Error::EAGAIN);
            }
        }
        let mut tree = self.lock_sound()?;
        let id = tree.load(inode)?.map(|object| object.mark.id);
        let object = id.map(|id| tree.live(id)).transpose()?.flatten();
        Ok(object.filter(|it| !it.ignored).map(|object| Deposit {
            file: Some(object.mark.id),
            version: object.mark.version_dot(),
            names: object.mark.history.latest(),
            latest: object.mark.latest(),
        }))
    }

    #[inline(never)]
    pub fn custody(&self, deposit: &Deposit) -> Result<Custody> {
        let mut tree = self.lock_sound()?;
        let own = self.identity.replica;
        let Some(id) = deposit.file else {
            let merged = tree.state.ledger.has_merged(own, deposit.latest, tree.lineage());
            drop(tree);
            return if merged { self.keep() } else { Ok(Custody::Lacking) };
        };
        // A version that has lost to a concurrent one is a file of its own.
        for id in [id, FileId(deposit.version)] {
            let (mark, hollow) = match tree.find(id)? {
                Found::Live(it) => (it.mark, it.absent.then_some(it.inode)),
                Found::Dead(tombstone) => (tombstone.mark, None),
                Found::Unknown => continue,
            };
            let seen = mark.version.as_ref().map_or(&mark.removed, |version| &version.vector);
            let named = !mark.is_live()
                || Some(id) != deposit.file
                || (mark.history.covers(deposit.names, tree.lineage())
                    && (mark.latest() == deposit.latest
                        || tree.state.ledger.has_merged(own, deposit.latest, tree.lineage())));
            if named && seen.covers(deposit.version, tree.lineage()) {
                let leaving = tree.state.leaving.get(&id).is_some();
                tree.save_roster()?;
                drop(tree);
                return match hollow {
                    Some(inode) => Ok(Custody::Hollow(inode)),
                    None if leaving => Ok(Custody::Lacking),
                    None => self.keep(),
                };
            }
        }
        Ok(Custody::Lacking)
    }

    fn keep(&self) -> Result<Custody> {
        let graveyard = self.lock()?.state.catalog.flush_graveyard()?;
        self.store.disk.finish_writeback(&graveyard)?;
        self.store.disk.commit().map(|()| Custody::Kept)
    }
}
