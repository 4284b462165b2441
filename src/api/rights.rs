// SPDX-License-Identifier: GPL-2.0 OR MIT

//! POSIX's permission checks, for where no VFS makes them: chiefly for the users of a host whose
//! root is squashed. A host with a trusted root could act as anyone, so its own checks are relied
//! on.

use super::layer::{Expected, Layer, Node};
use crate::base::error::{Error, Result, Unless};
use crate::base::posix::{
    AttributeChange, Credentials, Kind, NewFile, Owner, ACCESS_ACL, CAPABILITIES, DEFAULT_ACL,
    NOBODY, SETGID, SETUID,
};
use crate::model::policy::POLICY_XATTR;

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const EXECUTE: u16 = 1;

const STICKY: u16 = 0o1000;

pub struct Rights<'a> {
    layer: &'a dyn Layer,
    /// `None` where everything is allowed.
    user: Option<Credentials>,
}

fn allow(allowed: bool, otherwise: Error) -> Result {
    allowed.then_some(()).ok_or(otherwise)
}

fn is_in(user: &Credentials, group: u32) -> bool {
    user.owner.gid == group || user.groups.contains(&group)
}

/// The bits that writing to a file takes away.
fn privileges(permissions: u16) -> u16 {
    permissions & if permissions & 0o010 != 0 { SETUID | SETGID } else { SETUID }
}

/// Goes by an ACL in the form that `getxattr` gives, for a user who is not the owner.
fn acl_allows(acl: &[u8], user: &Credentials, permissions: u16, group: u32, wanted: u16) -> bool {
    const USER: u16 = 0x02;
    const OWNING_GROUP: u16 = 0x04;
    const GROUP: u16 = 0x08;
    let entries = acl.get(4..).unwrap_or_default().chunks_exact(8).filter_map(|entry| {
        let entry = u64::from_le_bytes(entry.try_into().ok()?);
        Some((entry as u16, (entry >> 16) as u16, (entry >> 32) as u32))
    });
    // The mode's group bits are the ACL's mask.
    let grants = |rights: u16| rights & (permissions >> 3) & wanted == wanted;
    let mut in_a_group = false;
    for (tag, rights, id) in entries {
        match tag {
            USER if id == user.owner.uid => return grants(rights),
            OWNING_GROUP | GROUP if is_in(user, if tag == GROUP { id } else { group }) => {
                in_a_group = true;
                if grants(rights) {
                    return true;
                }
            }
            _ => {}
        }
    }
    !in_a_group && permissions & wanted == wanted
}

/// Whether a file with this mode, owner and ACL grants a user with no capabilities what is wanted.
pub fn permits(
    user: &Credentials,
    (permissions, owner, acl): (u16, Owner, Option<&[u8]>),
    wanted: u16,
) -> bool {
    let shift = match acl.filter(|_| permissions & 0o070 != 0) {
        _ if user.owner.uid == owner.uid => 6,
        Some(acl) => return acl_allows(acl, user, permissions, owner.gid, wanted),
        None if is_in(user, owner.gid) => 3,
        None => 0,
    };
    (permissions >> shift) & wanted == wanted
}

