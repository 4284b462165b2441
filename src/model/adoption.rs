// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A second-class replica's records, as a writer must read them to keep its dots out of vectors.

use super::ids::{Dot, ReplicaId};
use super::mark::{Mark, Version};
use super::receipt::{Adopted, Receipts};
use super::record::{merge_names, Record};
use super::roster::{Access, Member, Roster};
use super::version::{Lineage, VersionVector};
use crate::base::codec::TryClone;
use crate::base::error::Result;

/// The writers of a second-class replica, whose events are to be adopted. No roster of a
/// first-class replica need list them.
pub struct SecondClassWriters(Lineage);

impl SecondClassWriters {
    /// Splits the writers that the replica `source` knows into its own and those of first-class
    /// replicas. The latter are added to `ours`, since its records may have their dots.
    pub fn meet(
        source: ReplicaId,
        theirs: &Roster,
        ours: &mut Roster,
    ) -> Result<(SecondClassWriters, bool)> {
        let (mut own, mut others) = (Lineage::default(), Roster::new(theirs.volume, ours.name));
        let name = theirs.member(source).map(|member| member.host.name);
        for &writer in theirs.lineage.writers() {
            // A store that has rejoined, was cloned or has a new key keeps its old identity's work.
            let was_second_class = |Member { host, .. }: &Member| {
                ours.access(&host.key) == Access::SecondClass
                    || (Some(host.name) == name && ours.denies_writing(&host.key))
            };
            let is_former = ours.lineage.writer(writer.id).is_none()
                && theirs.member(writer.replica).is_some_and(was_second_class);
            match writer.replica == source || is_former {
                true => own.add(writer)?,
                false => others.lineage.add(writer)?,
            };
        }
        // Its records may lack their contents, which only a selective volume allows.
        let is_news = |it: &&Member| it.skeletal && (it.replica == source || !ours.is_selective());
        if let Some(member) = theirs.members().iter().find(is_news) {
            let known = ours.member(member.replica).copied();
            let member = known.unwrap_or(Member::new(member.replica, member.host));
            others.enrol(Member { skeletal: true, ..member })?;
        }
        others.owners = theirs.owners.try_clone()?;
        Ok((SecondClassWriters(own), ours.merge(&others)?))
    }

    pub fn made(&self, dot: Dot) -> bool {
        self.0.writer(dot.writer).is_some()
    }

    /// Whether `vector` covers a dot of one of these writers.
    fn had(&self, vector: &VersionVector, dot: Dot) -> bool {
        self.made(dot) && vector.covers(dot, &self.0)
    }

    /// Takes these writers' dots out, and leaves what they stand for of first-class writers'
    /// events.
    fn strip(&self, vector: &mut VersionVector, lineage: &Lineage) -> Result {
        for &dot in core::mem::take(vector).dots() {
            if let Some(dot) = self.0.line(dot).find(|&dot| !self.made(dot)) {
                vector.add(dot, lineage)?;
            }
        }
        Ok(())
    }

    /// The record as a first-class replica might have sent it, had it seen `ours`. Only the names
    /// and the version that are still to be adopted keep these writers' dots, and no vector has
    /// them.
    #[inline(never)]
    pub fn translate(&self, ours: &Mark, theirs: &Record, lineage: &Lineage) -> Result<Record> {
        let (mut record, theirs) = (theirs.try_clone()?, &theirs.mark);
        let mark = &mut record.mark;
        mark.receipts.join(&ours.receipts)?;
        let receipts = mark.receipts.try_clone()?;

        // `lineage` cannot tell what these writers' dots imply, so the merge is told explicitly.
        self.strip(&mut mark.history, lineage)?;
        let originals = receipts.of(Adopted::Name).map(|it| it.original);
        for dot in ours.names.iter().map(|name| name.dot).chain(originals) {
            if self.had(&theirs.history, dot) {
                mark.history.add(dot, lineage)?;
            }
        }
        mark.names = merge_names(ours, mark, lineage)?;
        let fields = &mut **mark;
        for vector in [&mut fields.history, &mut fields.removed, &mut fields.split] {
            self.strip(vector, lineage)?;
        }
        mark.history.join(&ours.history, lineage)?;

        // Concurrent grants may have made it first-class for a while, and this version with it.
        let held = ours.version_dot();
        let adopted = receipts.of(Adopted::Version).map(|it| (it.original, it.adopted));
        for (original, adopted) in adopted.chain([(held, held)]) {
            if self.had(&theirs.removed, original) {
                mark.removed.add(adopted, lineage)?;
            }
        }
        if let Some(version) = &mut mark.version {
            self.translate_version(version, ours, &receipts, lineage)?;
        }
        Ok(record)
    }

    fn translate_version(
        &self,
        version: &mut Version,
        ours: &Mark,
        receipts: &Receipts,
        lineage: &Lineage,
    ) -> Result {
        let replaced = ours.version.as_ref().filter(|it| self.had(&version.vector, it.dot));
        self.strip(&mut version.vector, lineage)?;
        if let Some(replaced) = replaced {
            version.vector.join(&replaced.vector, lineage)?;
        }
        apply_adoption(version, receipts, &self.0, lineage).map(drop)
    }
}

/// Gives a version the dot under which it was adopted, or has it replace the adopted versions that
/// it was made from. `makers` has the line of its writer. Returns whether anything changed.
pub fn apply_adoption(
    version: &mut Version,
    receipts: &Receipts,
    makers: &Lineage,
    lineage: &Lineage,
) -> Result<bool> {
    let mut changed = false;
    for receipt in receipts.of(Adopted::Version) {
        if version.derives_from(receipt.original, makers) {
            changed |= version.vector.add(receipt.adopted, lineage)?;
        }
    }
    // Where two writers have adopted it, their versions meet as concurrent ones that are alike.
    if let Some(receipt) = receipts.of(Adopted::Version).find(|it| it.original == version.dot) {
        version.vector.add(receipt.adopted, lineage)?;
        (version.dot, version.since, changed) = (receipt.adopted, receipt.adopted, true);
    }
    Ok(changed)
}
