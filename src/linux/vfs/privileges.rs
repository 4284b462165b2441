// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whether setuid bits, capabilities and devices take effect on a mount. Other hosts can set them,
//! so they take effect only where a mount asked for that.
//!
//! That is a flag of each mount, which a file system can neither see nor set while it is being
//! mounted. `mount.ficus` sets the flags and says so. Any other mount has them set when a path
//! first leads into it, which goes by its superblock; so such a mount cannot share one with a mount
//! that asks.
//!
//! Even then, those of a file on another host take effect only if that host may write.

use super::inode::Inode;
use crate::api::layer::Node;
use crate::base::error::{Error, Result};
use crate::base::posix::{Kind, CAPABILITIES};
use crate::base::text::{refusal, Refusal};
use crate::linux::c;
use core::fmt::{self, Display, Formatter};
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

/// The mount flags that a mount can ask to have cleared. Each set below holds those that are
/// cleared.
const BARS: i32 = c::MNT_NOSUID | c::MNT_NODEV;

/// What one mount asks for.
#[derive(Clone, Copy, Default)]
pub(super) struct Request {
    volume: i32,
    grafts: i32,
    /// The caller has set the mount's own flags.
    pub(super) flags_set: bool,
}

impl Request {
    /// Returns whether the option is one of these.
    pub(super) fn take_option(&mut self, key: &[u8]) -> bool {
        match key {
            b"peer_suid" => self.volume |= c::MNT_NOSUID,
            b"peer_dev" => self.volume |= c::MNT_NODEV,
            b"remote_suid" => self.grafts |= c::MNT_NOSUID,
            b"remote_dev" => self.grafts |= c::MNT_NODEV,
            b"flags_set" => self.flags_set = true,
            _ => return false,
        }
        true
    }

    pub(super) fn inherit(&mut self, other: Request) {
        self.grafts |= other.grafts;
    }
}

/// What the mounts of a superblock have asked for. It changes under `s_umount`.
#[derive(Default)]
pub(super) struct Privileges {
    /// For its own mounts; for the grafts in them; and for where it is a graft itself.
    direct: AtomicI32,
    grafts: AtomicI32,
    as_graft: AtomicI32,
    /// What some graft of it has not been given. Its grafts cannot be told apart, so none has that.
    withheld: AtomicI32,
    /// The flags that some mount relies on being set for it.
    relied_on: AtomicI32,
}

impl Privileges {
    pub(super) fn admit(&self, request: Request, is_new_mount: bool) -> Result<(), Refusal> {
        let asked = request.volume | request.grafts;
        let relies_on = if is_new_mount && !request.flags_set { BARS & !asked } else { 0 };
        if (self.direct.load(Relaxed) | asked) & (self.relied_on.load(Relaxed) | relies_on) != 0 {
            return Err(refusal!(
                EBUSY,
                "mounts of one volume can differ in suid or dev only if mount.ficus makes them all; install that, or unmount the others"
            ));
        }
        self.direct.fetch_or(asked, Relaxed);
        self.grafts.fetch_or(request.grafts, Relaxed);
        self.relied_on.fetch_or(relies_on, Relaxed);
        Ok(())
    }

    /// A graft also takes the flags of the mount that it is in.
    pub(super) fn admit_graft(&self, request: Request) {
        let withheld = self.withheld.fetch_or(!request.grafts, Relaxed) | !request.grafts;
        self.as_graft.store(request.grafts & !withheld, Relaxed);
    }

    /// What a graft or a layer on top of a mount with these flags inherits.
    pub(super) fn passed_on(&self, mount_flags: i32) -> Request {
        let source = if is_graft(mount_flags) { &self.as_graft } else { &self.grafts };
        Request { grafts: source.load(Relaxed) & !mount_flags, ..Request::default() }
    }

    /// The flags that a mount with these must have. It never sleeps.
    pub(super) fn required(&self, mount_flags: i32) -> i32 {
        BARS & !if is_graft(mount_flags) { &self.as_graft } else { &self.direct }.load(Relaxed)
    }

    /// Whether no mount has asked to have this flag lifted.
    pub(super) fn bars(&self, flag: i32) -> bool {
        (self.direct.load(Relaxed) | self.as_graft.load(Relaxed)) & flag == 0
    }
}

/// Fails if `permission` is being asked for the sake of privileges that the file must not give.
/// Opening a device then fails, and a program runs without them.
#[inline]
pub(super) fn check_permission(inode: &Inode, mask: i32) -> Result {
    let confers = mask & c::MAY_NOT_BLOCK == 0
        && match inode.kind() {
            Kind::Block | Kind::Character => mask & c::MAY_OPEN != 0,
            // `exec` asks once more, under the lock, just before it takes on the owner or group.
            Kind::Regular => {
                // SAFETY: The inode is held, and the rest only looks at the current task.
                unsafe { c::in_execve() && c::inode_is_locked_by_current(inode.as_ptr()) }
            }
            _ => false,
        };
    (!confers || is_trusted(inode)).then_some(()).ok_or(Error::EACCES)
}

/// Hides from `exec` an xattr, just read, that holds capabilities which the file must not give.
pub(super) fn check_xattr(inode: &Inode, name: &[u8]) -> Result {
    // SAFETY: It only looks at the current task.
    let confers = name == CAPABILITIES && unsafe { c::in_execve() };
    (!confers || is_trusted(inode)).then_some(()).ok_or(Error::ENODATA)
}

/// Whether the inode's cached attributes match those from a host that may write. They may have come
/// from one that may not.
#[inline(never)]
fn is_trusted(inode: &Inode) -> bool {
    let (node, raw, is_program) = (inode.node(), inode.as_ptr(), inode.kind() == Kind::Regular);
    // A bind mount loses its flags when it is made read-only, and overlayfs goes by its own.
    if inode.superblock().privileges.bars(if is_program { c::MNT_NOSUID } else { c::MNT_NODEV }) {
        return false;
    }
    matches!(*node, Node::Stored(_))
        || inode.layer().trusted_attributes(&node).is_ok_and(|found| {
            // A failover just now leaves the last server's ACL in the cache.
            if !is_program && inode.ensure_current().is_err() {
                return false;
            }
            // SAFETY: The inode is held.
            let (uid, gid, device) = unsafe { ((*raw).i_uid.val, (*raw).i_gid.val, (*raw).i_rdev) };
            (found.kind, found.permissions) == (inode.kind(), inode.mode() & c::S_IALLUGO)
                && (found.owner.uid, found.owner.gid) == (uid, gid)
                && (found.kind == Kind::Regular || found.device == device)
        })
}

fn is_graft(mount_flags: i32) -> bool {
    mount_flags & c::MNT_SHRINKABLE != 0
}

/// As options in the table of mounts. The others show in each mount's own flags.
impl Display for Privileges {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        [(c::MNT_NOSUID, ",remote_suid"), (c::MNT_NODEV, ",remote_dev")]
            .into_iter()
            .filter(|(flag, _)| self.grafts.load(Relaxed) & flag != 0)
            .try_for_each(|(_, option)| f.write_str(option))
    }
}
