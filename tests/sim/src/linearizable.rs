// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks that concurrent operations can be explained by one order in which each takes effect at an
//! instant between its start and its end.

use std::collections::BTreeSet;
use std::fmt::Debug;

/// What one copy of something does.
pub trait Model: Clone + Debug + Ord {
    type Request: Debug;
    type Response: Debug + PartialEq;

    fn apply(&mut self, request: &Self::Request) -> Self::Response;
}

#[derive(Debug)]
pub struct Call<M: Model> {
    pub host: usize,
    pub request: M::Request,
    pub began: u64,
    /// When it ended, and how. One that failed may take effect at any later time, or never.
    pub ended: Option<(u64, M::Response)>,
}

/// It takes up to 128 calls.
pub fn is_linearizable<M: Model>(start: M, calls: &[Call<M>]) -> bool {
    assert!(calls.len() <= 128);
    let (mut open, mut seen) = (vec![(0u128, start)], BTreeSet::new());
    while let Some((placed, state)) = open.pop() {
        let unplaced = || calls.iter().enumerate().filter(|(index, _)| (placed >> index) & 1 == 0);
        let Some(first_end) = unplaced().filter_map(|(_, it)| Some(it.ended.as_ref()?.0)).min()
        else {
            return true;
        };
        // Those that are known to have happened are tried first, which finds most orders at once.
        let mut candidates: Vec<_> = unplaced().filter(|(_, it)| it.began < first_end).collect();
        candidates.sort_by_key(|(_, it)| it.ended.is_some());
        for (index, call) in candidates {
            let mut next = state.clone();
            let response = next.apply(&call.request);
            let fits = call.ended.as_ref().map_or(next != state, |(_, given)| *given == response);
            if fits && seen.insert((placed | (1 << index), next.clone())) {
                open.push((placed | (1 << index), next));
            }
        }
    }
    false
}
