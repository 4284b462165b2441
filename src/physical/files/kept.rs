// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How the layers above find and read old versions.

use crate::api::layer::{Key, OpenRequest};
use crate::base::error::{Error, Result};
use crate::base::platform::{sha256, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Attributes, ACCESS_ACL};
use crate::model::policy::Key::KeepVersions;
use crate::physical::history::index::{Item, Series};
use crate::physical::history::label::{AccessRules, Label};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::writes::activity::StoredFile;

const USER_XATTRS: &[u8] = b"user.";

/// A superseded or removed version of a file. Nothing here checks who is asking.
pub struct Kept {
    item: Item,
    inode: Inode,
    label: Label,
}

impl Kept {
    /// Finds one by serial. `None` if its label is lost, as in a backup without xattrs, since
    /// nobody may then read it.
    fn find(replica: &Replica, serial: u64) -> Result<Option<Kept>> {
        let Some((item, inode)) = replica.history.find(serial)? else { return Ok(None) };
        Ok(Label::read(&replica.store.disk, &inode)?.map(|label| Kept { item, inode, label }))
    }

    pub fn number(&self) -> u64 {
        self.item.number
    }

    pub fn was_removed(&self) -> bool {
        self.label.removed
    }

    pub fn way(&self) -> &[AccessRules] {
        &self.label.way
    }

    /// A key that differs from every stored file's, and stays the same across restarts.
    pub fn key(&self) -> Key {
        (!self.item.serial, self.inode.handle().generation.into())
    }

    /// Its attributes, without setuid and setgid bits: old code must not run with privileges.
    pub fn attributes(&self, replica: &Replica) -> Result<Attributes> {
        let Label { rules, modified, .. } = &self.label;
        Ok(Attributes {
            number: self.key().0,
            permissions: rules.permissions & 0o777,
            owner: rules.owner,
            modified: *modified,
            links: 1,
            ..replica.store.disk.attributes(&self.inode)?
        })
    }

    /// Reads an xattr. Only the ACL and user xattrs are shown, and so no capabilities.
    pub fn xattr(&self, replica: &Replica, name: &[u8]) -> Result<Vec<u8>> {
        match &self.label.rules.acl {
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
        for name in own.chain(self.label.rules.acl.as_ref().map(|_| ACCESS_ACL)) {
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
        let _tree = replica.lock()?;
        replica.history.discard(self.item)
    }
}

pub(crate) fn user_xattrs(names: &[u8]) -> impl Iterator<Item = &[u8]> {
    names.split(|&byte| byte == 0).filter(|name| name.starts_with(USER_XATTRS))
}

/// The versions of `path` below `dir`, oldest first; or only the one with this `number`.
#[inline(never)]
pub fn kept_versions(
    replica: &Replica,
    dir: &Inode,
    path: &[u8],
    number: Option<u64>,
) -> Result<Vec<Kept>> {
    let mut found = Vec::new();
    if !replica.uses(KeepVersions) {
        return Ok(found);
    }
    let Some(series) = series_of(&replica.lock()?, dir, path, None)? else { return Ok(found) };
    for item in
        replica.history.series(series)?.iter().filter(|it| number.is_none_or(|n| n == it.number))
    {
        Kept::find(replica, item.serial)?.into_iter().try_for_each(|kept| found.push(kept))?;
    }
    Ok(found)
}

/// The version with this [`Kept::key`], which came from outside; or `ESTALE`.
pub fn find_kept(replica: &Replica, key: Key) -> Result<Kept> {
    replica.health.check_open()?;
    Kept::find(replica, !key.0)?.filter(|kept| kept.key() == key).ok_or(Error::ESTALE)
}

/// The series of `path` below `dir`; `None` outside the volume's tree, as in the orphanage. It adds
/// to `way` the permissions of each directory above that not everyone can search.
#[inline(never)]
pub(super) fn series_of(
    tree: &Tree<'_>,
    dir: &Inode,
    path: &[u8],
    mut way: Option<&mut Vec<AccessRules>>,
) -> Result<Option<Series>> {
    // The names go in from the last to the first.
    let (mut names, mut at) = (Vec::new(), dir.clone());
    let mut add = |name: &[u8]| names.extend_from_slice(name).and_then(|()| names.push(b'/'));
    path.rsplit(|&byte| byte == b'/').try_for_each(&mut add)?;
    while at.handle() != tree.store.private.handle() {
        if let Some(way) = &mut way {
            let rules = AccessRules::of(tree.disk, &at)?;
            if (rules.permissions & 0o111 != 0o111 || rules.acl.is_some()) && !way.contains(&rules)
            {
                way.push(rules)?;
            }
        }
        if at.handle() == tree.store.root.handle() {
            let digest = sha256(&names).first_chunk().map_or(0, |it| u128::from_le_bytes(*it));
            return Ok(Some(((digest >> 64) as u64, digest as u64)));
        }
        let Some((parent, name)) = tree.disk.place(&at)? else { break };
        add(&name)?;
        at = parent;
    }
    Ok(None)
}
