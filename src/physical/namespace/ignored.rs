// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decides which files stay on this host: sockets, encrypted directories and what patterns match.
//!
//! They have marks like any other, but no peer is told of them, nor of their removal. A file that a
//! pattern has matched stays ignored until a user here moves it, or the pattern is withdrawn. One
//! with some names out of the patterns' reach replicates under those.

use super::tree::Tree;
use super::{paths, strictness};
use crate::base::codec::{checksum, decode, encode, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::mark::{Name, Place};
use crate::model::pattern::{ends_in, PatternId};
use crate::model::policy::Key::Consistency;
use crate::physical::disk::object::{Object, ObjectFields, Privacy};
use crate::physical::writes::activity::Activity;

const ORPHANAGE: &[u8] = b"/.ficus/orphans";
/// The patterns that still apply to a directory's entries after a peer moved it out of their reach.
const KEPT_PATTERNS_XATTR: &[u8] = b"trusted.ficus.ignoring";

/// Who gave the names that are checked against the patterns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NameSource {
    /// Patterns that a moved directory has kept apply too.
    User,
    Anyone,
}

/// The result of checking a file's names against the patterns.
pub(crate) struct Verdict {
    pub(crate) ignored: bool,
    pub(crate) privacy: Privacy,
}

/// The entry that a name stands for, even if a conflict has put it beside that.
fn plain_name(name: &Name) -> &[u8] {
    name.conflict
        .as_ref()
        .filter(|it| it.kind.is_beside())
        .map_or(&name.place.name, |it| &it.original)
}

/// An entry's path as patterns see it. An orphan has the one that it had.
pub(crate) fn pattern_path(tree: &Tree<'_>, dir: &Inode, name: &[u8]) -> Result<Vec<u8>> {
    let (above, mut path) = (paths::path_to(tree, dir.clone())?, Vec::new());
    path.extend_from_slice(above.strip_prefix(ORPHANAGE).unwrap_or(&above))?;
    path.extend_from_slice(name).map(|()| path)
}

/// The pattern that matches the name by its path, as it does on every host.
pub(crate) fn matching(
    tree: &Tree<'_>,
    dir: &Inode,
    name: &Name,
    kind: Kind,
) -> Result<Option<PatternId>> {
    let path = pattern_path(tree, dir, plain_name(name))?;
    Ok(tree.roster.ignored.matching(&path, kind == Kind::Directory))
}

fn carried_patterns(tree: &Tree<'_>, dir: &Inode) -> Result<Vec<PatternId>> {
    let bytes = tree.disk.xattr(dir, KEPT_PATTERNS_XATTR).unless(Error::ENODATA)?;
    Ok(bytes.and_then(|bytes| decode(&bytes).ok()).unwrap_or_default())
}

fn is_named_by(tree: &Tree<'_>, pattern: PatternId, name: &Name, kind: Kind) -> bool {
    let text = tree.roster.ignored.text(pattern);
    text.is_some_and(|text| ends_in(text, plain_name(name), kind == Kind::Directory))
}

/// The pattern that makes a name ignored. None applies inside a strict directory.
#[inline(never)]
pub(crate) fn hiding_pattern(
    tree: &mut Tree<'_>,
    name: &Name,
    kind: Kind,
    namer: NameSource,
) -> Result<Option<PatternId>> {
    let Some(dir) = tree.live(name.place.parent)? else { return Ok(None) };
    if strictness::is_strict_in_place(tree, &dir.inode)? {
        return Ok(None);
    } else if dir.ignored && tree.roster.ignored.text(dir.privacy.pattern).is_some() {
        return Ok(Some(dir.privacy.pattern));
    }
    match matching(tree, &dir.inode, name, kind)? {
        None if namer == NameSource::User => {
            let mut carried = carried_patterns(tree, &dir.inode)?.into_iter();
            Ok(carried.find(|&pattern| is_named_by(tree, pattern, name, kind)))
        }
        found => Ok(found),
    }
}

