// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Seeded tests of laws that hold for all inputs. `FICUS_SOAK=1` tries twenty times as many.

mod arbitrary;
mod encodings;
mod fuzz_targets;
mod merging;
mod names;
mod patterns;

use ficus_sim::rng::Rng;
use std::panic::{catch_unwind, AssertUnwindSafe};

fn for_seeds(count: u64, mut check: impl FnMut(&mut Rng)) {
    let soak = std::env::var("FICUS_SOAK").is_ok_and(|value| value == "1");
    for seed in 0..count * if soak { 20 } else { 1 } {
        let outcome = catch_unwind(AssertUnwindSafe(|| check(&mut Rng(seed))));
        assert!(outcome.is_ok(), "seed {seed} fails");
    }
}

/// Damages a few places, favouring the values at which numbers and lengths overflow.
fn damage(bytes: &mut Vec<u8>, rng: &mut Rng) {
    for _ in 0..=rng.below(3) {
        let at = rng.below(bytes.len());
        let end = bytes.len().min(at + 8);
        match rng.below(7) {
            _ if bytes.is_empty() => bytes.push(rng.draw() as u8),
            0 => bytes.truncate(at),
            1 => drop(bytes.remove(at)),
            2 => drop(bytes.splice(at..=at, [0xff; 9].into_iter().chain([1]))),
            3 => bytes[at..end].fill(*rng.pick(&[0, 0xff]).unwrap()),
            4 => bytes[at] = rng.draw() as u8,
            _ => bytes[at] ^= 1 << rng.below(8),
        }
    }
}
