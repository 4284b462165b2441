// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A store: a directory tree on ext4, reached through a mount of its own.

use super::change_time::HeldTime;
use super::claim::Claim;
use super::credentials::{Credentials, INVALID_ID};
use super::ext4::Ext4;
use super::inert::{self, Mode};
use super::thread::without_size_limit;
use super::watch::Watch;
use super::{from_timespec, listing, to_timespec, xattr, DiskFile, Inode, Origin, Path, Vec};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Arc, Beneath, DiskFileOps, DiskOps, Event, Handle, InodeOps, Once};
use crate::base::posix::{
    self, AttributeChange, Attributes, EntrySink, Kind, NewFile, Owner, RenameMode, Space, Time,
    XattrMode, ACCESS_ACL, CAPABILITIES, DEFAULT_ACL, SETGID, SETUID, TARGET_MAX,
};
use crate::linux::acl::Acl;
use crate::linux::compat::{self, no_idmap, Creation};
use crate::linux::ffi::{self, check, check_pointer, terminated, zeroed, Defer};
use crate::linux::{c, vfs};
use core::ffi::c_void;
use core::ptr::null_mut;

/// ext4 gives its reserve to user 0 whatever its capabilities, so most work is done as another.
const NOBODY: Owner = Owner { uid: posix::NOBODY, gid: posix::NOBODY };

/// A mount that is in no namespace: nothing can be mounted on it, and nobody can unmount it.
struct PrivateMount(*mut c::vfsmount);

// SAFETY: A mount belongs to no thread.
unsafe impl Send for PrivateMount {}
// SAFETY: The pointer never changes.
unsafe impl Sync for PrivateMount {}

impl PrivateMount {
    fn new(path: &Path) -> Result<PrivateMount> {
        // SAFETY: `path` is alive, and nobody else has the clone yet.
        unsafe {
            let mount = check_pointer(c::clone_private_mount(path.as_ptr()))?;
            // The options of the mount above decide when access times change.
            (*mount).mnt_flags &= !(c::MNT_NOATIME | c::MNT_NODIRATIME | c::MNT_RELATIME);
            Ok(PrivateMount(mount))
        }
    }

    /// Holds off a freeze or a change to read-only until the result is dropped.
    fn write_access(&self) -> Result<impl Drop + '_> {
        // SAFETY: The mount is alive.
        check(unsafe { c::mnt_want_write(self.0) })?;
        // SAFETY: Access was taken above.
        Ok(Defer(|| unsafe { c::mnt_drop_write(self.0) }))
    }
}

impl Drop for PrivateMount {
    fn drop(&mut self) {
        // SAFETY: The reference is ours. The mount lasts until every `Path` on it has gone too.
        unsafe { c::kern_unmount(self.0) };
    }
}

/// A claimed directory tree.
pub struct Disk {
    watch: Once<Watch>,
    ext4: Ext4,
    /// Syncing a directory makes ext4 commit its journal.
    open_root: DiskFile,
    claim: Claim,
    mount: PrivateMount,
    as_nobody: Credentials,
    /// Makes root's files and does root's renames; also removes, which is how a full disk is emptied.
    as_root: Credentials,
    held_time: HeldTime,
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

    fn make(
        &self,
        dir: &Inode,
        name: &[u8],
        creation: Creation,
        credentials: &Credentials,
    ) -> Result<Inode> {
        let parent = dir.directory()?;
        self.change(&[dir], credentials, || {
            // SAFETY: There is write access, and ext4 makes the new dentry positive.
            Ok(unsafe { self.adopt(compat::create(parent, name, creation)?) })
        })
    }

    /// Has `make` make a file for `owner`, and gives it back the permissions that are `lost`.
    fn make_as(
        &self,
        owner: Owner,
        lost: u16,
        make: impl FnOnce(&Credentials) -> Result<Inode>,
    ) -> Result<Inode> {
        let other = (owner != Owner::default()).then(|| Credentials::new(owner)).transpose()?;
        let inode = make(other.as_ref().unwrap_or(&self.as_root))?;
        if lost != 0 {
            let permissions = Some(self.attributes(&inode)?.permissions | lost);
            self.set_attributes(&inode, &AttributeChange { permissions, ..Default::default() })?;
        }
        Ok(inode)
    }

    /// A commit to an external journal does not flush the device that has the data.
    fn flush_beside_journal(&self) -> Result {
        if !self.ext4.external_journal {
            return Ok(());
        }
        // SAFETY: The claim keeps the superblock alive, and that holds the device.
        check(unsafe { c::blkdev_issue_flush((*self.claim.root().superblock()).s_bdev) })
    }

    /// As ext4 has them, which for some files is their [`inert`] form.
    #[inline(never)]
    fn stored_attributes(&self, inode: &Inode) -> Result<Attributes> {
        let mut stat = zeroed!(c::kstat {});
        let changed = self.held_time.shown(inode, || {
            // SAFETY: The path is alive.
            check(unsafe {
                c::vfs_getattr_nosec(inode.0.as_ptr(), &mut stat, c::STATX_BASIC_STATS, 0)
            })?;
            Ok(from_timespec(stat.ctime))
        })?;
        Ok(Attributes {
            number: stat.ino,
            kind: inode.kind(),
            permissions: stat.mode & c::S_IALLUGO,
            owner: Owner { uid: stat.uid.val, gid: stat.gid.val },
            links: stat.nlink,
            device: stat.rdev,
            size: stat.size as u64,
            blocks: stat.blocks,
            accessed: from_timespec(stat.atime),
            modified: from_timespec(stat.mtime),
            changed,
        })
    }