/// Whether no other host could use the file, whatever its name.
#[inline(never)]
fn is_unsharable(
    tree: &mut Tree<'_>,
    ObjectFields { inode, mark, .. }: &ObjectFields,
) -> Result<bool> {
    // ext4 encrypts the names of other kinds, but does not flag them.
    let is_special = matches!(mark.kind, Kind::Fifo | Kind::Character | Kind::Block);
    let parent =
        mark.names.first().filter(|_| is_special).map(|it| tree.directory(it.place.parent));
    let is_inside = parent.transpose()?.flatten().is_some_and(|dir| dir.is_encrypted());
    Ok(mark.kind == Kind::Socket || inode.is_encrypted() || is_inside)
}

#[inline(never)]
fn is_strict_anywhere(
    tree: &mut Tree<'_>,
    ObjectFields { inode, mark, .. }: &ObjectFields,
) -> Result<bool> {
    for name in mark.names.iter().filter(|_| tree.replica.uses(Consistency)) {
        let dir = tree.live(name.place.parent)?;
        if dir.map_or(Ok(false), |it| strictness::is_strict_in_place(tree, &it.inode))? {
            return Ok(true);
        }
    }
    strictness::is_strict_in_place(tree, inode)
}

#[inline(never)]
pub(crate) fn judge(tree: &mut Tree<'_>, object: &Object, namer: NameSource) -> Result<Verdict> {
    let (mark, mut privacy) = (&object.mark, Privacy::default());
    let ignored = is_unsharable(tree, object)?;
    if ignored || !tree.has_patterns() || is_strict_anywhere(tree, object)? {
        return Ok(Verdict { ignored, privacy });
    }
    let mut has_public_name = mark.names.is_empty();
    for name in &mark.names {
        let namer = if mark.names.len() == 1 { namer } else { NameSource::Anyone };
        match hiding_pattern(tree, name, mark.kind, namer)? {
            Some(pattern) => {
                let digest = privacy.hidden_names ^ checksum(&encode(&name.dot)?) as u32;
                privacy = Privacy { pattern, hidden_names: digest | 1 };
            }
            None => has_public_name = true,
        }
    }
    match has_public_name {
        true => privacy.pattern = PatternId::NONE,
        false => privacy.hidden_names = object.privacy.hidden_names,
    }
    Ok(Verdict { ignored: !has_public_name, privacy })
}

/// Applies a verdict that was not caused by a user's change of names. Returns whether the caller
/// has a change to save.
#[inline(never)]
pub(crate) fn apply_verdict(
    tree: &mut Tree<'_>,
    object: &mut Object,
    verdict: Verdict,
) -> Result<bool> {
    let (was_ignored, before) = (object.ignored, object.privacy);
    (object.ignored, object.privacy) = (verdict.ignored, verdict.privacy);
    if tree.replica.is_read_only() || object.ignored {
        // No peer is to hear of it.
    } else if before.hidden_names != 0 && before.hidden_names != object.privacy.hidden_names {
        renew_names(tree, object)?;
    } else if was_ignored {
        // Peers' ledger rows cover all that the mark holds, so it needs an event that they lack.
        object.mark.history.add(tree.tick(), tree.lineage())?;
    }
    note_ignored(tree, object);
    if !object.ignored {
        tree.replica.held_renames.remove(&object.inode.handle());
    }
    Ok((was_ignored, before) != (object.ignored, object.privacy))
}

/// Gives names new dots, since peers take a name that was withheld from them for a removed one.
fn renew_names(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    for name in core::mem::take(&mut object.mark.names) {
        let dot = tree.tick();
        object.mark.history.add(dot, tree.lineage())?;
        object.mark.names.push(Name { dot, revision: 0, ..name })?;
    }
    object.privacy = judge(tree, object, NameSource::Anyone)?.privacy;
    Ok(())
}

/// Follows a change of the patterns, in a scan. Returns whether the caller has a change to save.
#[inline(never)]
pub(crate) fn review_ignored(tree: &mut Tree<'_>, object: &mut Object) -> Result<bool> {
    // A read-only replica cannot tell whether the writers still have the file.
    let stays =
        tree.roster.ignored.text(object.privacy.pattern).is_some() || tree.replica.is_read_only();
    if object.ignored && stays {
        return Ok(false);
    }
    let verdict = judge(tree, object, NameSource::Anyone)?;
    apply_verdict(tree, object, verdict)
}

