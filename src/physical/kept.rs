// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What is recorded with a kept version, and how the layers above find and read one.

use super::activity::StoredFile;
use super::history::{Item, Series};
use super::replica::Replica;
use super::tree::Tree;
use crate::api::layer::{Key, OpenRequest};
use crate::base::codec::{coded_struct, decode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{sha256, Disk, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Attributes, Owner, Time, ACCESS_ACL};
use crate::model::policy::Key::KeepVersions;

/// Like the mark, it is hidden from users and from peers.
pub(super) const LABEL_XATTR: &[u8] = b"trusted.ficus.kept";
const USER_XATTRS: &[u8] = b"user.";

/// All that decides who may use a file or a directory.
#[derive(Debug, PartialEq, Eq)]
pub struct Gate {
    pub permissions: u16,
    pub owner: Owner,
    pub acl: Option<Vec<u8>>,
}
coded_struct!(Gate { permissions, owner, acl });

impl Gate {
    pub(super) fn of(disk: &Disk, inode: &Inode) -> Result<Gate> {
        let Attributes { permissions, owner, .. } = disk.attributes(inode)?;
        let acl = disk.xattr(inode, ACCESS_ACL).unless(Error::ENODATA).unless(Error::EOPNOTSUPP)?;
        Ok(Gate { permissions, owner, acl: acl.flatten() })
    }
}

/// A version as it was while it was current. Its inode's own attributes are not relied on, since
/// whoever still has the file open can change them.
pub(super) struct Label {
    pub(super) serial: u64,
    pub(super) high: u64,
    pub(super) low: u64,
    /// Its `keep-versions`.
    pub(super) most: u64,
    pub(super) removed: bool,
    pub(super) modified: Time,
    pub(super) gate: Gate,
    /// Those of the directories above it that not everyone could search.
    pub(super) way: Vec<Gate>,
    /// The inode's xattrs are its own, and not those of the version after it.
    pub(super) has_xattrs: bool,
}
coded_struct!(Label { serial, high, low, most, removed, modified, gate, way, has_xattrs });

impl Label {
    pub(super) fn read(disk: &Disk, inode: &Inode) -> Result<Option<Label>> {
        let bytes = disk.xattr(inode, LABEL_XATTR).unless(Error::ENODATA)?;
        Ok(bytes.and_then(|bytes| decode(&bytes).ok()))
    }

    pub(super) fn series(&self) -> Series {
        (self.high, self.low)
    }
}

/// A superseded or removed version of a file. Nothing here checks who is asking.
pub struct Kept {
    item: Item,
    inode: Inode,
    label: Label,
}

impl Kept {
    pub fn number(&self) -> u64 {
        self.item.number
    }

    pub fn was_removed(&self) -> bool {
        self.label.removed
    }

    pub fn way(&self) -> &[Gate] {
        &self.label.way
    }

    /// Unlike that of any stored file, and the same across restarts.
    pub fn key(&self) -> Key {
        (!self.item.serial, self.inode.handle().generation.into())
    }

    /// Old code must not run with privileges, so no setuid or setgid bit is shown.
    pub fn attributes(&self, replica: &Replica) -> Result<Attributes> {
        let Label { gate, modified, .. } = &self.label;
        Ok(Attributes {
            number: self.key().0,
            permissions: gate.permissions & 0o777,
            owner: gate.owner,
            modified: *modified,
            links: 1,
            ..replica.store.disk.attributes(&self.inode)?
        })
    }

    /// Only its ACL and its users' own are shown, and so no capabilities.
    pub fn xattr(&self, replica: &Replica, name: &[u8]) -> Result<Vec<u8>> {
        match &self.label.gate.acl {
            Some(acl) if name == ACCESS_ACL => crate::base::codec::copy_of(acl),
            _ if self.label.has_xattrs && name.starts_with(USER_XATTRS) => {
                replica.store.disk.xattr(&self.inode, name)
            }
            _ => Err(Error::ENODATA),
        }
    }

    pub fn xattr_names(&self, replica: &Replica) -> Result<Vec<u8>> {
        let (all, mut shown) = (replica.store.disk.xattr_names(&self.inode)?, Vec::new());
        let own = user_xattrs(&all).filter(|_| self.label.has_xattrs);
        for name in own.chain(self.label.gate.acl.as_ref().map(|_| ACCESS_ACL)) {
            shown.extend_from_slice(name)?;
            shown.push(0)?;
        }
        Ok(shown)
    }

    pub fn open(&self, replica: &Replica, request: &OpenRequest<'_>) -> Result<StoredFile> {
        if request.writable {
            return Err(Error::EROFS);
        }
        let file = replica.store.disk.open(&self.inode, false, request.origin)?;
        Ok(StoredFile::new(file, None))
    }

    pub fn discard(&self, replica: &Replica) -> Result {
        let mut tree = replica.lock()?;
        tree.state.history.iter_mut().try_for_each(|it| it.discard(&replica.store, self.item))
    }
}

pub(super) fn user_xattrs(names: &[u8]) -> impl Iterator<Item = &[u8]> {
    names.split(|&byte| byte == 0).filter(|name| name.starts_with(USER_XATTRS))
}

impl Replica {
    /// The versions of `path` below `dir`, oldest first; or only the one with this `number`.
    #[inline(never)]
    pub fn kept_versions(
        &self,
        dir: &Inode,
        path: &[u8],
        number: Option<u64>,
    ) -> Result<Vec<Kept>> {
        let mut found = Vec::new();
        if !self.uses(KeepVersions) {
            return Ok(found);
        }
        let mut tree = self.lock()?;
        tree.review_copies()?;
        let (Some(series), Some(history)) = (tree.series_of(dir, path, None)?, &tree.state.history)
        else {
            return Ok(found);
        };
        for item in history.versions(series).filter(|it| number.is_none_or(|n| n == it.number)) {
            tree.kept(item)?.into_iter().try_for_each(|kept| found.push(kept))?;
        }
        Ok(found)
    }

    /// The version with this [`Kept::key`], which came from outside; or `ESTALE`.
    pub fn find_kept(&self, key: Key) -> Result<Kept> {
        let tree = self.lock()?;
        let item = tree.state.history.as_ref().and_then(|history| history.item(!key.0));
        let kept = item.map(|item| tree.kept(item)).transpose()?.flatten();
        kept.filter(|kept| kept.key() == key).ok_or(Error::ESTALE)
    }

    /// How many versions are kept, and their bytes.
    pub fn kept_totals(&self) -> Result<(u64, u64)> {
        Ok(self.lock()?.state.history.as_ref().map_or((0, 0), |it| (it.len() as u64, it.bytes)))
    }
}

impl Tree<'_> {
    /// `None` if it has lost its label, as in a backup without xattrs: nobody may then read it.
    pub(super) fn kept(&self, item: Item) -> Result<Option<Kept>> {
        let Some(history) = &self.state.history else { return Ok(None) };
        let Some(inode) = history.inode(self.store, item)? else { return Ok(None) };
        Ok(Label::read(self.disk, &inode)?.map(|label| Kept { item, inode, label }))
    }

    /// The series of `path` below `dir`; `None` outside the volume's tree, as in the orphanage.
    /// It can add to a label's `way` as it goes.
    #[inline(never)]
    pub(super) fn series_of(
        &self,
        dir: &Inode,
        path: &[u8],
        mut way: Option<&mut Vec<Gate>>,
    ) -> Result<Option<Series>> {
        // The names go in from the last to the first.
        let (mut names, mut at) = (Vec::new(), dir.clone());
        let mut add = |name: &[u8]| names.extend_from_slice(name).and_then(|()| names.push(b'/'));
        path.rsplit(|&byte| byte == b'/').try_for_each(&mut add)?;
        while at.handle() != self.store.private.handle() {
            if let Some(way) = &mut way {
                let gate = Gate::of(self.disk, &at)?;
                if (gate.permissions & 0o111 != 0o111 || gate.acl.is_some()) && !way.contains(&gate)
                {
                    way.push(gate)?;
                }
            }
            if at.handle() == self.store.root.handle() {
                let digest = sha256(&names).first_chunk().map_or(0, |it| u128::from_le_bytes(*it));
                return Ok(Some(((digest >> 64) as u64, digest as u64)));
            }
            let Some((parent, name)) = self.disk.place(&at)? else { break };
            add(&name)?;
            at = parent;
        }
        Ok(None)
    }

    /// The version that the inode is, if it is one.
    #[inline(never)]
    pub(super) fn history_item(&self, inode: &Inode) -> Result<Option<Item>> {
        let history = self.state.history.as_ref().filter(|_| inode.links() > 0);
        let Some(history) = history else { return Ok(None) };
        let item = Label::read(self.disk, inode)?.and_then(|label| history.item(label.serial));
        let found = item.map(|item| history.inode(self.store, item)).transpose()?.flatten();
        Ok(item.filter(|_| found.is_some_and(|it| it.handle() == inode.handle())))
    }

    /// The inode's links, less the one that makes it a kept version.
    pub(super) fn unkept_links(&self, inode: &Inode) -> Result<u32> {
        Ok(inode.links().saturating_sub(self.history_item(inode)?.is_some().into()))
    }

    /// Called before a file that has lost its names is written, or gets one back.
    pub(super) fn drop_from_history(&mut self, inode: &Inode) -> Result {
        match (self.history_item(inode)?, &mut self.state.history) {
            (Some(item), Some(history)) => history.discard(self.store, item),
            _ => Ok(()),
        }
    }
}
