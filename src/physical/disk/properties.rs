// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads an inode's replicated attributes, and brings them to given values.

use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Disk, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{AttributeChange, Kind, XattrMode};
use crate::model::policy::{Policy, POLICY_XATTR};
use crate::model::record::{replicates, Properties, Xattr};

pub(crate) fn read(disk: &Disk, inode: &Inode) -> Result<Properties> {
    let attributes = disk.attributes(inode)?;
    let mut xattrs = Vec::new();
    for name in disk.xattr_names(inode)?.split(|&byte| byte == 0).filter(|name| replicates(name)) {
        if let Some(value) = disk.xattr(inode, name).unless(Error::ENODATA)? {
            Xattr::add(&mut xattrs, name, value)?;
        }
    }
    Ok(Properties {
        permissions: attributes.permissions,
        owner: attributes.owner,
        modified: attributes.modified,
        device: attributes.device,
        target: if inode.kind() == Kind::Symlink { disk.read_link(inode)? } else { Vec::new() },
        xattrs,
    })
}

/// Changes what differs between `now`, which the inode has, and `wanted`.
pub(crate) fn write(disk: &Disk, inode: &Inode, now: &Properties, wanted: &Properties) -> Result {
    let has_mode = inode.kind() != Kind::Symlink;
    let change = AttributeChange {
        permissions: (has_mode && now.permissions != wanted.permissions)
            .then_some(wanted.permissions),
        uid: (now.owner.uid != wanted.owner.uid).then_some(wanted.owner.uid),
        gid: (now.owner.gid != wanted.owner.gid).then_some(wanted.owner.gid),
        modified: (now.modified != wanted.modified).then_some(wanted.modified),
        ..AttributeChange::default()
    };
    if change.permissions.is_some()
        || change.uid.or(change.gid).is_some()
        || change.modified.is_some()
    {
        disk.set_attributes(inode, &change)?;
    }
    // Removals come first, to make room.
    for xattr in now.xattrs.iter().filter(|xattr| wanted.xattr(&xattr.name).is_none()) {
        disk.remove_xattr(inode, &xattr.name).unless(Error::ENODATA)?;
    }
    for xattr in wanted.xattrs.iter().filter(|xattr| now.xattr(&xattr.name) != Some(&xattr.value)) {
        disk.set_xattr(inode, &xattr.name, &xattr.value, XattrMode::Any)?;
    }
    Ok(())
}

pub(crate) fn set(disk: &Disk, inode: &Inode, wanted: &Properties) -> Result {
    write(disk, inode, &read(disk, inode)?, wanted)
}

/// Whether the attributes differ. A directory's time does not count, since every entry changes it.
pub(crate) fn differ_visibly(kind: Kind, a: &Properties, b: &Properties) -> bool {
    (a.permissions, a.owner, &a.xattrs) != (b.permissions, b.owner, &b.xattrs)
        || (kind != Kind::Directory && a.modified != b.modified)
}

/// Undoes whatever a new directory inherited from its parent.
pub(super) fn make_plain(disk: &Disk, inode: &Inode, permissions: u16) -> Result {
    let now = read(disk, inode)?;
    write(
        disk,
        inode,
        &now,
        &Properties { permissions, modified: now.modified, ..Properties::default() },
    )
}

/// The policy that is set on the file itself.
#[inline(never)]
pub(crate) fn own_policy(disk: &Disk, inode: &Inode) -> Result<Policy> {
    if !matches!(inode.kind(), Kind::Regular | Kind::Directory) {
        return Ok(Policy::default());
    }
    let text = disk.xattr(inode, POLICY_XATTR);
    let text = text.unless(Error::ENODATA).unless(Error::EOPNOTSUPP)?.flatten();
    Ok(text.map(|text| Policy::read(&text)).unwrap_or_default())
}
