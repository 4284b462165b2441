// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Graft points as automount points, and the flags that every mount is given.

use super::dentry::Dentry;
use super::inode::Inode;
use super::mount::submount;
use super::superblock::{is_ficus, Superblock};
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, now_ms, share, Arc, Box, Mutex, Rank, Vec};
use crate::base::posix::TARGET_MAX;
use crate::host::Mounted;
use crate::linux::ffi::{self, check_pointer, pointer, spin_lock};
use crate::linux::sys::Path;
use crate::linux::{c, compat};
use crate::model::ids::VolumeId;
use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicI32, AtomicU64, Ordering::Relaxed};
use kernel::types::Opaque;

pub(super) struct GraftPoint {
    volume: VolumeId,
    last_entered: AtomicU64,
}

impl GraftPoint {
    pub(super) fn new(volume: VolumeId) -> Result<Arc<GraftPoint>> {
        share(GraftPoint { volume, last_entered: AtomicU64::new(0) })
    }
}

/// One graft's mount, with its copies in other mount namespaces. It holds no reference to them,
/// which would keep them busy: the VFS keeps them on this list for as long as they are mounted.
struct Expiry {
    list: ManuallyDrop<Box<Opaque<c::list_head>>>,
    /// While the VFS is expiring them, they may be off the list for a moment.
    turn: Mutex<()>,
    point: Arc<GraftPoint>,
}

// SAFETY: The list is changed only by the VFS, under its own lock.
unsafe impl Send for Expiry {}
// SAFETY: As above.
unsafe impl Sync for Expiry {}

impl Expiry {
    #[inline(never)]
    fn new(point: Arc<GraftPoint>) -> Result<Arc<Expiry>> {
        let (turn, list) = (Mutex::new((), Rank::Graft)?, boxed(Opaque::uninit())?);
        // SAFETY: The memory is ours, and is at its final address.
        unsafe { c::init_list_head(list.get()) };
        share(Expiry { list: ManuallyDrop::new(list), turn, point })
    }
}

impl Mounted for Expiry {
    fn is_there(&self) -> bool {
        let _turn = self.turn.lock();
        // SAFETY: The list is initialised. Once both its links are its own, nothing writes to it.
        !unsafe { c::list_empty_careful(self.list.get()) }
    }

    fn expire(&self) {
        let _turn = self.turn.lock();
        // SAFETY: The list is initialised.
        unsafe { c::mark_mounts_for_expiry(self.list.get()) };
    }

    fn last_entered(&self) -> u64 {
        self.point.last_entered.load(Relaxed)
    }
}

impl Drop for Expiry {
    fn drop(&mut self) {
        // No mount should be left, since each holds its host and that holds this. If one is, the
        // list is leaked, since the mount points to it.
        if !self.is_there() {
            // SAFETY: No mount points to it, and it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.list) };
        }
    }
}

/// Has [`transit`] called whenever a walk comes to the dentry.
///
/// # Safety
///
/// `dentry` is one of ours, and is held.
pub(super) unsafe fn watch_transit(dentry: *mut c::dentry) {
    // SAFETY: The caller's promise; the flags change under `d_lock`.
    unsafe {
        let _lock = spin_lock(compat::dentry_lock(dentry));
        (*dentry).d_flags |= c::DCACHE_MANAGE_TRANSIT;
    }
}

/// # Safety
///
/// The mount is held, if only by RCU, during `'a`.
unsafe fn flags_of<'a>(mount: *mut c::vfsmount) -> &'a AtomicI32 {
    // SAFETY: The caller's promise.
    unsafe { AtomicI32::from_ptr(&raw mut (*mount).mnt_flags) }
}

/// The VFS lets no file system choose a mount's flags, and gives a graft those of the mount that it
/// is in. But every way into a mount, or into a copy of it, leads through its root, so they are set
/// there.
pub(super) unsafe extern "C" fn transit(path: *const c::path, _: bool) -> i32 {
    // SAFETY: The VFS holds the path, perhaps only by RCU, and nothing here needs more.
    unsafe {
        let (mount, dentry) = ((*path).mnt, Dentry::new((*path).dentry));
        if let Some(point) = dentry.inode().and_then(Inode::graft_point) {
            point.last_entered.store(now_ms(), Relaxed);
            return 0;
        }
        let (state, flags) = (Superblock::of((*mount).mnt_sb), flags_of(mount));
        let present = flags.load(Relaxed);
        let wanted = state.privileges.required(present);
        if present & wanted != wanted {
            flags.fetch_or(wanted, Relaxed);
        }
    }
    0
}

