// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A store: a directory tree on ext4, reached through a mount of its own.

mod attributes;
mod change_time;
mod claim;
mod create;
mod ext4;
mod file;
mod inert;
mod listing;
mod mount;
mod watch;
mod xattr;

pub(super) use claim::init;
pub use file::{DiskFile, Origin};

use super::credentials::{Credentials, INVALID_ID};
use super::{Inode, Path, Vec};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Arc, Beneath, DiskFileOps, DiskOps, Event, Handle, InodeOps, Once};
use crate::base::posix::{
    self, AttributeChange, Attributes, EntrySink, NewFile, Owner, RenameMode, Space, Time,
    XattrMode, ACCESS_ACL, CAPABILITIES, SETGID, SETUID,
};
use crate::linux::c;
use crate::linux::compat::{self, Creation};
use crate::linux::ffi::{self, check, check_pointer, zeroed, Defer};
use attributes::may_confer_rights;
use change_time::HeldTimes;
use claim::Claim;
use core::ffi::c_void;
use ext4::Ext4;
use inert::Mode;
use mount::PrivateMount;
use watch::Watch;

/// ext4 gives its reserve to user 0 whatever its capabilities, so most work is done as another.
const NOBODY: Owner = Owner { uid: posix::NOBODY, gid: posix::NOBODY };

/// A claimed directory tree.
pub struct Disk {
    watch: Once<Watch>,
    ext4: Ext4,
    /// Syncing a directory makes ext4 commit its journal.
    open_root: DiskFile,
    claim: Claim,
    mount: PrivateMount,
    as_nobody: Credentials,
    /// Makes root's files and does root's renames; also removes, which is how a full disk is
    /// emptied.
    as_root: Credentials,
    held_times: HeldTimes,
}

impl Disk {
    /// # Safety
    ///
    /// `dentry` is positive and on this disk, and its reference is given away.
    unsafe fn adopt(&self, dentry: *mut c::dentry) -> Inode {
        // SAFETY: The caller's promise.
        Inode(unsafe { Path::adopt(self.mount.0, dentry) })
    }

    /// Runs `body` with `credentials` and with write access, if all of `inodes` are this disk's.
    fn change<T>(
        &self,
        inodes: &[&Inode],
        credentials: &Credentials,
        body: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        inodes.iter().try_for_each(|inode| self.require_own(inode))?;
        let _access = self.mount.write_access()?;
        let _rights = credentials.assume();
        body()
    }

    fn require_own(&self, inode: &Inode) -> Result {
        if inode.0.mount() != self.mount.0 {
            return Err(Error::EXDEV);
        }
        Ok(())
    }

    /// A commit to an external journal does not flush the device that has the data.
    fn flush_beside_journal(&self) -> Result {
        if !self.ext4.external_journal {
            return Ok(());
        }
        // SAFETY: The claim keeps the superblock alive, and that holds the device.
        check(unsafe { c::blkdev_issue_flush((*self.claim.root().superblock()).s_bdev) })
    }
}

/// Accepts a directory only under `root`. Any other file is found without its place.
unsafe extern "C" fn within(root: *mut c_void, dentry: *mut c::dentry) -> i32 {
    // SAFETY: `find` passes the root's dentry, and exportfs holds the other.
    unsafe { !c::d_is_dir(dentry) || c::is_subdir(dentry, root.cast()) }.into()
}

impl DiskOps for Disk {
    fn claim(path: &[u8]) -> Result<Self> {
        let path = Path::resolve(path)?;
        // SAFETY: `path` keeps its mount and superblock alive.
        let usable = unsafe {
            ffi::bytes((*(*path.superblock()).s_type).name) == b"ext4"
                && !c::is_idmapped_mnt(path.mount())
        };
        if !usable {
            return Err(Error::EMEDIUMTYPE);
        }
        let mount = PrivateMount::new(&path)?;
        drop(mount.write_access()?);
        // SAFETY: The dentry is the root of the new mount.
        let claim = Claim::new(unsafe { Path::adopt(mount.0, c::dget(path.dentry())) })?;
        let (as_nobody, as_root) = (Credentials::new(NOBODY)?, Credentials::new(Owner::default())?);
        let open_root = DiskFile::open(claim.root(), c::O_RDONLY | c::O_DIRECTORY, None, &as_root)?;
        let (watch, ext4) = (Once::new(), Ext4::examine(&path)?);
        Ok(Disk {
            watch,
            ext4,
            open_root,
            claim,
            mount,
            as_nobody,
            as_root,
            held_times: HeldTimes::new()?,
        })
    }

