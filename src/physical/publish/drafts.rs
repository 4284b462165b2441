// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Holds back a new file that may be about to be renamed over an ignored one.
//!
//! Programs save by way of a temporary name, which no pattern need match. It is nearly always in
//! the same directory, or made from the real name.

use crate::base::error::Result;
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Handle, Inode, InodeOps, Map};
use crate::base::posix::Kind;
use crate::physical::namespace::ignored;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::users::crossing::GRACE;
use crate::physical::writes::activity::Activity;
use core::sync::atomic::Ordering::SeqCst;

/// A directory with more entries is taken to have an ignored one.
const MAX_LISTED: usize = 256;

/// Caches, for one pass over the new files, which of their directories have ignored files.
#[derive(Default)]
pub(crate) struct Drafts(Map<Handle, bool>);

impl Drafts {
    #[inline(never)]
    pub(crate) fn holds_back(&mut self, replica: &Replica, file: &Activity) -> Result<bool> {
        let born = file.born.load(SeqCst);
        let is_young = born != 0 && replica.schedule.ticks() < born + GRACE;
        let has_patterns = || replica.membership.roster().ignored.active().next().is_some();
        if !is_young || file.inode.kind() != Kind::Regular || !has_patterns() {
            return Ok(false);
        }
        let tree = &replica.lock()?;
        let Some((dir, name)) = tree.disk.place(&file.inode)? else { return Ok(false) };
        let mut path = ignored::pattern_path(tree, &dir, b"")?;
        let start = path.len();
        let mut matches = |name: &[u8]| {
            path.truncate(start);
            path.extend_from_slice(name)?;
            Ok(tree.roster.ignored.matching(&path, false).is_some())
        };
        // As in `NAME.tmp` and `.NAME-1234`.
        for (end, _) in name.iter().enumerate().filter(|(_, it)| !it.is_ascii_alphanumeric()) {
            for stem in [name.get(..end), name.get(1..end)].into_iter().flatten() {
                if !stem.is_empty() && matches(stem)? {
                    return Ok(true);
                }
            }
        }
        if let Some(&known) = self.0.get(&dir.handle()) {
            return Ok(known);
        }
        let found = has_entry(tree, &dir, &mut matches)?;
        self.0.insert(dir.handle(), found).map(|()| found)
    }
}

fn has_entry(
    tree: &Tree<'_>,
    dir: &Inode,
    matches: &mut dyn FnMut(&[u8]) -> Result<bool>,
) -> Result<bool> {
    let mut listing = Listing::of(dir);
    for _ in 0..MAX_LISTED {
        match listing.next(tree.disk)? {
            Some(name) if matches(&name)? => return Ok(true),
            Some(_) => {}
            None => return Ok(false),
        }
    }
    Ok(true)
}
