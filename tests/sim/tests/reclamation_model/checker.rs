// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Visits every state of a scenario breadth first, then seeks fair executions that never settle.

use crate::world::{Scenario, Step, World, REPLICAS};
use std::collections::{HashMap, VecDeque};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A file is reclaimed though it has a name, or has one again after it was reclaimed.
    Premature,
    /// Gossip can do nothing more, and the replicas have not settled.
    Deadlock,
    /// Fair gossip can go on for ever without settling.
    Livelock,
}

pub struct Findings {
    pub states: usize,
    /// With a shortest way to it.
    pub fault: Option<(Fault, Vec<Step>)>,
    /// A shortest way for a replica to take a tombstone that it has reclaimed.
    pub retaken: Option<Vec<Step>>,
}

struct State {
    parent: Option<(u32, Step)>,
    settled: bool,
    /// The successors by gossip, each with the duty of fairness that the step meets, as a bit.
    edges: Box<[(u32, u16)]>,
}

fn pull_duty((into, from): (usize, usize)) -> u16 {
    1 << (REPLICAS + into * REPLICAS + from)
}

fn duty(world: &World, step: Step) -> u16 {
    match step {
        Step::Reclaim(at) => 1 << at,
        Step::Pull(into, from) => pull_duty((into, from)),
        Step::Deliver => pull_duty(world.slow_link().unwrap()),
        _ => 0,
    }
}

fn trace(states: &[State], mut at: usize) -> Vec<Step> {
    let mut steps = Vec::new();
    while let Some((parent, step)) = states[at].parent {
        steps.insert(0, step);
        at = parent as usize;
    }
    steps
}

pub fn check(scenario: &Scenario) -> Findings {
    let start = World::new(scenario);
    let mut numbers = HashMap::from([(start.fingerprint(), 0)]);
    let mut states = vec![State { parent: None, settled: start.is_settled(), edges: [].into() }];
    let (mut queue, mut retaken) = (VecDeque::from([(0, start)]), None);
    while let Some((at, world)) = queue.pop_front() {
        if world.is_premature() {
            let fault = Some((Fault::Premature, trace(&states, at)));
            return Findings { states: states.len(), fault, retaken };
        } else if retaken.is_none() && world.has_retaken_tombstone() {
            retaken = Some(trace(&states, at));
        }
        let mut edges = Vec::new();
        for step in world.steps(scenario) {
            let next = world.after(step, scenario);
            let number = *numbers.entry(next.fingerprint()).or_insert_with(|| {
                let parent = Some((at as u32, step));
                states.push(State { parent, settled: next.is_settled(), edges: [].into() });
                queue.push_back((states.len() - 1, next));
                states.len() as u32 - 1
            });
            if !matches!(step, Step::Act(..)) {
                edges.push((number, duty(&world, step)));
            }
        }
        states[at].edges = edges.into();
    }
    let duties = scenario.links.iter().fold((1 << REPLICAS) - 1, |all, &it| all | pull_duty(it));
    let fault = unsettled(&states, duties).map(|(fault, at)| (fault, trace(&states, at)));
    Findings { states: states.len(), fault, retaken }
}

/// An endless execution ends up within one component. It can be fair only if the component's own
/// edges meet every duty, and then it can visit all of the component again and again.
fn unsettled(states: &[State], duties: u16) -> Option<(Fault, usize)> {
    let component = components(states);
    let (mut met, mut has_exit) = (vec![0; states.len()], vec![false; states.len()]);
    for (state, &own) in states.iter().zip(&component) {
        for &(next, duty) in &state.edges {
            match component[next as usize] == own {
                true => met[own] |= duty,
                false => has_exit[own] = true,
            }
        }
    }
    (0..states.len()).filter(|&at| !states[at].settled).find_map(|at| match component[at] {
        own if !has_exit[own] => Some((Fault::Deadlock, at)),
        own if met[own] == duties => Some((Fault::Livelock, at)),
        _ => None,
    })
}

/// Names each state's strongly connected component by one of its states, after Tarjan.
fn components(states: &[State]) -> Vec<usize> {
    const NONE: usize = usize::MAX;
    let unset = || vec![NONE; states.len()];
    let (mut order, mut low, mut component) = (unset(), unset(), unset());
    let (mut open, mut visited) = (Vec::new(), 0);
    for root in 0..states.len() {
        let mut path = Vec::from_iter((order[root] == NONE).then_some((root, 0)));
        while let Some((at, edge)) = path.pop() {
            if order[at] == NONE {
                (order[at], low[at]) = (visited, visited);
                visited += 1;
                open.push(at);
            }
            match states[at].edges.get(edge).map(|&(next, _)| next as usize) {
                Some(next) if order[next] == NONE => path.extend([(at, edge), (next, 0)]),
                Some(next) => {
                    if component[next] == NONE {
                        low[at] = low[at].min(low[next]);
                    }
                    path.push((at, edge + 1));
                }
                None => {
                    while low[at] == order[at] && component[at] == NONE {
                        component[open.pop().unwrap()] = at;
                    }
                }
            }
        }
    }
    component
}
