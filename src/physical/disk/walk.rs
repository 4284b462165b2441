// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a subtree a little at a time, so that the disk can be used in between.

use super::store::Store;
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Handle, Inode, InodeOps, Vec};
use crate::base::posix::Kind;

/// An inode and all that is below it, parents first, but not what is in an encrypted directory.
/// What moves meanwhile may be missed.
pub(crate) struct Walk {
    top: Option<Inode>,
    listing: Option<Listing>,
    unlisted: Vec<Handle>,
}

impl Walk {
    pub(crate) fn from(top: &Inode) -> Walk {
        Walk { top: Some(top.clone()), listing: None, unlisted: Vec::new() }
    }

    pub(crate) fn next(&mut self, store: &Store) -> Result<Option<Inode>> {
        let mut found = self.top.take();
        while found.is_none() {
            if let Some(listing) = &mut self.listing {
                match listing.next(&store.disk).unless(Error::ENOENT)?.flatten() {
                    Some(name) => {
                        found = store.disk.lookup(listing.dir(), &name).unless(Error::ENOENT)?
                    }
                    None => self.listing = None,
                }
            } else if let Some(handle) = self.unlisted.pop() {
                self.listing =
                    store.disk.find(handle).unless(Error::ESTALE)?.as_ref().map(Listing::of);
            } else {
                return Ok(None);
            }
        }
        // Of all that is in `.ficus`, only the orphanage is part of the tree.
        let is_own = |it: &Inode| {
            [&store.private, &store.service].iter().any(|own| own.handle() == it.handle())
        };
        let found = found.map(|it| if is_own(&it) { store.orphanage.clone() } else { it });
        if let Some(dir) =
            found.as_ref().filter(|it| it.kind() == Kind::Directory && !it.is_encrypted())
        {
            self.unlisted.push(dir.handle())?;
        }
        Ok(found)
    }
}
