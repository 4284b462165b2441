// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Version vectors against plain sets of events, and the laws of merging records.

use crate::for_seeds;
use ficus_sim::base::codec::{copy_of, TryClone};
use ficus_sim::base::posix::{Kind, ACCESS_ACL};
use ficus_sim::model::ids::{Dot, FileId, ReplicaId, WriterId};
use ficus_sim::model::mark::{Mark, Place};
use ficus_sim::model::record::{Record, RecordFields, Xattr};
use ficus_sim::model::version::{Lineage, VersionVector, Writer};
use ficus_sim::rng::Rng;
use std::collections::{BTreeMap, BTreeSet};

/// Events, each with itself and all that came before it on its line.
type Pasts = BTreeMap<Dot, BTreeSet<Dot>>;

/// Writers that start afresh, or carry on from any event, as after a restart or from a backup.
fn branching_history(rng: &mut Rng) -> (Lineage, Pasts) {
    let (mut lineage, mut pasts) = (Lineage::default(), Pasts::new());
    for _ in 0..=rng.below(8) {
        let parent = pasts.keys().nth(rng.below(pasts.len() + 2)).copied().unwrap_or(Dot::ZERO);
        let writer = WriterId(rng.draw());
        lineage.add(Writer { id: writer, replica: ReplicaId(1), parent }).unwrap();
        let (mut counter, mut past) = (parent.counter, pasts.get(&parent).cloned());
        for _ in 0..=rng.below(4) {
            counter += 1 + rng.below(3) as u64;
            let (dot, past) = (Dot { counter, writer }, past.get_or_insert_default());
            past.insert(dot);
            pasts.insert(dot, past.clone());
        }
    }
    (lineage, pasts)
}

#[test]
fn a_version_vector_is_the_set_of_its_events_and_their_pasts() {
    for_seeds(2000, |rng| {
        let (lineage, pasts) = branching_history(rng);
        let events: Vec<Dot> = pasts.keys().copied().collect();
        let mut pairs: [(VersionVector, BTreeSet<Dot>); 3] = Default::default();
        for _ in 0..20 {
            let (other, other_set) = rng.pick(&pairs).unwrap();
            let (other, other_set) = (other.try_clone().unwrap(), other_set.clone());
            let ((vector, set), dot) = (&mut pairs[rng.below(3)], *rng.pick(&events).unwrap());
            assert_eq!(vector.dominates(&other, &lineage), set.is_superset(&other_set));
            let (grew, added) = match rng.one_in(3) {
                true => (vector.join(&other, &lineage), &other_set),
                false => (vector.add(dot, &lineage), &pasts[&dot]),
            };
            assert_eq!(grew, Ok(!set.is_superset(added)));
            set.extend(added);
            assert!(events.iter().all(|dot| vector.covers(*dot, &lineage) == set.contains(dot)));
            let is_last = |dot: &&Dot| set.iter().all(|it| it == *dot || !pasts[it].contains(dot));
            assert!(vector.dots().iter().eq(set.iter().filter(is_last)), "{vector:?} is not least");
        }
        for (&head, past) in &pasts {
            assert!(past.iter().all(|&dot| lineage.ancestor(head, dot.counter) == dot));
        }
    });
}

/// Changes a live record as a user or a repair would.
fn change(record: &mut Record, dot: Dot, lineage: &Lineage, rng: &mut Rng) {
    let RecordFields { mark, properties } = &mut **record;
    let place = Place::new(FileId::ROOT, &[b'a' + rng.below(4) as u8]).unwrap();
    let (name, value) = (rng.below(mark.names.len()), rng.below(0o1000) as u16);
    let before = mark.access_stamps();
    match rng.below(9) {
        0 | 1 => mark.add_name(place, dot, lineage).unwrap(),
        2 => {
            mark.names.remove(name);
            mark.add_name(place, dot, lineage).unwrap();
        }
        3 => {
            mark.names.remove(name);
            mark.note_removal(dot, lineage).unwrap();
        }
        4 => mark.names[name].revise(place, None),
        5 => (mark.stamps.permissions, properties.permissions) = (dot, value),
        6 => (mark.stamps.owner, properties.owner.uid) = (dot, value.into()),
        7 => {
            mark.add_version(dot, true, lineage).unwrap();
            properties.modified.seconds = value.into();
        }
        _ => {
            let name = *rng.pick(&[ACCESS_ACL, b"user.a", b"user.b"]).unwrap();
            mark.stamps.stamp_xattr(name, dot).unwrap();
            properties.xattrs.retain(|xattr| *xattr.name != *name);
            if !rng.one_in(3) {
                let value = copy_of(&value.to_le_bytes()).unwrap();
                Xattr::add(&mut properties.xattrs, name, value).unwrap();
            }
        }
    }
    mark.supersede_access(before, lineage).unwrap();
}

/// Every state of one file on three replicas that change it, merge, restart and are cloned.
fn states_of_a_file(rng: &mut Rng) -> (Lineage, Vec<Record>) {
    let mut lineage = Lineage::default();
    let mut heads = [1, 2, 3].map(|writer| Dot { counter: 1, writer: WriterId(writer) });
    let mut mark = Mark::new(FileId(heads[0]), Kind::Regular).unwrap();
    mark.add_name(Place::new(FileId::ROOT, b"first").unwrap(), heads[0], &lineage).unwrap();
    mark.modified = heads[0];
    let mut states = vec![Record::bare(mark).unwrap()];
    let mut current = [0; 3];
    for _ in 0..30 {
        let (at, mut from) = (rng.below(3), None);
        if rng.one_in(8) {
            let (source, id) = (rng.below(3), WriterId(rng.draw()));
            lineage.add(Writer { id, replica: ReplicaId(1), parent: heads[source] }).unwrap();
            heads[at] = Dot { counter: heads[source].counter + 1, writer: id };
            current[at] = current[source];
        } else if rng.one_in(3) {
            from = rng.pick(&states);
        }
        let mut record = states[current[at]].try_clone().unwrap();
        if let Some(other) = from {
            record = record.merged(other, &lineage).unwrap();
        } else if record.mark.is_live() {
            heads[at].counter = heads[at].counter.max(record.mark.clock()) + 1;
            change(&mut record, heads[at], &lineage, rng);
        }
        assert_eq!(record.validate(), Ok(()));
        current[at] = states.len();
        states.push(record);
    }
    // A version goes with its contents, and takes no part in the merge.
    states.iter_mut().for_each(|record| record.mark.version = None);
    (lineage, states)
}

#[test]
fn merging_records_is_commutative_associative_and_idempotent() {
    for_seeds(2000, |rng| {
        let (lineage, states) = states_of_a_file(rng);
        let join = |a: &Record, b: &Record| a.merged(b, &lineage).unwrap();
        for _ in 0..20 {
            let [a, b, c] = [(); 3].map(|()| rng.pick(&states).unwrap());
            assert_eq!(join(a, a), *a);
            assert_eq!(join(a, b), join(b, a));
            assert_eq!(join(&join(a, b), c), join(a, &join(b, c)));
            assert_eq!(join(a, b).validate(), Ok(()));
        }
    });
}
