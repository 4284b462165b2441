// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lists graft points by the volume that they name.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::codec::{coded_struct, decode, encode, Decoder};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskFileOps, DiskOps, Inode, InodeOps};
use crate::base::posix::{Kind, XattrMode};
use crate::base::text::Text;
use crate::model::graft::{Target, GRAFT_XATTR};
use crate::model::ids::{Dot, FileId, VolumeId, WriterId};
use crate::model::record::MARK_XATTR;
use crate::physical::catalog::index::{Location, Slot};
use crate::physical::disk::object::Object;

const VISITED_AT_ONCE: u64 = 64;

/// How far a list has been visited. It is kept in the list's xattr.
struct Round {
    occasion: u64,
    /// `None` once the end has been reached.
    next: Option<u64>,
}
coded_struct!(Round { occasion, next });

fn list_name(volume: VolumeId) -> Result<Text> {
    Text::of(format_args!("{volume}")).whole()
}

impl Replica {
    pub(crate) fn graft_target(&self, inode: &Inode) -> Result<Option<Target>> {
        if inode.kind() != Kind::Directory {
            return Ok(None);
        }
        let value = self.store.disk.xattr(inode, GRAFT_XATTR).unless(Error::ENODATA)?;
        Ok(value.and_then(|value| decode(&value).ok()))
    }

    fn graft_list(&self, volume: VolumeId) -> Result<Option<Inode>> {
        self.store
            .disk
            .lookup(&self.store.grafts, list_name(volume)?.as_bytes())
            .unless(Error::ENOENT)
    }

    pub fn has_grafts_of(&self, volume: VolumeId) -> Result<bool> {
        Ok(self.graft_list(volume)?.is_some())
    }

    /// Visits some of what are or were graft points for `volume`, going on from the last call with
    /// the same `occasion`. `EINPROGRESS` means that there are more.
    pub fn visit_grafts(
        &self,
        volume: VolumeId,
        occasion: u64,
        visit: &mut dyn FnMut(FileId) -> Result,
    ) -> Result {
        let disk = &self.store.disk;
        let Some(list) = self.graft_list(volume)? else { return Ok(()) };
        let last = disk.xattr(&list, MARK_XATTR).and_then(|bytes| decode::<Round>(&bytes)).ok();
        let mut next = last.filter(|it| it.occasion == occasion).map_or(Some(0), |it| it.next);
        let Some(start) = next else { return Ok(()) };
        let (file, mut entry) = (disk.open(&list, false, None)?, [0; 16]);
        while let Some(index) = next.filter(|&index| index < start.saturating_add(VISITED_AT_ONCE))
        {
            next = None;
            if file.read_at(index.saturating_mul(entry.len() as u64), &mut entry)? == entry.len() {
                let mut input = Decoder::new(&entry);
                visit(FileId(Dot { writer: WriterId(input.fixed()?), counter: input.fixed()? }))?;
                next = Some(index + 1);
            }
        }
        disk.set_xattr(&list, MARK_XATTR, &encode(&Round { occasion, next })?, XattrMode::Any)?;
        next.map_or(Ok(()), |_| Err(Error::EINPROGRESS))
    }
}

impl Tree<'_> {
    /// Called as a directory is logged. The list only helps to keep hints fresh, so it may fail.
    #[inline(never)]
    pub(crate) fn index_graft(&mut self, object: &Object) -> Result {
        if !matches!(self.slot(object.mark.id)?, Some(Slot { location: Location::Inode(_), .. })) {
            if let Some(target) = self.replica.graft_target(&object.inode)? {
                let _ = self.append_graft(target.volume, object.mark.id);
            }
        }
        Ok(())
    }

    fn append_graft(&self, volume: VolumeId, FileId(dot): FileId) -> Result {
        let list = self.store.file(&self.store.grafts, list_name(volume)?.as_bytes())?;
        let entry = ((u128::from(dot.counter) << 64) | u128::from(dot.writer.0)).to_le_bytes();
        let end = self.disk.attributes(&list)?.size & !(entry.len() as u64 - 1);
        self.disk.open(&list, true, None)?.write_at(end, &entry)?;
        self.disk.finish_writeback(&list)
    }
}