    fn store_attributes(&self, inode: &Inode, change: &AttributeChange) -> Result {
        without_size_limit(change.size.unwrap_or(0), || {
            let mut attr = zeroed!(c::iattr { ia_valid: c::ATTR_CTIME });
            // A symbolic link has no permissions of its own to set.
            if let Some(permissions) = change.permissions.filter(|_| inode.kind() != Kind::Symlink)
            {
                attr.ia_valid |= c::ATTR_MODE;
                attr.ia_mode = (inode.kind() as u16) << 12 | (permissions & c::S_IALLUGO);
            }
            if let Some(uid) = change.uid {
                attr.ia_valid |= c::ATTR_UID;
                *compat::iattr_owner(&mut attr).0 = uid;
            }
            if let Some(gid) = change.gid {
                attr.ia_valid |= c::ATTR_GID;
                *compat::iattr_owner(&mut attr).1 = gid;
            }
            if let Some(size) = change.size {
                inode.require_regular()?;
                attr.ia_valid |= c::ATTR_SIZE | c::ATTR_MTIME;
                attr.ia_size = ffi::offset(size)?;
            }
            if let Some(time) = change.accessed {
                attr.ia_valid |= c::ATTR_ATIME | c::ATTR_ATIME_SET;
                attr.ia_atime = to_timespec(time);
            }
            if let Some(time) = change.modified {
                attr.ia_valid |= c::ATTR_MTIME | c::ATTR_MTIME_SET;
                attr.ia_mtime = to_timespec(time);
            }
            self.apply(inode, &mut attr)
        })
    }

    fn store_xattr(&self, inode: &Inode, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        self.change(&[inode], &self.as_nobody, || xattr::set(inode, name, value, mode))
    }

    #[inline(never)]
    fn restore_true_mode(&self, inode: &Inode, file: &mut Attributes) -> Result {
        let _rights = self.as_nobody.assume();
        let saved = xattr::get(inode, inert::TRUE_MODE).unless(Error::ENODATA)?;
        saved.iter().for_each(|saved| inert::restore(file, saved));
        Ok(())
    }

    #[inline(never)]
    fn with_true_mode(&self, inode: &Inode, acl: &[u8]) -> Result<Vec<u8>> {
        inert::acl_with(acl, self.attributes(inode)?.permissions)
    }

    /// Saves the true mode if `file` needs an inert one, and returns that.
    fn save_true_mode(&self, inode: &Inode, file: &Attributes, mode: Mode) -> Result<Option<Mode>> {
        let Some(stored) = mode.inert(file) else { return Ok(None) };
        self.store_xattr(inode, inert::TRUE_MODE, &mode.encode(), XattrMode::Any)?;
        Ok(Some(stored))
    }

    #[inline(never)]
    fn set_attributes_inertly(&self, inode: &Inode, change: &AttributeChange) -> Result {
        let file = self.attributes(inode)?;
        let mode = Mode {
            permissions: change.permissions.unwrap_or(file.permissions) & c::S_IALLUGO,
            uid: change.uid.unwrap_or(file.owner.uid),
        };
        let inert = self.save_true_mode(inode, &file, mode)?;
        let Mode { permissions, uid } = inert.unwrap_or(mode);
        let stored = AttributeChange { permissions: Some(permissions), uid: Some(uid), ..*change };
        self.store_attributes(inode, &stored)?;
        if inert.is_none() {
            self.remove_xattr(inode, inert::TRUE_MODE).unless(Error::ENODATA)?;
        }
        Ok(())
    }

    /// The value to store, if that is another.
    #[inline(never)]
    fn make_xattr_inert(
        &self,
        inode: &Inode,
        name: &[u8],
        value: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        match name {
            CAPABILITIES => inert::convert_capabilities(value, false).map(Some),
            ACCESS_ACL if may_confer_rights(inode) && !Acl::decode(value)?.as_ptr().is_null() => {
                let file = self.attributes(inode)?;
                let permissions = file.permissions & !c::S_IRWXUGO | inert::acl_permissions(value);
                let stored =
                    self.save_true_mode(inode, &file, Mode { permissions, ..Mode::of(&file) })?;
                stored.map(|stored| inert::acl_with(value, stored.permissions)).transpose()
            }
            _ => Ok(None),
        }
    }

