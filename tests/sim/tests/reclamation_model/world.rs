// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One file on three replicas. Ledgers, rosters, marks and their merges are the real ones; the
//! disk, the log and the order of calls in a pass are modelled, and `conformance` checks that part.

use ficus_sim::base::codec::{encode, TryClone};
use ficus_sim::base::posix::Kind;
use ficus_sim::cluster::host_id;
use ficus_sim::model::ids::{Dot, FileId, Label, ReplicaId, VolumeId, WriterId};
use ficus_sim::model::mark::{Mark, Place};
use ficus_sim::model::reclamation::Ledger;
use ficus_sim::model::record::Record;
use ficus_sim::model::roster::{Member, Roster};
use ficus_sim::model::version::{VersionVector, Writer};
use std::hash::{DefaultHasher, Hasher};
use std::rc::Rc;

pub const REPLICAS: usize = 3;
/// The replica that joins or is forgotten.
pub const LAST: usize = REPLICAS - 1;

/// What a user or an administrator does at one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act {
    /// Removes every name that the file has there.
    Remove,
    Rename,
    Link,
    Update,
    /// Makes the last replica from this one's roster.
    Admit,
    /// Forgets the last replica.
    Forget,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Act(usize, Act),
    /// A whole pass of the first replica over the second's log.
    Pull(usize, usize),
    /// Begins a slow pass, which `Answer` and then `Deliver`, `Cut` or `Lose` continue.
    Ask(usize, usize),
    Answer,
    Deliver,
    /// The record is merged and the pass ends before the ledger is.
    Cut,
    Lose,
    Reclaim(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// Reclaims as soon as all have seen the removal.
    OnePhase,
    NoHold,
    NoHasMerged,
}

#[derive(Clone, Copy)]
pub struct Scenario {
    /// Each happens at most once, at any time and in any order.
    pub acts: &'static [(usize, Act)],
    /// Who may pull from whom.
    pub links: &'static [(usize, usize)],
    /// Whether one pass at a time may be slow.
    pub slow: bool,
    pub flaw: Option<Flaw>,
}

/// A value that states share, with the hash of its encoding.
struct Shared<T>(Rc<(T, u64)>);

impl<T: ficus_sim::base::codec::Coded> Shared<T> {
    fn new(value: T) -> Self {
        let mut hasher = DefaultHasher::new();
        hasher.write(&encode(&value).unwrap());
        Shared(Rc::new((value, hasher.finish())))
    }
}

impl<T> Shared<T> {
    fn digest(&self) -> u64 {
        self.0 .1
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Shared(self.0.clone())
    }
}

impl<T> std::ops::Deref for Shared<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0 .0
    }
}

#[derive(Clone)]
struct Node {
    roster: Shared<Roster>,
    ledger: Rc<Ledger>,
    record: Option<Shared<Record>>,
    /// The file's position, which with one file is also the end of the log.
    head: u64,
    /// The counters of the dots that it has issued, latest first.
    events: [u64; 4],
    cursors: [u64; REPLICAS],
    reclaimed: bool,
}

#[derive(Clone)]
struct Reply {
    roster: Shared<Roster>,
    ledger: Rc<Ledger>,
    record: Option<Shared<Record>>,
    head: u64,
}

#[derive(Clone)]
struct Pass {
    into: usize,
    from: usize,
    hold: u64,
    reply: Option<Reply>,
}

#[derive(Clone)]
pub struct World {
    nodes: [Option<Node>; REPLICAS],
    pass: Option<Pass>,
    done: u8,
    removed: bool,
    forgotten: bool,
    /// A name or a version that nobody who removed the file had seen.
    owed: Option<Dot>,
}

fn replica(index: usize) -> ReplicaId {
    ReplicaId(index as u64 + 1)
}

fn dot(index: usize, counter: u64) -> Dot {
    Dot { counter, writer: WriterId(index as u64 + 1) }
}

