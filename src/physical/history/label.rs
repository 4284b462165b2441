// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What is recorded with an old version, so that only those who could read it then can read it now.

use super::index::Series;
use crate::base::codec::{coded_struct, decode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Disk, DiskOps, Inode, Vec};
use crate::base::posix::{Attributes, Owner, Time, ACCESS_ACL};

/// Like the mark, it is hidden from users and from peers.
pub(crate) const LABEL_XATTR: &[u8] = b"trusted.ficus.kept";

/// The mode, owner and ACL, which decide who may use a file or a directory.
#[derive(Debug, PartialEq, Eq)]
pub struct AccessRules {
    pub permissions: u16,
    pub owner: Owner,
    pub acl: Option<Vec<u8>>,
}
coded_struct!(AccessRules { permissions, owner, acl });

impl AccessRules {
    pub(crate) fn of(disk: &Disk, inode: &Inode) -> Result<AccessRules> {
        let Attributes { permissions, owner, .. } = disk.attributes(inode)?;
        let acl = disk.xattr(inode, ACCESS_ACL).unless(Error::ENODATA).unless(Error::EOPNOTSUPP)?;
        Ok(AccessRules { permissions, owner, acl: acl.flatten() })
    }
}

/// A version's attributes as they were while it was current. Its inode's own attributes are not
/// relied on, since whoever still has the file open can change them.
pub(crate) struct Label {
    pub(crate) serial: u64,
    pub(crate) high: u64,
    pub(crate) low: u64,
    /// Its `keep-versions`.
    pub(crate) most: u64,
    pub(crate) removed: bool,
    pub(crate) modified: Time,
    pub(crate) rules: AccessRules,
    /// The permissions of the directories above it that not everyone could search.
    pub(crate) way: Vec<AccessRules>,
    /// The inode's xattrs are its own, and not those of the version after it.
    pub(crate) has_xattrs: bool,
}
coded_struct!(Label { serial, high, low, most, removed, modified, rules, way, has_xattrs });

impl Label {
    pub(crate) fn read(disk: &Disk, inode: &Inode) -> Result<Option<Label>> {
        let bytes = disk.xattr(inode, LABEL_XATTR).unless(Error::ENODATA)?;
        Ok(bytes.and_then(|bytes| decode(&bytes).ok()))
    }

    pub(crate) fn series(&self) -> Series {
        (self.high, self.low)
    }
}