/// Called for a lookup with no intent flags. If its directory is locked, the lookup may be for a
/// rename or a removal, which the VFS refuses for a mount point. So an idle graft is unmounted; the
/// next walk mounts it again.
pub(super) fn make_way(dir: &Inode, dentry: Dentry) {
    // SAFETY: Both are held.
    if unsafe { c::d_mountpoint(dentry.as_ptr()) && c::inode_is_locked(dir.as_ptr()) } {
        if let Some(point) = dentry.inode().and_then(Inode::graft_point) {
            // If it stays, the caller is told that it is busy.
            let _ = dir.superblock().host().grafter.prune(Some(point.volume));
        }
    }
}

/// The volume that `path` is in, and those that it has been grafted into.
#[inline(never)]
fn volumes_above(mut path: Path) -> Result<Vec<VolumeId>> {
    let mut volumes = Vec::new();
    while is_ficus(&path) {
        // SAFETY: `path` keeps its mount and superblock alive, and that is one of ours.
        let (state, flags) =
            unsafe { (Superblock::of(path.superblock()), flags_of(path.mount()).load(Relaxed)) };
        volumes.push(state.layer().identity()?.volume)?;
        if flags & c::MNT_SHRINKABLE == 0 || !path.leave_mount() {
            break;
        }
    }
    Ok(volumes)
}

fn mark_the_way(mut path: Path) {
    loop {
        // SAFETY: `path` holds the inode, and stays in one of our file systems.
        unsafe { Inode::from_raw(path.inode()) }.leads_to_graft.store(true, Relaxed);
        if !path.go_up() {
            return;
        }
    }
}

/// The path as the calling process sees it, or `?` if it is too long.
#[inline(never)]
fn spell(path: &Path) -> Result<Vec<u8>> {
    let mut buffer = Vec::new();
    buffer.resize(TARGET_MAX + 1, 0)?;
    // SAFETY: The path is alive, and the result is a string within the buffer.
    unsafe {
        let text =
            check_pointer(c::d_path(path.as_ptr(), buffer.as_mut_ptr(), buffer.len() as i32));
        copy_of(text.map_or(b"?", |text| ffi::bytes(text)))
    }
}

/// Concurrent walks share the search for the volume, and the VFS keeps one of their mounts.
pub(super) unsafe extern "C" fn automount(raw: *mut c::path) -> *mut c::vfsmount {
    // SAFETY: The VFS holds the path, whose dentry is ours.
    let dentry = unsafe { Dentry::new((*raw).dentry) };
    pointer(|| {
        let inode = dentry.inode().ok_or(Error::ENOENT)?;
        // SAFETY: The path is held, and its dentry is positive.
        let path = unsafe { Path::copy_of(raw) };
        let (state, point) = (inode.superblock(), inode.graft_point().ok_or(Error::EISDIR)?);
        let (above, options) = (volumes_above(path.clone())?, state.options().inherited());
        let stack = state.host().grafter.graft(inode.layer(), &inode.node(), &above, options)?;
        let (expiry, spelt) = (Expiry::new(point.clone())?, spell(&path)?);
        mark_the_way(path.clone());
        // SAFETY: The dentry is held. The new mount is ours until it is returned, and dropping it
        // takes it off the list.
        unsafe {
            let privileges = state.privileges.passed_on(flags_of(path.mount()).load(Relaxed));
            let mount = submount(path.dentry(), stack.layer.clone(), options, privileges)?;
            watch_transit(path.dentry());
            c::mnt_set_expiry(mount, expiry.list.get());
            let recorded = state.host().grafter.grafted(
                stack,
                spelt,
                above,
                options.prune_ms(),
                expiry.clone(),
            );
            recorded.inspect_err(|_| c::mntput(mount)).map(|()| mount)
        }
    })
}
