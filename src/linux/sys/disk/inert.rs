// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The form in which a store keeps files that confer rights.
//!
//! Users can reach a store by ext4's own mount, attached or not, and that may honour setuid bits,
//! capabilities and devices. So a setuid or setgid program is stored with no execute bit, and a
//! device as root's with no permissions; an xattr has the true mode and user. Capabilities are
//! stored as belonging to a user namespace whose root is an id that no user has. The bits and the
//! xattr that a write removes stay where ext4 finds them.

use crate::base::codec::copy_of;
use crate::base::error::Result;
use crate::base::posix::{Attributes, Kind, SETGID, SETUID};
use crate::linux::sys::Vec;

/// The xattr with the true mode and user.
pub(super) const TRUE_MODE: &[u8] = b"trusted.ficus.mode";

const EXECUTE: u16 = 0o111;

/// What the inert form may change.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Mode {
    pub(super) permissions: u16,
    pub(super) uid: u32,
}

/// A whiteout is no device: anybody can make one, and nobody can open it.
pub(super) fn is_device(kind: Kind, device: u32) -> bool {
    kind == Kind::Block || (kind == Kind::Character && device != 0)
}

impl Mode {
    pub(super) fn of(file: &Attributes) -> Mode {
        Mode { permissions: file.permissions, uid: file.owner.uid }
    }

    /// How `file` is stored if it has this mode; `None` if it confers no rights.
    #[inline]
    pub(super) fn inert(self, file: &Attributes) -> Option<Mode> {
        if is_device(file.kind, file.device) {
            return Some(Mode { permissions: 0, uid: 0 });
        }
        (file.kind == Kind::Regular && self.permissions & (SETUID | SETGID) != 0)
            .then_some(Mode { permissions: self.permissions & !EXECUTE, ..self })
    }

    pub(super) fn encode(self) -> [u8; 6] {
        let ([a, b], [c, d, e, f]) = (self.permissions.to_le_bytes(), self.uid.to_le_bytes());
        [a, b, c, d, e, f]
    }
}

/// Puts what [`TRUE_MODE`] holds into the attributes of an inert file.
pub(super) fn restore(file: &mut Attributes, saved: &[u8]) {
    let &[a, b, c, d, e, f] = saved else { return };
    let permissions = u16::from_le_bytes([a, b]) & 0o7777;
    match file.kind {
        Kind::Regular => file.permissions |= permissions & EXECUTE,
        _ => (file.permissions, file.owner.uid) = (permissions, u32::from_le_bytes([c, d, e, f])),
    }
}

/// Where an ACL, in the form that `getxattr` gives, has the bits of owner, group and others.
fn mode_entries(acl: &[u8]) -> impl Iterator<Item = (usize, u32)> {
    const OWNER: u8 = 0x01;
    const OWNING_GROUP: u8 = 0x04;
    const MASK: u8 = 0x10;
    const OTHERS: u8 = 0x20;
    let find = |tag| (4..acl.len()).step_by(8).find(|&at| acl.get(at) == Some(&tag));
    [(find(OWNER), 6), (find(MASK).or(find(OWNING_GROUP)), 3), (find(OTHERS), 0)]
        .into_iter()
        .filter_map(|(at, shift)| Some((at? + 2, shift)))
}

/// The nine permission bits that an ACL stands for.
pub(super) fn acl_permissions(acl: &[u8]) -> u16 {
    mode_entries(acl)
        .map(|(at, shift)| acl.get(at).map_or(0, |&it| u16::from(it & 7)) << shift)
        .sum()
}

/// The ACL as a `chmod` to `permissions` would leave it.
pub(super) fn acl_with(acl: &[u8], permissions: u16) -> Result<Vec<u8>> {
    let mut changed = copy_of(acl)?;
    for (at, shift) in mode_entries(acl) {
        changed.get_mut(at).into_iter().for_each(|bits| *bits = (permissions >> shift) as u8 & 7);
    }
    Ok(changed)
}

/// Capabilities count for the machine's root in two spellings: revision 2, and revision 3 with the
/// root 0. Each is stored as revision 3 with a root of its own, from the ids that no host gives
/// out.
const SPELLINGS: [(u8, &[u8], [u8; 4]); 2] =
    [(2, &[], (u32::MAX - 1).to_le_bytes()), (3, &[0; 4], (u32::MAX - 2).to_le_bytes())];

/// Turns a `security.capability` into its inert form, or with `back` out of it.
pub(super) fn convert_capabilities(value: &[u8], back: bool) -> Result<Vec<u8>> {
    const REVISION: usize = 3;
    const ROOT: usize = 20;
    let mut converted = copy_of(value)?;
    for (revision, root, stored_root) in &SPELLINGS {
        let (live, inert) = ((*revision, *root), (3, &stored_root[..]));
        let (from, to) = if back { (inert, live) } else { (live, inert) };
        if value.get(REVISION) == Some(&from.0) && value.get(ROOT..) == Some(from.1) {
            converted.truncate(ROOT);
            converted.extend_from_slice(to.1)?;
            converted.get_mut(REVISION).into_iter().for_each(|revision| *revision = to.0);
        }
    }
    Ok(converted)
}
