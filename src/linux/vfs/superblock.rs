// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A mounted layer. All mounts of one layer as one type share a superblock, and so their locks,
//! watches and options.

use super::file::transfer;
use super::inode::{self, Inode};
use super::moves::Moves;
use super::privileges::Privileges;
use super::watcher::Listener;
use super::{dentry, export, xattr};
use crate::api::layer::{Layer, Node};
use crate::base::error::{Error, Result};
use crate::base::platform::{share, Arc, Mutex, Rank};
use crate::base::posix::{Kind, NAME_MAX};
use crate::host::{Host, MountOptions, Subject};
use crate::linux::ffi::{allocated, check, format, status, zeroed, Defer, Table};
use crate::linux::sys::{Credentials, Path, MAGIC};
use crate::linux::{c, compat};
use crate::model::policy::Key;
use crate::physical::{self, Replica};
use core::cell::UnsafeCell;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::Relaxed, Ordering::Release};
use kernel::alloc::KBox;

const BLOCK_BITS: u8 = 12;

/// What `s_fs_info` points to.
pub(super) struct Superblock {
    layer: Arc<dyn Layer>,
    host: Arc<Host>,
    options: Mutex<MountOptions>,
    /// A copy of the option, which each `open` reads without the lock.
    blocks_conflicts: AtomicBool,
    /// The local replica at the bottom of the stack, if there is one.
    replica: Option<Arc<Replica>>,
    pub(super) privileges: Privileges,
    pub(super) moves: Moves,
    /// Held while an inode is made to stand for another directory.
    pub(super) merging: Mutex<()>,
    /// How far the errors of ext4's writeback have been passed on.
    errors_seen: AtomicU32,
    /// The stack has a logical layer, so its graft points lead to their volumes.
    pub(super) follows_grafts: bool,
    /// As [`Layer::changes_data`].
    pub(super) changes_data: bool,
    nobody: Credentials,
    /// Set while the layer counts this mount; only `fill` and `kill` touch it.
    watcher: UnsafeCell<Option<Arc<Listener>>>,
}

impl Superblock {
    pub(super) fn new(
        host: Arc<Host>,
        layer: Arc<dyn Layer>,
        options: MountOptions,
        follows_grafts: bool,
    ) -> Result<Superblock> {
        let (replica, nobody) = (layer.replica().cloned(), Credentials::nobody()?);
        Ok(Superblock {
            changes_data: layer.changes_data(),
            layer,
            host,
            options: Mutex::new(options, Rank::Leaf)?,
            blocks_conflicts: AtomicBool::new(options.block_conflicts),
            replica,
            privileges: Privileges::default(),
            moves: Moves::new()?,
            merging: Mutex::new((), Rank::Leaf)?,
            errors_seen: AtomicU32::new(0),
            follows_grafts,
            nobody,
            watcher: UnsafeCell::new(None),
        })
    }

    /// # Safety
    ///
    /// `sb` is one of ours, and during `'a` it is in use or RCU has been held since it was.
    pub(super) unsafe fn of<'a>(sb: *mut c::super_block) -> &'a Superblock {
        // SAFETY: The caller's promise; `kill` frees it only after a grace period.
        unsafe { &*(*sb).s_fs_info.cast() }
    }

    pub(super) fn layer(&self) -> &dyn Layer {
        &*self.layer
    }

    pub(super) fn shared_layer(&self) -> Arc<dyn Layer> {
        self.layer.clone()
    }

    pub(super) fn host(&self) -> &Arc<Host> {
        &self.host
    }

    pub(super) fn is_remote(&self) -> bool {
        self.replica.is_none()
    }

    /// Whether any file may be strict. It never sleeps.
    #[inline]
    pub(super) fn may_be_strict(&self) -> bool {
        self.replica.as_ref().is_none_or(|replica| replica.uses(Key::Consistency))
    }

    /// The layer's generation. Each step of a path walk asks twice, so this asks a local replica
    /// directly.
    #[inline]
    pub(super) fn generation(&self) -> u64 {
        self.replica
            .as_ref()
            .map_or_else(|| self.layer.coherence().generation(), |it| it.generation())
    }