fn member(index: usize, forgotten: bool) -> Member {
    Member { forgotten, ..Member::new(replica(index), host_id(index)) }
}

fn enter(roster: &mut Roster, index: usize) {
    roster.enrol(member(index, false)).unwrap();
    let writer = Writer { id: dot(index, 0).writer, replica: replica(index), parent: Dot::ZERO };
    roster.lineage.add(writer).unwrap();
}

impl Node {
    fn new(roster: Roster, record: Option<Shared<Record>>) -> Node {
        let (roster, ledger) = (Shared::new(roster), Rc::default());
        Node {
            roster,
            ledger,
            record,
            head: 2,
            events: [0; 4],
            cursors: [0; REPLICAS],
            reclaimed: false,
        }
    }

    fn is_live(&self) -> bool {
        self.record.as_ref().is_some_and(|record| record.mark.is_live())
    }

    fn log(&mut self, record: Record) {
        self.record = Some(Shared::new(record));
        self.head += 1;
    }

    /// A dot for the change that is about to be logged.
    fn tick(&mut self, own: usize, mark: &Mark) -> Dot {
        self.head = self.head.max(mark.clock());
        self.events.rotate_right(1);
        assert_eq!(std::mem::replace(&mut self.events[0], self.head + 1), 0);
        dot(own, self.head + 1)
    }

    fn change_roster(&mut self, change: impl FnOnce(&mut Roster)) {
        let mut roster = self.roster.try_clone().unwrap();
        change(&mut roster);
        self.roster = Shared::new(roster);
    }

    fn horizon(&self, own: usize) -> u64 {
        self.ledger.horizon(replica(own), dot(own, 0).writer, &self.roster)
    }

    /// As `reclaim::reclaim_oldest`, for a tombstone behind the horizon.
    fn reclaim(&mut self, own: usize) {
        let (roster, tombstone) = (self.roster.clone(), self.record.take().unwrap());
        if self.ledger.has_merged(replica(own), tombstone.mark.history.latest(), &roster.lineage) {
            self.reclaimed = true;
        } else {
            let (event, mut record) =
                (self.tick(own, &tombstone.mark), tombstone.try_clone().unwrap());
            record.mark.note_removal(event, &roster.lineage).unwrap();
            self.log(record);
        }
    }

    /// As `merge_change`, with contents that come with the record.
    fn merge(&mut self, own: usize, theirs: &Record, flaw: Option<Flaw>) {
        let roster = self.roster.clone();
        let lineage = &roster.lineage;
        let Some(ours) = self.record.clone() else {
            let known = self.ledger.has_merged(replica(own), theirs.mark.history.latest(), lineage);
            if theirs.mark.is_live() || !known || flaw == Some(Flaw::NoHasMerged) {
                self.log(theirs.try_clone().unwrap());
            }
            return;
        };
        let mut merged = ours.merged(theirs, lineage).unwrap();
        if merged.mark.is_live() {
            if theirs.mark.version_dot() > ours.mark.version_dot() {
                merged.mark.version = theirs.mark.version.try_clone().unwrap();
            }
        } else if !merged.mark.removed.covers(ours.mark.version_dot(), lineage) {
            let orphan = self.tick(own, &merged.mark);
            let place = Place::new(FileId::ORPHANAGE, b"file").unwrap();
            merged.mark.add_name(place, orphan, lineage).unwrap();
        } else {
            merged = merged.into_tombstone();
        }
        if merged != *ours || (!merged.mark.is_live() && theirs.mark.is_live()) {
            self.log(merged);
        }
    }
}

