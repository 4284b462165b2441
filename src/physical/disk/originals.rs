// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A file's original owners, where an id map merges several of the volume's into one account here.
//! Peers must be sent the originals, or one host's map would change the file for all.

use crate::base::codec::{coded_struct, copy_of, decode, encode, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, Box, Disk, DiskOps, Inode};
use crate::model::owners::has_owners;
use crate::model::record::Properties;

const XATTR: &[u8] = b"trusted.ficus.owners";

/// The attributes that have owners in them, as they were stored and as records have them.
pub(crate) struct Originals {
    local: Properties,
    shared: Properties,
}
coded_struct!(Originals { local, shared });

fn with_owners(properties: &Properties) -> Result<Properties> {
    let mut xattrs = properties.xattrs.try_clone()?;
    xattrs.retain(|it| has_owners(&it.name));
    Ok(Properties { owner: properties.owner, xattrs, ..Properties::default() })
}

impl Originals {
    #[inline(never)]
    pub(crate) fn save(
        disk: &Disk,
        inode: &Inode,
        local: &Properties,
        shared: &Properties,
    ) -> Result {
        let bytes =
            encode(&Originals { local: with_owners(local)?, shared: with_owners(shared)? })?;
        match disk.xattr(inode, XATTR).unless(Error::ENODATA)? {
            Some(saved) if saved == bytes => Ok(()),
            _ => disk.set_xattr_quietly(inode, XATTR, &bytes),
        }
    }

    pub(crate) fn remove(disk: &Disk, inode: &Inode) -> Result {
        let saved = disk.xattr(inode, XATTR).unless(Error::ENODATA)?;
        saved.map_or(Ok(()), |_| disk.remove_xattr(inode, XATTR))
    }

    #[inline(never)]
    pub(crate) fn read(disk: &Disk, inode: &Inode) -> Result<Option<Box<Originals>>> {
        let bytes = disk.xattr(inode, XATTR).unless(Error::ENODATA)?;
        bytes.and_then(|bytes| decode(&bytes).ok()).map(boxed).transpose()
    }

    /// Puts the original owners back into `record`, for the attributes that are unchanged on disk.
    #[inline(never)]
    pub(crate) fn restore(&mut self, on_disk: &Properties, record: &mut Properties) -> Result {
        let Originals { local, shared } = self;
        local.set_permissions(on_disk.permissions);
        shared.set_permissions(on_disk.permissions);
        if local.owner.uid == on_disk.owner.uid {
            record.owner.uid = shared.owner.uid;
        }
        if local.owner.gid == on_disk.owner.gid {
            record.owner.gid = shared.owner.gid;
        }
        for xattr in record.xattrs.iter_mut() {
            let is_as_stored = local.xattr(&xattr.name) == on_disk.xattr(&xattr.name);
            if let Some(value) = shared.xattr(&xattr.name).filter(|_| is_as_stored) {
                xattr.value = copy_of(value)?;
            }
        }
        Ok(())
    }
}