    /// If the caller is a root whom the layer squashes, acts as nobody until the result is dropped.
    /// It never sleeps.
    pub(super) fn squash(&self) -> Option<impl Drop + '_> {
        // SAFETY: It only reads the current task.
        let is_root = || unsafe { c::current_fsuid() }.val == 0;
        let squashed = self.is_remote() && is_root() && self.layer.squashes_root();
        squashed.then(|| self.nobody.assume())
    }

    pub(super) fn options(&self) -> MountOptions {
        *self.options.lock()
    }

    pub(super) fn set_options(&self, options: MountOptions) {
        *self.options.lock() = options;
        self.blocks_conflicts.store(options.block_conflicts, Relaxed);
    }

    pub(super) fn replica(&self) -> Option<&Replica> {
        self.replica.as_deref()
    }

    /// With `conflicts=block`, as in the papers, a file with a conflict cannot be opened or
    /// resized.
    #[inline]
    pub(super) fn check_uncontested(&self, node: &Node) -> Result {
        match (node, self.replica().filter(|_| self.blocks_conflicts.load(Relaxed))) {
            (Node::Stored(inode), Some(replica)) if physical::is_contested(replica, inode)? => {
                Err(Error::EBUSY)
            }
            _ => Ok(()),
        }
    }

    /// Runs `body` on the record of errors in writeback that the store's ext4 keeps.
    fn with_store_errors<T>(&self, body: impl FnOnce(*mut c::errseq_t) -> T) -> Option<T> {
        let Ok(Node::Stored(root)) = self.replica().and(Some(self.layer.root()))? else {
            return None;
        };
        // SAFETY: The root holds its superblock.
        Some(body(unsafe { &raw mut (*root.0.superblock()).s_wb_err }))
    }
}

/// Whether `path` is in a mount of any of the Ficus types.
pub(super) fn is_ficus(path: &Path) -> bool {
    // SAFETY: `path` keeps its superblock alive.
    ptr::eq(unsafe { (*path.superblock()).s_op }, &OPERATIONS.0)
}

/// The file that one of the calling process's descriptors stands for.
pub(in crate::linux) fn subject(descriptor: u32) -> Result<Subject> {
    // SAFETY: A file comes with a reference, and holds its path, which is checked to be ours.
    unsafe {
        let file = allocated(c::fget_raw(descriptor)).map_err(|_| Error::EBADF)?;
        let _put = Defer(|| c::fput(file));
        let path =
            Some(Path::copy_of(compat::file_path(file))).filter(is_ficus).ok_or(Error::EXDEV)?;
        let inode = Inode::from_raw(path.inode());
        if inode.kind() == Kind::Directory {
            check(c::inode_permission(compat::no_idmap(), inode.as_ptr(), c::MAY_EXEC))?;
        }
        let (layer, node) = (Superblock::of(path.superblock()).layer.clone(), inode.node().clone());
        Ok(Subject { layer, node, writable: !c::__mnt_is_readonly(path.mount()) })
    }
}

/// The mounted layer whose root `path` is.
pub(super) fn mounted_at(path: &Path) -> Option<&Superblock> {
    let sb = path.superblock();
    // SAFETY: `path` keeps its superblock alive, and that is checked to be ours.
    unsafe { (is_ficus(path) && (*sb).s_root == path.dentry()).then(|| Superblock::of(sb)) }
}

static OPERATIONS: Table<c::super_operations> = Table(zeroed!(c::super_operations {
    alloc_inode: Some(inode::allocate),
    free_inode: Some(inode::free),
    drop_inode: Some(inode::is_disposable),
    evict_inode: Some(inode::evict),
    sync_fs: Some(sync),
    statfs: Some(statfs),
    show_options: Some(show_options),
}));

/// Sets up a superblock. On failure, `kill` undoes what was done.
///
/// # Safety
///
/// `sb` is new and locked, and has its state.
#[inline(never)]
pub(super) unsafe fn fill(sb: *mut c::super_block) -> Result {
    // SAFETY: The caller's promise.
    let state = unsafe { Superblock::of(sb) };
    // SAFETY: `kill` takes it from the layer before the superblock is shut down.
    let cache = share(unsafe { Listener::new(sb) })?;
    state.layer.coherence().add_mount(cache.clone())?;
    // SAFETY: Nobody else uses these fields yet, and the tables are static.
    unsafe {
        *state.watcher.get() = Some(cache);
        (*sb).s_magic = MAGIC;
        (*sb).s_op = &OPERATIONS.0;
        (*sb).s_export_op = &export::OPERATIONS.0;
        (*sb).s_xattr = xattr::HANDLERS.0.as_ptr();
        (*sb).s_flags |= c::SB_POSIXACL | c::SB_NOSEC;
        // Peers change files unseen by IMA, so it must measure at every use.
        (*sb).s_iflags |= c::SB_I_IMA_UNVERIFIABLE_SIGNATURE;
        state
            .with_store_errors(|errors| state.errors_seen.store(c::errseq_sample(errors), Relaxed));
        (*sb).s_maxbytes = i64::MAX;
        (*sb).s_blocksize = 1 << BLOCK_BITS;
        (*sb).s_blocksize_bits = BLOCK_BITS;
        (*sb).s_time_gran = 1;
        // However many layers there are, the VFS is entered just once more, for ext4.
        (*sb).s_stack_depth = 1;
        c::set_default_d_op(sb, &dentry::OPERATIONS.0);
        check(c::super_setup_bdi(sb))?;
        ((*(*sb).s_bdi).ra_pages, (*(*sb).s_bdi).io_pages) = (transfer::BATCH, transfer::BATCH);
    }
    // SAFETY: The superblock is ready to have inodes.
    let root = unsafe { Inode::of_node(sb, state.layer.root()?) }?;
    if root.kind() != Kind::Directory {
        return Err(Error::ENOTDIR);
    }
    // SAFETY: `d_make_root` takes the reference, even if it fails.
    unsafe {
        let root = allocated(c::d_make_root(root.into_raw()))?;
        AtomicPtr::from_ptr(&raw mut (*sb).s_root).store(root, Release);
        (*sb).s_flags |= c::SB_ACTIVE;
    }
    Ok(())
}

