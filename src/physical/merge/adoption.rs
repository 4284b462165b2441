// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A writer's side of adoption: it merges a second-class replica's records as events of its own.
//!
//! A writer's dot covers all its earlier ones. So each is drawn under the same hold of the lock in
//! which the record is compared with the file and merged, and is saved with its receipt.

use super::record::{self, Merge, Outcome};
use super::{second_class, version};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, in_own_frame, Box};
use crate::model::adoption::SecondClassWriters;
use crate::model::exchange::Change;
use crate::model::ids::{HostKey, ReplicaId};
use crate::model::mark::{Mark, Name, Version};
use crate::model::policy::Key;
use crate::model::receipt::{Adopted, Receipt};
use crate::model::record::Record;
use crate::model::roster::{Access, Roster};
use crate::physical::disk::shadow::Shadow;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::{Found, Tree};
use crate::physical::namespace::{owners, strictness};

/// A second-class replica's record, ready to be merged.
struct Offer {
    change: Change,
    /// A version that is to be adopted in place of the one here. The change has the one here.
    successor: Option<Version>,
    /// Its version cannot be adopted as things stand.
    waits: bool,
    /// It brings a new file, whose version is being adopted.
    brings_contents: bool,
}

/// Merges what may be trusted of the roster from `source` on `host`; `None` means that it equals
/// ours. If that replica is second-class, returns its writers.
#[inline(never)]
pub fn meet_peer(
    replica: &Replica,
    source: ReplicaId,
    host: &HostKey,
    theirs: Option<&Roster>,
) -> Result<Option<SecondClassWriters>> {
    let mut tree = replica.lock()?;
    let ours = &tree.roster;
    // A replica that is stacked by hand has no host but the one in the roster.
    let is_second_class = |host: &HostKey| ours.access(host) == Access::SecondClass;
    if !is_second_class(host)
        && !ours.member(source).is_some_and(|it| is_second_class(&it.host.key))
    {
        theirs.iter().try_for_each(|it| tree.change_roster(|ours| ours.merge(it)))?;
        return Ok(None);
    } else if !replica.is_first_class() {
        return Err(Error::ENODEV);
    }
    let same = ours.clone();
    let (theirs, mut second_class) = (theirs.unwrap_or(&same), None);
    tree.change_roster(|ours| {
        let (met, grew) = SecondClassWriters::meet(source, theirs, ours)?;
        second_class = Some(met);
        Ok(grew)
    })?;
    Ok(second_class)
}

/// Merges a record from a replica of any class.
pub(super) fn merge_or_adopt(
    tree: &mut Tree<'_>,
    change: &Change,
    shadow: &mut Option<Shadow>,
    merge: &mut Merge<'_>,
) -> Result<Outcome> {
    let mut offer = match &merge.pending.second_class {
        Some(second_class) if touches_strict(tree, &change.record.mark)? => {
            return pass_over(tree, &change.record, second_class)
        }
        Some(second_class) => Some(prepare_offer(tree, change, second_class)?),
        None => with_receipts(tree, change)?,
    };
    // An adopter must have the contents, since nobody fetches from a second-class replica.
    if offer.as_ref().is_some_and(|it| it.brings_contents)
        && shadow.is_none()
        && tree.replica.is_selective()
    {
        return Ok(Outcome::NeedsContents);
    }
    let has_successor = offer.as_ref().is_some_and(|it| it.successor.is_some());
    let merged = offer.as_ref().map_or(change, |it| &it.change);
    let outcome = match has_successor {
        true => record::merge_record(tree, merged, &mut None, merge),
        false => record::merge_record(tree, merged, shadow, merge),
    }?;
    match offer.as_mut().filter(|_| outcome == Outcome::Merged) {
        Some(offer) if offer.waits => Ok(Outcome::ContentsWait),
        Some(offer) => in_own_frame(|| match offer.successor.take() {
            Some(version) => adopt_version(tree, change, version, shadow.take()),
            None => Ok(outcome),
        }),
        None => Ok(outcome),
    }
}

#[inline(never)]
fn with_receipts(tree: &mut Tree<'_>, change: &Change) -> Result<Option<Box<Offer>>> {
    second_class::apply_receipts(tree, change)?.map(Offer::plain).transpose()
}

/// The record, merged with the pending one for the same file.
pub(super) fn merged_with_pending(
    tree: &Tree<'_>,
    ours: &Record,
    theirs: &Record,
    merge: &Merge<'_>,
) -> Result<Record> {
    let second_class = merge.pending.second_class.as_ref();
    let plain = second_class.map(|it| it.translate(&ours.mark, theirs, tree.lineage()));
    ours.merged(plain.transpose()?.as_ref().unwrap_or(theirs), tree.lineage())
}