    /// It is root's and closed from the start, so the mode that it would have had is worked out here.
    #[inline(never)]
    fn create_device(&self, dir: &Inode, name: &[u8], new: &NewFile<'_>) -> Result<Inode> {
        let default = self.xattr(dir, DEFAULT_ACL).unless(Error::ENODATA)?;
        let allowed = default.map_or(!new.umask, |acl| inert::acl_permissions(&acl));
        let change = AttributeChange {
            permissions: Some(new.permissions & (allowed | !c::S_IRWXUGO)),
            uid: Some(new.owner.uid),
            ..AttributeChange::default()
        };
        let creation = Creation::Special { mode: (new.kind as u16) << 12, device: new.device };
        let owner = Owner { uid: 0, ..new.owner };
        let inode = self.make_as(owner, 0, |rights| self.make(dir, name, creation, rights))?;
        self.set_attributes(&inode, &change).map(|()| inode)
    }

    fn apply(&self, inode: &Inode, attr: &mut c::iattr) -> Result {
        self.change(&[inode], &self.as_nobody, || {
            // SAFETY: The inode is alive, and is locked as `notify_change` requires.
            unsafe {
                c::inode_lock(inode.0.inode());
                let _unlock = Defer(|| c::inode_unlock(inode.0.inode()));
                check(c::notify_change(no_idmap(), inode.0.dentry(), attr, null_mut()))
            }
        })
    }
}

/// A quick test that most files fail.
#[inline]
fn may_confer_rights(inode: &Inode) -> bool {
    // SAFETY: The inode is alive.
    let mode = unsafe { (&raw const (*inode.0.inode()).i_mode).read_volatile() };
    match inode.kind() {
        Kind::Regular => mode & (SETUID | SETGID) != 0,
        kind => matches!(kind, Kind::Block | Kind::Character),
    }
}

/// The permissions to make `new` with, and those to add afterwards: ext4 applies the umask of the
/// calling task, which may be the wrong one.
fn masked_permissions(dir: &Inode, new: &NewFile<'_>) -> Result<(u16, u16)> {
    // A program gets these afterwards, so that it is inert from the start.
    let late = if new.kind == Kind::Regular { new.permissions & (SETUID | SETGID) } else { 0 };
    let permissions = new.permissions & c::S_IALLUGO & !late;
    // SAFETY: The `fs_struct` is the current task's; it is null only once that is exiting.
    let own = unsafe { c::current_fs().as_ref().ok_or(Error::EINTR)?.umask } as u16;
    let wanted = new.umask & c::S_IRWXUGO;
    if permissions & own == permissions & wanted || new.kind == Kind::Symlink {
        return Ok((permissions, late));
    }
    // SAFETY: The inode is alive; the result is a new reference, null or an error.
    let default = unsafe { Acl::from_raw(c::get_inode_acl(dir.0.inode(), c::ACL_TYPE_DEFAULT)) }?;
    if !default.as_ptr().is_null() {
        return Ok((permissions, late));
    }
    Ok((permissions & !wanted, permissions & !wanted & own | late))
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
            held_time: HeldTime::default(),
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
        while vfs::is_ficus(&path) && path.uncover() {}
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

    fn find(&self, handle: Handle) -> Result<Inode> {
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
        // ext4 takes generation 0 to match any, and finds removed inodes that are still in use.
        if inode.handle() != handle || inode.links() == 0 {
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
        dir.directory()?;
        if inert::is_device(new.kind, new.device) {
            return self.create_device(dir, name, new);
        }
        let (permissions, lost) = masked_permissions(dir, new)?;
        let mode = (new.kind as u16) << 12 | permissions;
        let target;
        let creation = match new.kind {
            Kind::Regular => Creation::Regular { mode },
            Kind::Directory => Creation::Directory { mode },
            Kind::Symlink if new.target.is_empty() => return Err(Error::ENOENT),
            Kind::Symlink if new.target.len() > TARGET_MAX => return Err(Error::ENAMETOOLONG),
            Kind::Symlink => {
                target = terminated(new.target)?;
                Creation::Symlink { target: target.as_ptr() }
            }
            _ => Creation::Special { mode, device: new.device },
        };
        self.make_as(new.owner, lost, |credentials| self.make(dir, name, creation, credentials))
    }

    fn create_unnamed(&self, dir: &Inode, new: &NewFile<'_>) -> Result<Inode> {
        dir.directory()?;
        let (permissions, lost) = masked_permissions(dir, new)?;
        let (mode, flags) =
            ((Kind::Regular as u16) << 12 | permissions, c::O_TMPFILE | c::O_RDWR | c::O_LARGEFILE);
        self.make_as(new.owner, lost, |credentials| {
            // SAFETY: The directory is alive and there is write access. The file is ours alone,
            // and its dentry is positive and outlives it.
            self.change(&[dir], credentials, || unsafe {
                let file = c::kernel_tmpfile_open(
                    no_idmap(),
                    dir.0.as_ptr(),
                    mode,
                    flags as i32,
                    credentials.as_ptr(),
                );
                let file = check_pointer(file)?;
                let _close = Defer(|| c::__fput_sync(file));
                Ok(self.adopt(c::dget(compat::file_dentry(file))))
            })
        })
    }

    fn link(&self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result<Inode> {
        self.require_own(inode)?;
        self.make(dir, name, Creation::Link { to: inode.0.dentry() }, &self.as_nobody)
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
        self.change(&[inode], &self.as_nobody, || self.held_time.across(inode, set))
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
