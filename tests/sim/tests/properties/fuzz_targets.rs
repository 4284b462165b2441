// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The fuzz targets, on their samples and on seeded damage to those.

use crate::{damage, for_seeds};
use ficus_sim::fuzz::{self, Target};

fn survives(target: Target, seeds: u64) {
    let (samples, mut taken) = ((target.samples)(), 0);
    for (index, sample) in samples.iter().enumerate() {
        assert!((target.run)(sample), "sample {index} is refused");
    }
    for_seeds(seeds, |rng| {
        let mut input = rng.pick(&samples).unwrap().clone();
        damage(&mut input, rng);
        taken += u64::from((target.run)(&input));
    });
    assert!(taken > seeds / 20, "only {taken} damaged inputs got past the decoders");
}

#[test]
fn damaged_frames_are_survived() {
    survives(fuzz::FRAMES, 1000);
}

#[test]
fn damaged_requests_are_survived() {
    survives(fuzz::REQUESTS, 1000);
}

#[test]
fn damaged_replies_are_survived() {
    survives(fuzz::REPLIES, 2000);
}

#[test]
fn a_damaged_mark_or_bookmark_is_survived() {
    survives(fuzz::MARKS, 2000);
}

#[test]
fn a_damaged_log_graveyard_checkpoint_or_volume_file_is_survived() {
    survives(fuzz::LOG, 8000);
}