impl World {
    /// Replicas that hold the file and have nothing to tell each other.
    pub fn new(scenario: &Scenario) -> World {
        let joins = scenario.acts.iter().any(|&(_, act)| act == Act::Admit);
        let count = REPLICAS - usize::from(joins);
        let mut roster = Roster::new(VolumeId(1), Label::new(b"vol").unwrap());
        (0..count).for_each(|index| enter(&mut roster, index));
        let mut mark = Mark::new(FileId(dot(0, 1)), Kind::Regular).unwrap();
        let place = Place::new(FileId::ROOT, b"file").unwrap();
        mark.add_name(place, dot(0, 1), &roster.lineage).unwrap();
        mark.add_version(dot(0, 2), false, &roster.lineage).unwrap();
        let node = Node::new(roster, Some(Shared::new(Record::bare(mark).unwrap())));
        let nodes = std::array::from_fn(|index| (index < count).then(|| node.clone()));
        let mut world =
            World { nodes, pass: None, done: 0, removed: false, forgotten: false, owed: None };
        for &(into, from) in scenario.links.iter().cycle().take(6 * scenario.links.len()) {
            world = world.after(Step::Pull(into, from), scenario);
        }
        world
    }

    /// A pull or a reclamation that can do nothing is a step all the same, so that fairness can
    /// demand it of every execution.
    pub fn steps(&self, scenario: &Scenario) -> Vec<Step> {
        let mut steps: Vec<_> = (0..REPLICAS).map(Step::Reclaim).collect();
        for &(into, from) in scenario.links {
            match &self.pass {
                Some(pass) if (pass.into, pass.from) == (into, from) => {}
                None if scenario.slow && self.exists(into) && self.exists(from) => {
                    steps.extend([Step::Pull(into, from), Step::Ask(into, from)])
                }
                _ => steps.push(Step::Pull(into, from)),
            }
        }
        match &self.pass {
            Some(Pass { reply: Some(_), .. }) => {
                steps.extend([Step::Deliver, Step::Cut, Step::Lose])
            }
            Some(_) => steps.extend([Step::Answer, Step::Lose]),
            None => {}
        }
        for (number, &(at, act)) in scenario.acts.iter().enumerate() {
            let possible = matches!(act, Act::Admit | Act::Forget) || self.is_live(at);
            if possible && self.done & (1 << number) == 0 {
                steps.push(Step::Act(at, act));
            }
        }
        steps
    }

    /// Who is making a slow pass, and over whose log.
    pub fn slow_link(&self) -> Option<(usize, usize)> {
        self.pass.as_ref().map(|pass| (pass.into, pass.from))
    }

    pub fn after(&self, step: Step, scenario: &Scenario) -> World {
        let mut next = self.clone();
        match step {
            Step::Act(at, act) => {
                next.done |= 1 << scenario.acts.iter().position(|&it| it == (at, act)).unwrap();
                next.act(at, act);
            }
            Step::Pull(into, from) if self.exists(into) && self.exists(from) => {
                if let Some(reply) = next.answer(into, from) {
                    next.take(into, from, &reply, true, scenario.flaw);
                }
            }
            Step::Pull(..) => {}
            Step::Ask(into, from) => {
                let hold = next.node(into).horizon(into);
                next.pass = Some(Pass { into, from, hold, reply: None });
            }
            Step::Answer => {
                let pass = next.pass.take().unwrap();
                let reply = next.answer(pass.into, pass.from);
                next.pass = reply.is_some().then_some(Pass { reply, ..pass });
            }
            Step::Deliver | Step::Cut => {
                let Pass { into, from, reply, .. } = next.pass.take().unwrap();
                next.take(into, from, &reply.unwrap(), step == Step::Deliver, scenario.flaw);
            }
            Step::Lose => next.pass = None,
            Step::Reclaim(at) => {
                if self.may_reclaim(at, scenario.flaw) {
                    next.node(at).reclaim(at);
                }
            }
        }
        next
    }

    fn node(&mut self, index: usize) -> &mut Node {
        self.nodes[index].as_mut().unwrap()
    }