impl<'a> Rights<'a> {
    pub fn trusted(layer: &'a dyn Layer) -> Rights<'a> {
        Rights { layer, user: None }
    }

    pub fn squashed(layer: &'a dyn Layer, mut user: Credentials) -> Rights<'a> {
        let ids =
            [&mut user.owner.uid, &mut user.owner.gid].into_iter().chain(user.groups.iter_mut());
        ids.filter(|id| matches!(**id, 0 | u32::MAX)).for_each(|id| *id = NOBODY);
        Rights::of(layer, user)
    }

    /// The rights of a user with no capabilities.
    pub fn of(layer: &'a dyn Layer, user: Credentials) -> Rights<'a> {
        Rights { layer, user: Some(user) }
    }

    pub fn is_trusted(&self) -> bool {
        self.user.is_none()
    }

    #[inline(never)]
    pub fn has(&self, node: &Node, wanted: u16) -> Result<bool> {
        let Some(user) = &self.user else { return Ok(true) };
        let file = self.layer.attributes(node)?;
        let consulted = user.owner.uid != file.owner.uid && file.permissions & 0o070 != 0;
        let acl = if consulted { self.layer.xattr(node, ACCESS_ACL) } else { Err(Error::ENODATA) };
        let acl = acl.unless(Error::ENODATA).unless(Error::EOPNOTSUPP)?.flatten();
        Ok(permits(user, (file.permissions, file.owner, acl.as_deref()), wanted))
    }

    pub fn require(&self, node: &Node, wanted: u16) -> Result {
        allow(self.has(node, wanted)?, Error::EACCES)
    }

    pub fn owns(&self, node: &Node) -> Result<bool> {
        self.user
            .as_ref()
            .map_or(Ok(true), |user| Ok(self.layer.attributes(node)?.owner.uid == user.owner.uid))
    }

    /// The owner may always open a file: it could change the mode anyway, and must be able to write
    /// a file that it has just made read-only. The right to run a program also allows reading it.
    pub fn open(&self, node: &Node, writable: bool) -> Result {
        if self.owns(node)? || (!writable && self.has(node, EXECUTE)?) {
            return Ok(());
        }
        self.require(node, if writable { WRITE } else { READ })
    }

    /// Called before contents change. The other host's root would have left setuid bits on.
    pub fn drop_privileges(&self, node: &Node) -> Result {
        let permissions =
            if self.is_trusted() { 0 } else { self.layer.attributes(node)?.permissions };
        match privileges(permissions) {
            0 => Ok(()),
            lost => {
                let change = AttributeChange {
                    permissions: Some(permissions & !lost),
                    ..Default::default()
                };
                self.layer.set_attributes(node, &change)
            }
        }
    }

    pub fn create(&self, dir: &Node, new: &mut NewFile<'_>) -> Result {
        let Some(user) = &self.user else { return Ok(()) };
        self.require(dir, WRITE | EXECUTE)?;
        let parent = self.layer.attributes(dir)?;
        if parent.permissions & SETGID != 0 && !is_in(user, parent.owner.gid) {
            new.permissions &= !SETGID;
        }
        new.owner = user.owner;
        allow(!matches!(new.kind, Kind::Block | Kind::Character), Error::EPERM)
    }

    /// Checks the right to remove or replace an entry, if it is there; with `moving`, also to give
    /// it another parent. Where the right depends on the entry's file, `expected` is narrowed to
    /// that file.
    #[inline(never)]
    pub fn take(
        &self,
        (dir, name): (&Node, &[u8]),
        moving: bool,
        expected: &mut Expected,
    ) -> Result {
        if self.is_trusted() {
            return Ok(());
        }
        self.require(dir, WRITE | EXECUTE)?;
        let guarded = self.layer.attributes(dir)?.permissions & STICKY != 0 && !self.owns(dir)?;
        if !guarded && !moving {
            return Ok(());
        }
        let Some(node) = self.layer.lookup(dir, name).unless(Error::ENOENT)? else {
            *expected = Expected::Nothing;
            return Ok(());
        };
        let found = self.layer.describe(&node)?;
        let checked = Expected::Id(found.node.id);
        allow([Expected::Anything, checked].contains(expected), Error::ESTALE)?;
        *expected = checked;
        allow(!guarded || self.owns(&node)?, Error::EPERM)?;
        match moving && found.attributes.kind == Kind::Directory {
            true => self.require(&node, WRITE),
            false => Ok(()),
        }
    }

    /// `is_writer` says whether the host has the file open for writing.
    #[inline(never)]
    pub fn set_attributes(
        &self,
        node: &Node,
        change: &mut AttributeChange,
        is_writer: &dyn Fn() -> bool,
    ) -> Result {
        let Some(user) = &self.user else { return Ok(()) };
        let file = self.layer.attributes(node)?;
        let owns = file.owner.uid == user.owner.uid;
        let writes = owns || self.has(node, WRITE)? || is_writer();
        let touches = change.size.is_some() || change.accessed.or(change.modified).is_some();
        allow(writes || !touches, Error::EACCES)?;
        allow(change.uid.is_none_or(|uid| owns && uid == file.owner.uid), Error::EPERM)?;
        allow(
            change.gid.is_none_or(|gid| owns && (gid == file.owner.gid || is_in(user, gid))),
            Error::EPERM,
        )?;
        if let Some(permissions) = &mut change.permissions {
            let only_drops =
                (*permissions ^ file.permissions) & !(file.permissions & (SETUID | SETGID)) == 0;
            allow(
                owns || (writes && only_drops && *permissions != file.permissions),
                Error::EPERM,
            )?;
            if !is_in(user, change.gid.unwrap_or(file.owner.gid)) {
                *permissions &= !SETGID;
            }
        } else if file.kind == Kind::Regular && (change.size.is_some() || change.gid.is_some()) {
            change.permissions = Some(file.permissions & !privileges(file.permissions))
                .filter(|it| *it != file.permissions);
        }
        Ok(())
    }

    pub fn sees_xattr(&self, name: &[u8]) -> bool {
        self.is_trusted() || !name.starts_with(b"trusted.")
    }

    pub fn read_xattr(&self, node: &Node, name: &[u8]) -> Result {
        allow(self.sees_xattr(name), Error::ENODATA)?;
        if name.starts_with(b"user.") {
            self.require(node, READ)?;
        }
        Ok(())
    }

    pub fn change_xattr(&self, node: &Node, name: &[u8], removing: bool) -> Result {
        match name {
            _ if self.is_trusted() => Ok(()),
            ACCESS_ACL | DEFAULT_ACL | POLICY_XATTR => allow(self.owns(node)?, Error::EPERM),
            CAPABILITIES if removing => {
                allow(self.owns(node)? || self.has(node, WRITE)?, Error::EPERM)
            }
            _ if name.starts_with(b"user.") => {
                let file = self.layer.attributes(node)?;
                let guarded = file.kind == Kind::Directory && file.permissions & STICKY != 0;
                allow(!guarded || self.owns(node)?, Error::EPERM)?;
                self.require(node, WRITE)
            }
            _ => Err(Error::EPERM),
        }
    }
}
