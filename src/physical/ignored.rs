// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Files that the volume's patterns keep on this host.
//!
//! They have marks like any other, but no peer is told of them. As in git, a pattern does not take
//! back a file that peers may have heard of, and the directories above such a file are shared too.

use super::activity::Activity;
use super::object::Object;
use super::tree::Tree;
use super::walk::Walk;
use crate::error::{Error, Result, Unless};
use crate::platform::{InodeOps, Vec};
use crate::posix::Kind;
use crate::replication::mark::Mark;

const ORPHANAGE: &[u8] = b"/.ficus/orphans";

impl Tree<'_> {
    /// Whether the patterns cover every name of the file.
    #[inline(never)]
    pub(super) fn matches_patterns(&mut self, mark: &Mark) -> Result<bool> {
        if self.state.roster.ignored.active().next().is_none() {
            return Ok(false);
        }
        for name in &mark.names {
            let mut path = self.directory_path(name.place.parent)?;
            path.extend_from_slice(name.intended())?;
            let path = path.strip_prefix(ORPHANAGE).unwrap_or(&path);
            if !self.state.roster.ignored.cover(path, mark.kind == Kind::Directory) {
                return Ok(false);
            }
        }
        Ok(!mark.names.is_empty())
    }

    /// Peers' rows of the ledger cover all that the mark holds, so it needs an event that they lack.
    fn stop_ignoring(&mut self, object: &mut Object) -> Result {
        object.ignored = false;
        object.mark.history.add(self.tick(), self.lineage()).map(drop)
    }

    /// Follows a change of the object's names or of the patterns. The caller saves the mark.
    pub(super) fn review_ignored(&mut self, object: &mut Object) -> Result {
        if self.state.roster.members().len() == 1 {
            object.ignored = self.matches_patterns(&object.mark)?;
        } else if object.ignored && !self.matches_patterns(&object.mark)? {
            self.stop_ignoring(object)?;
        }
        Ok(())
    }

    /// Follows the rename of a directory, which may take what is in it out of the patterns' reach.
    #[inline(never)]
    pub(super) fn review_ignored_below(&mut self, dir: &Object) -> Result {
        let patterns = &self.state.roster.ignored;
        let was_covered = match &dir.mark.former {
            Some(former) if patterns.active().next().is_some() && !patterns.any_anchored() => {
                let mut path = self.directory_path(former.parent)?;
                path.extend_from_slice(&former.name)?;
                self.state.roster.ignored.cover(&path, true)
            }
            _ => patterns.any_anchored(),
        };
        let mut walk = Walk::from(&dir.inode);
        while let Some(inode) = if was_covered { walk.next(self.store)? } else { None } {
            let Some(mut object) = self.marked(&inode)?.filter(|it| it.ignored) else { continue };
            self.review_ignored(&mut object)?;
            if !object.ignored {
                self.commit(&mut object)?;
            }
        }
        Ok(())
    }

    /// Called as a change is logged.
    #[inline(never)]
    pub(super) fn follow_ignored(&mut self, object: &Object) -> Result {
        if let Some(activity) = self.state.activity.get(&object.inode.handle()) {
            activity.set_ignored(object.ignored);
        }
        for name in object.mark.names.iter().filter(|_| !object.ignored) {
            let (mut above, mut parent) = (Vec::new(), Some(name.place.parent));
            while let Some(id) = parent.filter(|id| !id.is_fixed()) {
                let Some(dir) = self.live(id)?.filter(|it| it.ignored) else { break };
                parent = dir.mark.names.last().map(|name| name.place.parent);
                above.push(dir)?;
            }
            while let Some(mut dir) = above.pop() {
                self.stop_ignoring(&mut dir)?;
                dir.save(self.store)?;
                self.log_alone(&dir)?;
            }
        }
        Ok(())
    }

    /// Keeps an ignored file that is never left alone from counting as work to be sent.
    pub(super) fn mark_if_ignored(&mut self, activity: &Activity) -> Result {
        if self.state.roster.ignored.active().next().is_some() {
            let object = self.adopt(&activity.inode).unless(Error::ENOENT)?;
            activity.set_ignored(object.is_some_and(|it| it.ignored));
        }
        Ok(())
    }
}