    fn act(&mut self, at: usize, act: Act) {
        let roster = self.node(at).roster.clone();
        let lineage = &roster.lineage;
        if act == Act::Admit {
            let mut roster = roster.try_clone().unwrap();
            enter(&mut roster, LAST);
            self.nodes[LAST] = Some(Node::new(roster, None));
            return;
        } else if act == Act::Forget {
            self.forgotten = true;
            return self.node(at).change_roster(|it| _ = it.enrol(member(LAST, true)).unwrap());
        }
        let mut record = self.node(at).record.as_deref().unwrap().try_clone().unwrap();
        let (event, mark) = (self.node(at).tick(at, &record.mark), &mut record.mark);
        if act == Act::Remove {
            let seen = |dot: Dot| mark.history.covers(dot, lineage) || mark.version_dot() == dot;
            (self.removed, self.owed) = (true, self.owed.filter(|&dot| !seen(dot)));
            mark.note_removal(event, lineage).unwrap();
            return self.node(at).log(record.into_tombstone());
        }
        if act == Act::Rename {
            mark.names.clear();
        }
        match act {
            Act::Update => mark.add_version(event, true, lineage).unwrap(),
            _ => mark.add_name(Place::new(FileId::ROOT, b"new").unwrap(), event, lineage).unwrap(),
        }
        self.owed = Some(event);
        self.node(at).log(record);
    }

    /// As `serve::changes`; `None` if the asker is told that it is forgotten.
    fn answer(&mut self, into: usize, from: usize) -> Option<Reply> {
        let cursor = self.node(into).cursors[from];
        let source = self.node(from);
        if source.roster.is_forgotten(replica(into)) {
            self.node(into).change_roster(|it| _ = it.enrol(member(into, true)).unwrap());
            return None;
        } else if source.roster.member(replica(into)).is_none() {
            source.change_roster(|it| _ = it.enrol(member(into, false)).unwrap());
        }
        let (roster, head) = (source.roster.clone(), source.head);
        let end = VersionVector::of(dot(from, head)).unwrap();
        if !source.ledger.has_merged(replica(from), end.latest(), &roster.lineage) {
            let mut ledger = Ledger::try_clone(&source.ledger).unwrap();
            ledger.credit(replica(from), &end, &roster.lineage).unwrap();
            source.ledger = Rc::new(ledger);
        }
        let record = source.record.clone().filter(|_| head > cursor);
        Some(Reply { roster, ledger: source.ledger.clone(), record, head })
    }

    /// As `Follower::read_log`.
    fn take(&mut self, into: usize, from: usize, reply: &Reply, whole: bool, flaw: Option<Flaw>) {
        let node = self.node(into);
        if node.roster.digest() != reply.roster.digest() {
            node.change_roster(|it| _ = it.merge(&reply.roster).unwrap());
        }
        if node.roster.is_forgotten(replica(from)) {
            return;
        }
        if let Some(record) = &reply.record {
            node.merge(into, record, flaw);
        }
        node.cursors[from] = reply.head;
        if whole {
            let mut ledger = Ledger::try_clone(&node.ledger).unwrap();
            if ledger.absorb(replica(into), replica(from), &reply.ledger, &node.roster).unwrap() {
                node.ledger = Rc::new(ledger);
            }
        }
    }

    fn may_reclaim(&self, at: usize, flaw: Option<Flaw>) -> bool {
        let Some(node) = self.nodes[at].as_ref().filter(|_| self.has_tombstone(at)) else {
            return false;
        };
        let horizon = match flaw {
            Some(Flaw::OnePhase) => {
                let others = self.counted().filter(|&(index, _)| index != at);
                let seen = others.map(|(index, it)| {
                    it.ledger.confirmed(replica(index), dot(at, 0).writer, &it.roster.lineage)
                });
                seen.min().unwrap()
            }
            _ => node.horizon(at),
        };
        let held = self.pass.as_ref().is_some_and(|it| it.into == at && it.hold < node.head);
        node.head <= horizon && (!held || flaw == Some(Flaw::NoHold))
    }

    /// The replicas that nobody has forgotten.
    fn counted(&self) -> impl Iterator<Item = (usize, &Node)> {
        let nodes = self.nodes.iter().enumerate().take(REPLICAS - usize::from(self.forgotten));
        nodes.filter_map(|(index, node)| Some((index, node.as_ref()?)))
    }