    fn weakness(&self) -> Option<&'static str> {
        self.ext4.weakness
    }

    fn watch(&self, except: &Inode, wake: Arc<Event>) -> Result {
        self.watch.populate(Watch::new(self.claim.root().clone(), except.0.clone(), wake)?);
        Ok(())
    }

    fn take_changes_beneath(&self) -> Beneath {
        self.watch.as_ref().map(Watch::take).unwrap_or_default()
    }

    fn layout(&self) -> u32 {
        self.ext4.layout
    }

    fn is_at(&self, path: &[u8]) -> bool {
        let Ok(mut path) = Path::resolve(path) else { return false };
        // A volume may be mounted over its own store.
        while path.is_in_ficus() && path.uncover() {}
        path.dentry() == self.claim.root().dentry()
    }

    fn root(&self) -> Inode {
        Inode(self.claim.root().clone())
    }

    fn lookup(&self, dir: &Inode, name: &[u8]) -> Result<Inode> {
        self.require_own(dir)?;
        let (parent, mut name) = (dir.directory()?, compat::qstr(name)?);
        // SAFETY: `parent` is a live directory; the result is counted and positive.
        Ok(unsafe {
            self.adopt(check_pointer(c::lookup_noperm_positive_unlocked(&mut name, parent))?)
        })
    }

    fn find_even_if_removed(&self, handle: Handle) -> Result<Inode> {
        let mut words = [handle.number, handle.generation];
        let (fid, root) = (words.as_mut_ptr().cast(), self.claim.root().dentry().cast());
        let _rights = self.as_nobody.assume();
        // SAFETY: A handle of this type is these two words, and ext4 reads no more.
        let found = check_pointer(unsafe {
            c::exportfs_decode_fh_raw(
                self.mount.0,
                fid,
                2,
                c::FILEID_INO32_GEN,
                0,
                Some(within),
                root,
            )
        });
        let inode = match found {
            // SAFETY: The result is counted and positive.
            Ok(dentry) if !dentry.is_null() => unsafe { self.adopt(dentry) },
            Ok(_) | Err(Error::ENOENT | Error::EACCES) => return Err(Error::ESTALE),
            Err(error) => return Err(error),
        };
        // ext4 takes generation 0 to match any.
        if inode.handle() != handle {
            return Err(Error::ESTALE);
        }
        Ok(inode)
    }

    fn place(&self, inode: &Inode) -> Result<Option<(Inode, Vec<u8>)>> {
        self.require_own(inode)?;
        let (dentry, root) = (inode.0.dentry(), self.claim.root().dentry());
        let mut snapshot = zeroed!(c::name_snapshot {});
        let (snapshot, mut name) = (&raw mut snapshot, Vec::new());
        // SAFETY: Both dentries are alive. A parent is positive, and the snapshot stays where it
        // is until released.
        unsafe {
            if dentry == root || c::d_unlinked(dentry) || !c::is_subdir(dentry, root) {
                return Ok(None);
            }
            let parent = self.adopt(c::dget_parent(dentry));
            c::take_dentry_name_snapshot(snapshot, dentry);
            let _release = Defer(|| c::release_dentry_name_snapshot(snapshot));
            name.extend_from_slice(compat::qstr_bytes(&raw const (*snapshot).name))?;
            Ok(Some((parent, name)))
        }
    }

    fn read_dir(&self, dir: &Inode, position: u64, sink: EntrySink<'_>) -> Result<u64> {
        listing::read_dir(dir, position, sink, &self.as_nobody)
    }

    fn create(&self, dir: &Inode, name: &[u8], new: &NewFile<'_>) -> Result<Inode> {
        create::named(self, dir, name, new)
    }

    fn create_unnamed(&self, dir: &Inode, new: &NewFile<'_>) -> Result<Inode> {
        create::unnamed(self, dir, new)
    }

    fn link(&self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result<Inode> {
        self.require_own(inode)?;
        create::make(self, dir, name, Creation::Link { to: inode.0.dentry() }, &self.as_nobody)
    }

    fn remove(&self, dir: &Inode, name: &[u8]) -> Result {
        let parent = dir.directory()?;
        // SAFETY: `parent` is a live directory, and there is write access.
        self.change(&[dir], &self.as_root, || unsafe { compat::remove(parent, name) })
    }

    fn rename(&self, from: (&Inode, &[u8]), to: (&Inode, &[u8]), mode: RenameMode) -> Result {
        let flags = match mode {
            RenameMode::Replace => 0,
            RenameMode::NoReplace => c::RENAME_NOREPLACE,
            RenameMode::Exchange => c::RENAME_EXCHANGE,
        };
        let (old, new) = ((from.0.directory()?, from.1), (to.0.directory()?, to.1));
        // A directory can grow by renames, which must not give a user root's reserve. A kernel
        // thread acts for other hosts' users.
        // SAFETY: They only read the current task.
        let is_root = unsafe { c::current_fsuid().val == 0 && !c::is_kernel_thread() };
        let rights = if is_root { &self.as_root } else { &self.as_nobody };
        // SAFETY: Both are live directories of this disk, and there is write access.
        self.change(&[from.0, to.0], rights, || unsafe { compat::rename(old, new, flags) })
    }

    fn attributes(&self, inode: &Inode) -> Result<Attributes> {
        let mut file = self.stored_attributes(inode)?;
        if Mode::of(&file).inert(&file) == Some(Mode::of(&file)) {
            self.restore_true_mode(inode, &mut file)?;
        }
        Ok(file)
    }

    fn set_attributes(&self, inode: &Inode, change: &AttributeChange) -> Result {
        if change.uid == Some(INVALID_ID) || change.gid == Some(INVALID_ID) {
            return Err(Error::EINVAL);
        }
        let gains = change.permissions.is_some_and(|it| it & (SETUID | SETGID) != 0);
        let bears_on_rights = change.permissions.is_some() || change.uid.is_some();
        match bears_on_rights && (gains || may_confer_rights(inode)) {
            true => self.set_attributes_inertly(inode, change),
            false => self.store_attributes(inode, change),
        }
    }

    #[inline(never)]
    fn make_inert(&self, inode: &Inode) -> Result {
        let file = self.stored_attributes(inode)?;
        if Mode::of(&file).inert(&file).is_some_and(|inert| inert != Mode::of(&file)) {
            self.set_attributes_inertly(inode, &AttributeChange::default())?;
        }
        let _rights = self.as_nobody.assume();
        let Some(stored) = xattr::get(inode, CAPABILITIES).unless(Error::ENODATA)? else {
            return Ok(());
        };
        match inert::convert_capabilities(&stored, false)? {
            same if same == stored => Ok(()),
            inert => self.store_xattr(inode, CAPABILITIES, &inert, XattrMode::Any),
        }
    }

    fn read_link(&self, inode: &Inode) -> Result<Vec<u8>> {
        let (mut target, mut done) = (Vec::new(), zeroed!(c::delayed_call {}));
        let _rights = self.as_nobody.assume();
        // SAFETY: The dentry is alive. The string lasts until `done` is called.
        unsafe {
            let link = check_pointer(c::vfs_get_link(inode.0.dentry(), &mut done).cast_mut())?;
            let copied = target.extend_from_slice(ffi::bytes(link));
            if let Some(release) = done.fn_ {
                release(done.arg);
            }
            copied.map(|()| target)
        }
    }

    fn xattr(&self, inode: &Inode, name: &[u8]) -> Result<Vec<u8>> {
        let _rights = self.as_nobody.assume();
        let value = xattr::get(inode, name)?;
        match name {
            CAPABILITIES => inert::convert_capabilities(&value, true),
            ACCESS_ACL => self.with_true_mode(inode, &value),
            _ => Ok(value),
        }
    }

    fn xattr_names(&self, inode: &Inode) -> Result<Vec<u8>> {
        let _rights = self.as_nobody.assume();
        xattr::names(inode)
    }

    fn set_xattr(&self, inode: &Inode, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        let converted = self.make_xattr_inert(inode, name, value)?;
        self.store_xattr(inode, name, converted.as_deref().unwrap_or(value), mode)
    }

    fn set_xattr_quietly(&self, inode: &Inode, name: &[u8], value: &[u8]) -> Result {
        // SAFETY: `across` locks the inode.
        let set = || unsafe { xattr::set_locked(inode, name, value) };
        self.change(&[inode], &self.as_nobody, || self.held_times.of(inode).across(inode, set))
    }

    fn remove_xattr(&self, inode: &Inode, name: &[u8]) -> Result {
        self.change(&[inode], &self.as_nobody, || xattr::remove(inode, name))
    }

    fn open(&self, inode: &Inode, writable: bool, origin: Option<&Origin>) -> Result<DiskFile> {
        inode.require_regular()?;
        let flags = if writable { c::O_RDWR } else { c::O_RDONLY };
        // It may have been made setuid beneath the mount, and what is written may be a peer's.
        if writable && may_confer_rights(inode) {
            self.make_inert(inode)?;
        }
        DiskFile::open(&inode.0, flags, origin, &self.as_nobody)
    }

    fn open_quietly(&self, inode: &Inode) -> Result<DiskFile> {
        let file = self.open(inode, true, None)?;
        // SAFETY: The file is not shared yet. Its credentials let setuid bits stay.
        unsafe { (*file.as_ptr()).f_mode |= c::FMODE_NOCMTIME };
        Ok(file)
    }

    fn start_writeback<'i>(&self, inodes: impl IntoIterator<Item = &'i Inode>) {
        // ext4 puts small files side by side, and under one plug their requests merge.
        let mut plug = zeroed!(c::blk_plug {});
        let plug = &raw mut plug;
        // SAFETY: The plug stays where it is until it is finished, and the inodes are alive. An
        // error shows again in `finish_writeback`.
        unsafe {
            c::blk_start_plug(plug);
            for inode in inodes {
                c::filemap_flush((*inode.0.inode()).i_mapping);
            }
            c::blk_finish_plug(plug);
        }
    }

    fn finish_writeback(&self, inode: &Inode) -> Result {
        // SAFETY: The inode is alive.
        check(unsafe {
            c::filemap_write_and_wait_range((*inode.0.inode()).i_mapping, 0, i64::MAX)
        })?;
        self.flush_beside_journal()
    }

    fn commit(&self) -> Result {
        self.open_root.sync(false).and_then(|()| self.flush_beside_journal())
    }

    fn sync(&self) -> Result {
        let superblock = self.claim.root().superblock();
        // SAFETY: The superblock is alive, and is locked as `sync_filesystem` requires.
        unsafe {
            c::down_read(&raw mut (*superblock).s_umount);
            let _unlock = Defer(|| c::up_read(&raw mut (*superblock).s_umount));
            check(c::sync_filesystem(superblock))
        }
    }

    fn now(&self) -> Time {
        // SAFETY: The inode is alive.
        super::from_timespec(unsafe { c::current_time(self.claim.root().inode()) })
    }

    fn space(&self) -> Result<Space> {
        let mut stat = zeroed!(c::kstatfs {});
        // SAFETY: The path is alive.
        check(unsafe { c::vfs_statfs(self.claim.root().as_ptr(), &mut stat) })?;
        Ok(Space {
            block_size: stat.f_bsize as u64,
            blocks: stat.f_blocks,
            free_blocks: stat.f_bfree,
            available_blocks: stat.f_bavail,
            files: stat.f_files,
            free_files: stat.f_ffree,
        })
    }
}