pub(super) unsafe extern "C" fn kill(sb: *mut c::super_block) {
    // SAFETY: The superblock is locked, as it was in `fill`. After `kill_anon_super` there are no
    // inodes and `sget_fc` passes it by; after the grace period, no path walk is left that could be
    // reading the state.
    unsafe {
        let state = (*sb).s_fs_info.cast::<Superblock>();
        if let Some(cache) = (*(*state).watcher.get()).take() {
            (*state).layer.coherence().remove_mount(&*cache);
        }
        (*state).moves.close();
        c::kill_anon_super(sb);
        c::synchronize_rcu_expedited();
        drop(KBox::from_raw(state));
    }
}

unsafe extern "C" fn sync(sb: *mut c::super_block, wait: i32) -> i32 {
    // SAFETY: The VFS holds the superblock.
    let (state, dying) = unsafe { (Superblock::of(sb), c::super_is_dying(sb)) };
    // A server already has every file that was closed, and must not hold up an unmount.
    if wait == 0 || (dying && state.is_remote()) {
        return 0;
    }
    let code = status(|| state.layer.sync(true));
    // `syncfs` goes by this superblock's record, and so tells each descriptor once.
    // SAFETY: Both records are alive, and are made for use without a lock.
    state.with_store_errors(|errors| unsafe {
        let mut seen = state.errors_seen.load(Relaxed);
        match c::errseq_check_and_advance(errors, &mut seen) {
            0 => {}
            error => _ = c::errseq_set(&raw mut (*sb).s_wb_err, error),
        }
        state.errors_seen.store(seen, Relaxed);
    });
    code
}

unsafe extern "C" fn statfs(dentry: *mut c::dentry, stat: *mut c::kstatfs) -> i32 {
    // SAFETY: The VFS holds the dentry, and `stat` is ours to fill in.
    let (layer, stat) = unsafe { (Superblock::of((*dentry).d_sb).layer(), &mut *stat) };
    status(|| {
        let space = layer.space()?;
        stat.f_type = MAGIC as isize;
        stat.f_bsize = space.block_size.try_into().map_err(|_| Error::EOVERFLOW)?;
        stat.f_blocks = space.blocks;
        stat.f_bfree = space.free_blocks;
        stat.f_bavail = space.available_blocks;
        stat.f_files = space.files;
        stat.f_ffree = space.free_files;
        stat.f_namelen = NAME_MAX as isize;
        // nfsd names an export by this. Handles are one replica's, unless they are files' ids.
        let identity = layer.identity()?;
        let id = if layer.replica().is_some() { identity.replica.0 } else { identity.volume.0 };
        stat.f_fsid.val = [id as i32, (id >> 32) as i32];
        Ok(())
    })
}

unsafe extern "C" fn show_options(out: *mut c::seq_file, root: *mut c::dentry) -> i32 {
    // SAFETY: The VFS holds the dentry.
    let state = unsafe { Superblock::of((*root).d_sb) };
    let (Superblock { layer, privileges, .. }, options) = (state, state.options());
    status(|| {
        // One mount's trouble must not make the whole table of mounts unreadable.
        let text = match layer.identity() {
            Ok(identity) => format(format_args!(",volume={}{options}{privileges}", identity.name)),
            Err(_) => format(format_args!("{options}{privileges}")),
        }?;
        // SAFETY: The text is copied. If there is no room, the caller sees that and tries again.
        unsafe { c::seq_write(out, text.as_ptr().cast(), text.len()) };
        Ok(())
    })
}
