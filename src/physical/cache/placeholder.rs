// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Files whose contents are absent. Each is a hole of the right size, flagged in its mark. It is
//! filled and emptied in place, so that its inode, number and times stay as they are.

use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskFile, DiskFileOps, DiskOps, EventOps, Inode, InodeOps, Vec};
use crate::base::posix::{AttributeChange, XattrMode, CAPABILITIES, PUNCH_HOLE};
use crate::model::exchange::Want;
use crate::model::ids::Dot;
use crate::model::policy::Key::Migrate;
use crate::physical::disk::object::Object;
use crate::physical::files::keeping;
use crate::physical::namespace::policies;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// An absent file that one caller may fill or clear. It is open for writing, which excludes others.
pub struct Placeholder<'a> {
    replica: &'a Replica,
    inode: Inode,
    /// `None` only while it is being dropped.
    file: Option<DiskFile>,
    want: Want,
    size: u64,
    /// The file's capabilities and their stamp. Any write removes them, so they are put back.
    capabilities: Option<(Vec<u8>, Dot)>,
}

/// An absent file that is read through from a peer. It is open, so once filled it is not evicted.
pub struct AbsentFile {
    inode: Inode,
    file: DiskFile,
    pub want: Want,
    pub size: u64,
}

impl AbsentFile {
    /// Reads from here if the contents have come. It takes no lock.
    pub fn read_if_filled(
        &self,
        replica: &Replica,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<Option<usize>> {
        (!replica.is_absent(&self.inode)?).then(|| self.file.read_at(offset, buffer)).transpose()
    }
}

/// Whether reading the file's absent contents is to leave them absent.
pub fn reads_through(replica: &Replica, inode: &Inode) -> Result<bool> {
    if !replica.uses(Migrate) {
        return Ok(false);
    }
    let mut tree = replica.lock()?;
    let policy = policies::policy_locked(&mut tree, inode)?;
    Ok(tree.is_skeletal() && policy.get(Migrate) == 0 && !policy.is_strict())
}

/// Opens an absent file. `None` if the contents are here; `ESTALE` if it was removed or replaced.
#[inline(never)]
pub fn open_absent(replica: &Replica, inode: &Inode) -> Result<Option<AbsentFile>> {
    let mut tree = replica.lock()?;
    if !replica.is_absent(inode)? {
        return Ok(None);
    }
    let object = tree.marked(inode)?.filter(|_| inode.links() > 0).ok_or(Error::ESTALE)?;
    Ok(Some(AbsentFile {
        file: tree.disk.open(inode, false, None)?,
        want: Want::whole(object.mark.id, object.mark.version_dot()),
        size: tree.disk.attributes(inode)?.size,
        inode: inode.clone(),
    }))
}

/// Claims an absent file. `None` if the contents are there. Fails with `EBUSY` while another caller
/// has the file, and with `ESTALE` if it has been removed or replaced.
pub fn claim_placeholder<'a>(
    replica: &'a Replica,
    inode: &Inode,
) -> Result<Option<Placeholder<'a>>> {
    let mut tree = replica.lock_sound()?;
    if !replica.is_absent(inode)? {
        return Ok(None);
    }
    let object = tree.marked(inode)?.filter(|_| inode.links() > 0).ok_or(Error::ESTALE)?;
    match inode.has_writers() {
        true => Err(Error::EBUSY),
        false => Placeholder::new(replica, &object).map(Some),
    }
}

impl<'a> Placeholder<'a> {
    /// The caller holds the replica's lock, and does not drop the result under it.
    pub(crate) fn new(replica: &'a Replica, object: &Object) -> Result<Placeholder<'a>> {
        let (disk, inode) = (&replica.store.disk, &object.inode);
        let capabilities = disk.xattr(inode, CAPABILITIES).unless(Error::ENODATA)?;
        Ok(Placeholder {
            size: disk.attributes(inode)?.size,
            file: Some(disk.open_quietly(inode)?),
            replica,
            inode: inode.clone(),
            want: Want::whole(object.mark.id, object.mark.version_dot()),
            capabilities: capabilities.map(|it| (it, object.mark.stamps.of_xattr(CAPABILITIES))),
        })
    }

    /// What is still to be fetched.
    pub fn want(&self) -> Want {
        self.want
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    fn file(&self) -> Result<&DiskFile> {
        self.file.as_ref().ok_or(Error::EBADF)
    }

    /// Frees whatever data is in it.
    pub fn clear(&mut self) -> Result {
        self.want.offset = 0;
        self.file()?.allocate(PUNCH_HOLE, 0, self.size.max(1))
    }

    /// Takes the next run of data.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        let end = offset.saturating_add(bytes.len() as u64);
        if offset < self.want.offset || bytes.is_empty() || end > self.size {
            return Err(Error::EPROTO);
        }
        keeping::with_room(self.replica, bytes.len() as u64, || {
            self.file()?.write_at(offset, bytes)
        })?;
        self.replica.stats.bytes_fetched.add(bytes.len() as u64);
        self.want.offset = end;
        Ok(())
    }

    /// Says that all the version's data is in it.
    pub fn finish(&mut self) -> Result {
        self.replica.store.disk.finish_writeback(&self.inode)?;
        let mut tree = self.replica.lock_sound()?;
        let object = tree.marked(&self.inode)?.filter(|_| self.inode.links() > 0);
        let mut object =
            object.filter(|it| it.mark.version_dot() == self.want.version).ok_or(Error::ESTALE)?;
        restore_capabilities(&mut tree, &self.inode, self.capabilities.take())?;
        (object.absent, self.file) = (false, None);
        // Logged, because replicas that want the contents can now have them from here.
        tree.commit(&mut object)?;
        self.replica.stats.files_fetched.add(1);
        Ok(())
    }
}

impl Drop for Placeholder<'_> {
    fn drop(&mut self) {
        if self.capabilities.is_some() {
            // If this fails, peers restore them: under equal stamps, a value wins over none.
            let capabilities = self.capabilities.take();
            let _ = self
                .replica
                .lock()
                .and_then(|mut it| restore_capabilities(&mut it, &self.inode, capabilities));
        }
        self.file = None;
        self.replica.tracker.count_closed_file();
        self.replica.wait_queue.signal();
    }
}

fn restore_capabilities(
    tree: &mut Tree<'_>,
    inode: &Inode,
    kept: Option<(Vec<u8>, Dot)>,
) -> Result {
    let Some((value, stamp)) = kept else { return Ok(()) };
    match tree.load(inode)?.filter(|it| it.mark.stamps.of_xattr(CAPABILITIES) == stamp) {
        Some(_) => tree.disk.set_xattr(inode, CAPABILITIES, &value, XattrMode::Any),
        None => Ok(()),
    }
}

/// Truncates an absent file to nothing, which needs none of its contents. The intent is
/// recorded first: neither a hole that passes for data nor a wrong size may outlast a crash.
pub(crate) fn empty_absent(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    object.open = true;
    object.save(tree.store)?;
    tree.midway = true;
    finish_emptying(tree, object)?;
    tree.touch(&object.inode);
    tree.midway = false;
    Ok(())
}

pub(crate) fn finish_emptying(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    let empty = AttributeChange { size: Some(0), ..AttributeChange::default() };
    tree.disk.set_attributes(&object.inode, &empty)?;
    object.absent = false;
    object.save_after_change(tree.store)
}