/// Ignores a file that has come within a pattern's reach, as by a peer's move of a directory
/// above it. It comes before whatever would tell peers of the file, or change its names.
#[inline]
pub(crate) fn ignore_if_matched(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    match !object.ignored && tree.has_patterns() {
        true => rejudge(tree, object),
        false => Ok(()),
    }
}

#[inline(never)]
fn rejudge(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    let verdict = judge(tree, object, NameSource::Anyone)?;
    match apply_verdict(tree, object, verdict)? {
        // On a full disk it is judged again next time.
        true => object.save(tree.store).unless(Error::ENOSPC).map(drop),
        false => Ok(()),
    }
}

/// Called before a peer moves a directory: what is new in it must be judged where it was made.
#[inline(never)]
pub(crate) fn judge_new_files(tree: &mut Tree<'_>, dir: &Inode) -> Result {
    if dir.kind() != Kind::Directory
        || !tree.has_patterns()
        || !tree.roster.ignored.reach_into(&pattern_path(tree, dir, b"")?)
    {
        return Ok(());
    }
    let (mut inodes, midway) = (Vec::new(), tree.midway);
    tree.replica.tracker.all()?.iter().try_for_each(|(_, it)| inodes.push(it.inode.clone()))?;
    for inode in inodes.iter().filter(|it| it.links() > 0 && !it.is_encrypted()) {
        let mut object = tree.adopt(inode).unless(Error::ENOENT)?;
        object.iter_mut().try_for_each(|object| ignore_if_matched(tree, object))?;
    }
    // Marking them ends a step of its own.
    tree.midway |= midway;
    Ok(())
}

/// Called before a user takes a name from an ignored file. If only a remembered pattern keeps it
/// ignored, its directory inherits that pattern, so that a file saved in its place is ignored too.
#[inline(never)]
pub(crate) fn pass_on_pattern(
    tree: &mut Tree<'_>,
    object: &Object,
    dir: &Inode,
    entry: &[u8],
) -> Result {
    let (kind, pattern) = (object.mark.kind, object.privacy.pattern);
    let name = object.mark.names.iter().find(|it| *it.place.name == *entry);
    let Some(name) = name.filter(|it| is_named_by(tree, pattern, it, kind)) else {
        return Ok(());
    };
    if hiding_pattern(tree, name, kind, NameSource::User)?.is_some() {
        return Ok(());
    }
    let mut carried = carried_patterns(tree, dir)?;
    carried.retain(|&it| tree.roster.ignored.text(it).is_some());
    carried.push(pattern)?;
    tree.disk.set_xattr_quietly(dir, KEPT_PATTERNS_XATTR, &encode(&carried)?)
}

/// The file's names that peers may know of, or with `public` false the others.
pub(crate) fn names_of(tree: &mut Tree<'_>, object: &Object, public: bool) -> Result<Vec<Name>> {
    let mut names = Vec::new();
    for name in &object.mark.names {
        let is_hidden = object.privacy.hidden_names != 0
            && hiding_pattern(tree, name, object.mark.kind, NameSource::Anyone)?.is_some();
        if is_hidden != public {
            names.push(name.try_clone()?)?;
        }
    }
    Ok(names)
}

/// Whether a file that a user puts there is ignored.
pub(crate) fn hides(tree: &mut Tree<'_>, place: Place, kind: Kind) -> Result<bool> {
    let name = Name { dot: Default::default(), revision: 0, place, conflict: None };
    Ok(hiding_pattern(tree, &name, kind, NameSource::User)?.is_some())
}

pub(super) fn note_ignored(tree: &Tree<'_>, object: &Object) {
    let activity = tree.replica.tracker.get(&object.inode);
    activity.iter().for_each(|activity| activity.set_ignored(object.ignored));
}

/// Marks an ignored file that is written constantly, so that it does not count as unsent work.
pub(crate) fn mark_if_ignored(tree: &mut Tree<'_>, activity: &Activity) -> Result {
    if activity.inode.is_encrypted() {
        activity.set_ignored(true);
    } else if tree.has_patterns() {
        let object = tree.adopt(&activity.inode).unless(Error::ENOENT)?;
        activity.set_ignored(object.is_some_and(|it| it.ignored));
    }
    Ok(())
}
