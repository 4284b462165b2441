// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A version that is here, from which an incoming one can take what has not changed.

use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskFileOps, DiskOps};
use crate::model::exchange::{NewVersion, Want};
use crate::model::mark::Mark;
use crate::model::ranges::Ranges;
use crate::physical::disk::contents::Reader;
use crate::physical::disk::shadow::Shadow;
use crate::physical::files::reading::{self, OpenVersion};
use crate::physical::files::shadows;
use crate::physical::namespace::replica::Replica;
use crate::physical::status::faults::Action;
use core::ops::Range;

/// What one call copies.
const STEP: u64 = 32 << 20;

#[derive(Clone, Copy)]
pub struct Base {
    pub held: NewVersion,
    pub size: u64,
}

/// The base for an incoming version, if it is large: the same file here, or else the one that has
/// its name, as after an editor's save.
#[inline(never)]
pub fn base_for(replica: &Replica, mark: &Mark) -> Result<Option<Base>> {
    let mut tree = replica.lock_sound()?;
    let mut object = tree.live(mark.id)?;
    if let (None, Some(name)) = (&object, mark.names.first()) {
        let Some(dir) = tree.directory(name.place.parent)? else { return Ok(None) };
        let Some(rival) = tree.occupant(&dir, &name.place.name)? else { return Ok(None) };
        object = tree.marked(&rival)?;
    }
    let object = object.filter(|it| replica.faults.error(it.mark.id, Action::Read).is_none());
    let usable = object.filter(|it| it.mark.version.is_some() && !it.absent && !it.ignored);
    let Some(object) = usable.filter(|it| !tree.is_dirty(&it.inode)) else { return Ok(None) };
    let held = NewVersion { id: object.mark.id, version: object.mark.version_dot() };
    let size = tree.disk.attributes(&object.inode)?.size;
    Ok(replica.deltas.is_large(size).then_some(Base { held, size }))
}

/// Reads from the base. One with a bad block counts as gone, and is not chosen again.
fn with_base<T>(
    replica: &Replica,
    Base { held, .. }: &Base,
    read: &mut dyn FnMut(&OpenVersion) -> Result<T>,
) -> Result<Option<T>> {
    let value = reading::with_version(replica, &Want::whole(held.id, held.version), read)
        .unless(Error::EIO)?;
    if value.is_none() {
        reading::note_unreadable(replica, held.id, Error::EIO);
    }
    Ok(value.flatten())
}

/// The offset of the base's next data from `offset` on; `None` if it has no more, or is gone.
pub fn next_data(replica: &Replica, base: &Base, offset: u64) -> Result<Option<u64>> {
    let extent = with_base(replica, base, &mut |it| it.file.next_extent(offset))?;
    Ok(extent.flatten().map(|(start, _)| start))
}

/// Copies some of what has not `changed` within `range`, and returns where to go on from. `None`
/// if the base has gone, and the shadow may hold anything.
#[inline(never)]
pub fn copy_unchanged(
    replica: &Replica,
    base: &Base,
    changed: &Ranges,
    range: Range<u64>,
    shadow: &mut Shadow,
) -> Result<Option<u64>> {
    let (mut offset, mut budget, mut failure) = (range.start, STEP, Ok(()));
    let next = with_base(replica, base, &mut |holding| {
        let mut reader = Reader::new(&holding.file);
        while let Some(gap) = changed.next_gap(offset, range.end) {
            // An error in writing is no fault of the base's.
            offset = reader.copy(gap, &mut budget, &mut |offset, bytes| {
                failure = failure.and_then(|()| shadow.write(offset, bytes));
                Ok(())
            })?;
            if budget == 0 || failure.is_err() {
                return Ok(failure.map(|()| offset));
            }
        }
        Ok(Ok(range.end))
    })?;
    shadows::push_out(replica, [&*shadow]);
    next.transpose()
}