/// Whether the file is strict, or has a name in a strict directory.
#[inline(never)]
fn touches_strict(tree: &mut Tree<'_>, mark: &Mark) -> Result<bool> {
    if !tree.replica.uses(Key::Consistency) {
        return Ok(false);
    }
    for id in mark.names.iter().map(|name| name.place.parent).chain([mark.id]) {
        if tree
            .live(id)?
            .map_or(Ok(false), |object| strictness::is_strict_locked(tree, &object.inode))?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Only a chosen entry may change a strict file. What a second-class replica did to it before it
/// heard of the policy waits until that is lifted, and anything else it has comes from the writers
/// anyway.
#[inline(never)]
fn pass_over(
    tree: &mut Tree<'_>,
    theirs: &Record,
    second_class: &SecondClassWriters,
) -> Result<Outcome> {
    let ours = match tree.find(theirs.mark.id)? {
        Found::Live(object) => tree.record(&object)?,
        Found::Dead(tombstone) => tombstone,
        Found::Unknown => return Ok(Outcome::Blocked),
    };
    let offer = second_class.translate(&ours.mark, theirs, tree.lineage())?;
    let merged = ours.merged(&offer, tree.lineage())?.into_mark();
    let (version, held) = (offer.mark.version_dot(), ours.mark.version_dot());
    let is_news = merged.names != ours.mark.names
        || (merged.is_live() && (merged.stamps != ours.mark.stamps || version > held))
        || second_class.made(version);
    Ok(if is_news { Outcome::Blocked } else { Outcome::Merged })
}

#[inline(never)]
fn prepare_offer(
    tree: &mut Tree<'_>,
    change: &Change,
    second_class: &SecondClassWriters,
) -> Result<Box<Offer>> {
    let theirs = &change.record.mark;
    let (ours, absent) = match tree.find(theirs.id)? {
        Found::Live(object) => {
            let absent = object.absent;
            (object.into_mark(), absent)
        }
        Found::Dead(tombstone) => (tombstone.into_mark(), false),
        Found::Unknown => (Mark::new(theirs.id, theirs.kind)?, false),
    };
    tree.observe(&ours);
    let record = second_class.translate(&ours, &change.record, tree.lineage())?;
    let mut offer = Offer::plain(Change { record, ..*change })?;
    let Offer { change: Change { record, size, .. }, successor, waits, brings_contents } =
        &mut *offer;
    let mark = &mut record.mark;
    adopt_names(tree, mark, &ours, second_class)?;
    if !mark.is_live() {
        // Reclamation goes by a tombstone's last event. And a second-class replica that still has
        // the file must hear of its removal again.
        if second_class.made(theirs.history.latest()) || (theirs.is_live() && !ours.is_live()) {
            mark.history.add(tree.tick(), tree.lineage())?;
        }
        return Ok(offer);
    }

    let held = ours.version_dot();
    let Some(mut version) = mark.version.take_if(|it| second_class.made(it.dot) && it.dot != held)
    else {
        return Ok(offer);
    };
    let lineage = tree.lineage();
    if !ours.is_live() && change.size.is_some() && !change.absent {
        mark.receipts.add(assign_own_dot(tree, &mut version))?;
        version.vector.add(version.dot, tree.lineage())?;
        (mark.version, *brings_contents) = (Some(version), true);
    } else if ours.version.as_ref().is_none_or(|it| !it.vector.covers(version.dot, lineage)) {
        // Of concurrent versions the second-class replica sets its own aside if that is the lesser,
        // as any replica does. One of ours that is absent cannot be set aside here.
        let now = tree.replica.clock().now();
        let wins = version.dot.max(version.vector.latest()) > held
            && !(absent && lineage.covers(now, held));
        let is_whole = change.size.is_some() && !change.absent;
        *waits = !(is_whole && (wins || version.vector.covers(held, lineage)));
        *successor = Some(version);
    }
    if !*brings_contents {
        (mark.version, *size) = (ours.version.try_clone()?, None);
    }
    Ok(offer)
}

fn adopt_names(
    tree: &mut Tree<'_>,
    mark: &mut Mark,
    ours: &Mark,
    second_class: &SecondClassWriters,
) -> Result {
    let is_new = |name: &Name| {
        second_class.made(name.dot)
            && ours.names.binary_search_by_key(&name.dot, |it| it.dot).is_err()
    };
    let mut fresh = mark.names.try_clone()?;
    fresh.retain(is_new);
    mark.names.retain(|name| !is_new(name));
    for name in fresh {
        let adopted = tree.tick();
        mark.receipts.add(Receipt { adopted, original: name.dot, event: Adopted::Name })?;
        mark.history.add(adopted, tree.lineage())?;
        mark.names.push(Name { dot: adopted, ..name })?;
    }
    Ok(())
}

/// Gives a version a dot of this replica's, which is not in its vector yet.
fn assign_own_dot(tree: &mut Tree<'_>, version: &mut Version) -> Receipt {
    let receipt = Receipt { adopted: tree.tick(), original: version.dot, event: Adopted::Version };
    (version.dot, version.since) = (receipt.adopted, receipt.adopted);
    receipt
}

/// The version that is here is kept beside the new one, unless the second-class replica had it.
#[inline(never)]
fn adopt_version(
    tree: &mut Tree<'_>,
    change: &Change,
    mut version: Version,
    shadow: Option<Shadow>,
) -> Result<Outcome> {
    let theirs = &change.record;
    let object = tree.live(theirs.mark.id)?;
    let Some(mut object) = object.filter(|it| !tree.is_busy(&it.inode)) else {
        return Ok(Outcome::ContentsWait);
    };
    let Some(shadow) = shadow else { return Ok(Outcome::NeedsContents) };
    let mut properties = owners::shared_properties(tree, &object.inode)?;
    let mark = &mut *object.mark;
    (mark.modified, properties.modified) = (theirs.mark.modified, theirs.properties.modified);
    mark.receipts.add(assign_own_dot(tree, &mut version))?;
    mark.receipts.trim(&mark.names);
    version::take_version(tree, object, version, &properties, shadow)?;
    Ok(Outcome::Merged)
}

impl Offer {
    #[inline(never)]
    fn plain(change: Change) -> Result<Box<Offer>> {
        boxed(Offer { change, successor: None, waits: false, brings_contents: false })
    }
}
