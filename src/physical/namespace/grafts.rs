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
use crate::physical::disk::store::own_file;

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

pub(crate) fn graft_target(replica: &Replica, inode: &Inode) -> Result<Option<Target>> {
    if inode.kind() != Kind::Directory {
        return Ok(None);
    }
    let value = replica.store.disk.xattr(inode, GRAFT_XATTR).unless(Error::ENODATA)?;
    Ok(value.and_then(|value| decode(&value).ok()))
}

fn graft_list(replica: &Replica, volume: VolumeId) -> Result<Option<Inode>> {
    replica
        .store
        .disk
        .lookup(&replica.store.grafts, list_name(volume)?.as_bytes())
        .unless(Error::ENOENT)
}

pub fn has_grafts_of(replica: &Replica, volume: VolumeId) -> Result<bool> {
    Ok(graft_list(replica, volume)?.is_some())
}

/// Visits some of what are or were graft points for `volume`, going on from the last call with
/// the same `occasion`. `EINPROGRESS` means that there are more.
pub fn visit_grafts(
    replica: &Replica,
    volume: VolumeId,
    occasion: u64,
    visit: &mut dyn FnMut(FileId) -> Result,
) -> Result {
    let disk = &replica.store.disk;
    let Some(list) = graft_list(replica, volume)? else { return Ok(()) };
    let last = disk.xattr(&list, MARK_XATTR).and_then(|bytes| decode::<Round>(&bytes)).ok();
    let mut next = last.filter(|it| it.occasion == occasion).map_or(Some(0), |it| it.next);
    let Some(start) = next else { return Ok(()) };
    let (file, mut entry) = (disk.open(&list, false, None)?, [0; 16]);
    while let Some(index) = next.filter(|&index| index < start.saturating_add(VISITED_AT_ONCE)) {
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

/// Called as a directory is logged. The list only helps to keep hints fresh, so it may fail.
#[inline(never)]
pub(super) fn index_graft(tree: &mut Tree<'_>, object: &Object) -> Result {
    if !matches!(tree.slot(object.mark.id)?, Some(Slot { location: Location::Inode(_), .. })) {
        if let Some(target) = graft_target(tree.replica, &object.inode)? {
            let _ = append_graft(tree, target.volume, object.mark.id);
        }
    }
    Ok(())
}

fn append_graft(tree: &Tree<'_>, volume: VolumeId, FileId(dot): FileId) -> Result {
    let list = own_file(tree.disk, &tree.store.grafts, list_name(volume)?.as_bytes())?;
    let entry = ((u128::from(dot.counter) << 64) | u128::from(dot.writer.0)).to_le_bytes();
    let end = tree.disk.attributes(&list)?.size & !(entry.len() as u64 - 1);
    tree.disk.open(&list, true, None)?.write_at(end, &entry)?;
    tree.disk.finish_writeback(&list)
}