    pub fn exists(&self, at: usize) -> bool {
        self.nodes[at].is_some()
    }

    pub fn is_live(&self, at: usize) -> bool {
        self.nodes[at].as_ref().is_some_and(Node::is_live)
    }

    pub fn has_tombstone(&self, at: usize) -> bool {
        self.nodes[at].as_ref().is_some_and(|node| node.record.is_some() && !node.is_live())
    }

    /// Whether one replica has reclaimed a file that has a name somewhere, or is owed one.
    pub fn is_premature(&self) -> bool {
        self.counted().any(|(_, node)| node.reclaimed)
            && (self.owed.is_some() || self.counted().any(|(_, node)| node.is_live()))
    }

    pub fn has_retaken_tombstone(&self) -> bool {
        self.counted().any(|(at, node)| node.reclaimed && self.has_tombstone(at))
    }

    /// Whether all have the same live file, with what it is owed, or else all have nothing.
    pub fn is_settled(&self) -> bool {
        let first = self.nodes[0].as_ref().unwrap();
        let digest = |node: &Node| node.record.as_ref().map(Shared::digest);
        let right = match &first.record {
            None => self.removed && self.owed.is_none(),
            Some(record) => {
                let mark = &record.mark;
                let has =
                    |dot| mark.version_dot() == dot || mark.names.iter().any(|n| n.dot == dot);
                mark.is_live() && self.owed.map_or(!self.removed, has)
            }
        };
        right && self.counted().all(|(_, node)| digest(node) == digest(first))
    }

    /// A position is only ever compared with a dot of the file, with the end of its log, or with
    /// the end that a reply in flight gives. States that agree on those comparisons count as one,
    /// so they are finitely many however often a tombstone is logged. They can differ only in which
    /// of two concurrent dots to come will be the greater.
    pub fn fingerprint(&self) -> u64 {
        let reply = self.pass.as_ref().and_then(|pass| Some((pass.from, pass.reply.as_ref()?)));
        let rank = |log: usize, position: u64| {
            let reaches = |end: Option<u64>| u8::from(end.is_some_and(|end| position >= end));
            let events = self.nodes[log].iter().flat_map(|node| node.events);
            events.map(|it| reaches(Some(it))).sum::<u8>()
                + reaches(self.nodes[log].as_ref().map(|node| node.head))
                + reaches(reply.filter(|&(from, _)| from == log).map(|(_, reply)| reply.head))
        };
        let mut key = Vec::with_capacity(160);
        let knowledge = |key: &mut Vec<u8>, roster: u64, ledger: &Ledger, record: Option<u64>| {
            key.extend(roster.to_le_bytes());
            key.extend(record.unwrap_or(0).to_le_bytes());
            for row in 0..REPLICAS {
                let confirmed =
                    |log| ledger.confirmed(replica(row), dot(log, 0).writer, &Default::default());
                key.extend((0..REPLICAS).map(|log| rank(log, confirmed(log))));
            }
        };
        key.extend([self.done, self.owed.is_some().into()]);
        for node in self.nodes.iter().flatten() {
            let record = node.record.as_ref().map(Shared::digest);
            knowledge(&mut key, node.roster.digest(), &node.ledger, record);
            key.extend((0..REPLICAS).map(|log| rank(log, node.cursors[log])));
            key.push(node.reclaimed.into());
        }
        if let Some(pass) = &self.pass {
            key.extend([pass.into as u8, pass.from as u8, rank(pass.into, pass.hold)]);
        }
        if let Some((from, reply)) = reply {
            let record = reply.record.as_ref().map(Shared::digest);
            knowledge(&mut key, reply.roster.digest(), &reply.ledger, record);
            key.push(rank(from, reply.head));
        }
        let mut hasher = DefaultHasher::new();
        hasher.write(&key);
        hasher.finish()
    }
}
