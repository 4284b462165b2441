// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Merges a peer's record into a file that is here: its names, attributes, and then contents.

use super::record::{has_unseen_version, remove_file, Merge, Outcome, Resolve};
use super::{access, cycles, placement, version, withdrawal};
use crate::api::layer::FileEvent;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, Box, DiskOps, Inode};
use crate::base::posix::{Kind, Time};
use crate::model::exchange::Change;
use crate::model::ids::Dot;
use crate::model::mark::{Mark, Version};
use crate::model::record::Record;
use crate::physical::cache::pins;
use crate::physical::disk::object::{Object, Setting};
use crate::physical::disk::properties;
use crate::physical::disk::shadow::Shadow;
use crate::physical::files::{keeping, outside, shadows};
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{notices, owners, times};

/// What a peer's record makes of a file that is here.
struct Update {
    ours: Record,
    merged: Record,
    /// The peer has the later version, which takes the name. Whoever holds the other keeps it.
    is_newer: bool,
    /// The modification time that goes with that version, and its stamp.
    time: (Dot, Time),
}

impl Update {
    #[inline(never)]
    fn of(
        tree: &mut Tree<'_>,
        object: &mut Object,
        change: &Change,
        merge: &Merge<'_>,
    ) -> Result<Box<Update>> {
        version::note_copies(tree, object)?;
        access::pass_on_limit(tree, object, &change.record.mark)?;
        access::limit_replacements(tree, &object.mark, &change.record)?;
        let (ours, theirs) = (tree.record(object)?, &change.record.mark);
        let mut merged = ours.merged(&change.record, tree.lineage())?;
        if object.has_private_names() {
            withdrawal::keep_hidden_names(tree, object, &mut merged.mark)?;
        }
        let is_newer = theirs.version_dot() > ours.mark.version_dot();
        // The modification time goes with the contents, so stamps decide only within one version.
        let dated = if is_newer { &change.record } else { &merged };
        let time = (dated.mark.modified, dated.properties.modified);
        if !merged.mark.is_live() {
            return boxed(Update { ours, merged, is_newer, time });
        }
        if let (Some(version), Some(twin)) = (&mut merged.mark.version, &theirs.version) {
            if version.dot == twin.dot {
                version.vector.join(&twin.vector, tree.lineage())?;
            }
        }
        if theirs.version_dot() != ours.mark.version_dot()
            || tree.is_dirty(&object.inode)
            || (theirs.kind == Kind::Regular && change.size.is_none())
        {
            (merged.mark.modified, merged.properties.modified) =
                (ours.mark.modified, ours.properties.modified);
        }
        let is_retimed = merged.mark.modified != ours.mark.modified;
        if theirs.kind == Kind::Directory && (merge.in_pass || !is_retimed) {
            merged.properties.modified = ours.properties.modified;
        }
        boxed(Update { ours, merged, is_newer, time })
    }

    #[inline(never)]
    fn set_attributes(
        &self,
        tree: &mut Tree<'_>,
        object: &mut Object,
        merge: &Merge<'_>,
    ) -> Result {
        let (old, new) = (&self.ours.properties, &self.merged.properties);
        if self.is_newer && properties::differ_visibly(Kind::Directory, old, new) {
            keeping::remember_access(tree, object);
        }
        if old != new {
            outside::own_inode(tree, object)?;
            let access = (old.permissions, old.owner) != (new.permissions, new.owner);
            let time = old.modified != new.modified && object.mark.kind == Kind::Regular;
            let change = |tree: &mut Tree<'_>, inode: &Inode| {
                owners::change_properties(tree, inode, old, new)
            };
            access::while_setting(tree, object, Setting { access, time }, change)?;
        }
        let (before, after) = (self.ours.mark.modified, self.merged.mark.modified);
        if object.mark.kind == Kind::Directory && merge.in_pass && before != after {
            times::defer_time(tree, &object.inode, before, self.time)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn tell_mounts(&mut self, tree: &mut Tree<'_>, object: &Object) -> Result {
        let new = &mut self.merged.properties;
        // Taking another file's place may have narrowed it.
        new.set_permissions(tree.disk.attributes(&object.inode)?.permissions);
        if properties::differ_visibly(object.mark.kind, &self.ours.properties, new) {
            notices::notice_all(tree, FileEvent::Altered, object);
        }
        Ok(())
    }

    #[inline(never)]
    fn take_contents(
        &mut self,
        tree: &mut Tree<'_>,
        mut object: Object,
        change: &Change,
        shadow: &mut Option<Shadow>,
    ) -> Result<Outcome> {
        let (theirs, newer) = (&change.record.mark, self.is_newer);
        let same = theirs.version_dot() == object.mark.version_dot();
        let lacks = newer || (same && object.absent && change.size.is_some());
        // Contents that are here are kept up to date, and never traded for a name alone.
        let wanted = lacks
            && (!object.absent || pins::wants(tree, change, object.keep, &object.mark.names)?);
        let shadow = match shadow.take() {
            _ if !newer && !wanted => return Ok(Outcome::Merged),
            _ if change.size.is_none() || tree.is_busy(&object.inode) => {
                return Ok(Outcome::ContentsWait)
            }
            _ if newer && awaits_split(tree, &object, theirs) => return Ok(Outcome::ContentsWait),
            Some(shadow) => shadow,
            None if !wanted => shadows::empty_shadow(tree, &change.record, change)?,
            None if change.absent => return Ok(Outcome::ContentsWait),
            None => return Ok(Outcome::NeedsContents),
        };
        (object.mark.modified, self.merged.properties.modified) = self.time;
        let version = if newer { &theirs.version } else { &object.mark.version };
        let version = version.try_clone()?.ok_or(Error::EBADMSG)?;
        version::take_version(tree, object, version, &self.merged.properties, shadow)?;
        Ok(Outcome::Merged)
    }
}

#[inline(never)]
pub(super) fn update_file(
    tree: &mut Tree<'_>,
    mut object: Object,
    change: &Change,
    shadow: &mut Option<Shadow>,
    merge: &mut Merge<'_>,
) -> Result<Outcome> {
    let mut update = Update::of(tree, &mut object, change, merge)?;
    if !update.merged.mark.is_live() {
        return remove_file(tree, object, update.merged.try_clone()?, merge);
    }
    if update.merged != update.ours {
        let names = &mut update.merged.mark.names;
        if let Some(name) = names.last().filter(|_| merge.resolve == Resolve::Insist) {
            cycles::undo_later_move(tree, &object, name, merge)?;
        }
        let Some(plan) = placement::plan_move(tree, &object, names, merge)? else {
            return Ok(Outcome::Blocked);
        };
        let mark = update.merged.mark.try_clone()?;
        update.set_attributes(tree, &mut object, merge)?;
        placement::move_object(tree, &mut object, mark, plan)?;
        if object.has_private_names() && withdrawal::withdraw_if_hidden(tree, &mut object)? {
            return Ok(Outcome::Merged);
        }
        update.tell_mounts(tree, &object)?;
    }
    update.take_contents(tree, object, change, shadow)
}

/// Whether a concurrent version must wait until a holder has made this one a file of its own.
fn awaits_split(tree: &Tree<'_>, object: &Object, theirs: &Mark) -> bool {
    let replaces = |it: &Version| it.vector.covers(object.mark.version_dot(), tree.lineage());
    object.absent
        && has_unseen_version(tree, object, &object.mark)
        && !theirs.version.as_ref().is_some_and(replaces)
}
