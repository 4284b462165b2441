// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes libFuzzer programs of the targets that the seeded tests run.

#[path = "../../userspace/common/tests/fuzz/mod.rs"]
mod tables;

pub use ficus_sim::fuzz::*;

pub const TABLES: Target = Target { samples: tables::samples, run: tables::run };

/// Puts the samples in the corpus that `FICUS_CORPUS` names.
pub fn sow(target: Target) {
    let Some(corpus) = std::env::var_os("FICUS_CORPUS") else { return };
    for (index, sample) in (target.samples)().iter().enumerate() {
        let path = std::path::Path::new(&corpus).join(format!("sample-{index}"));
        std::fs::write(path, sample).expect("the corpus cannot be written");
    }
}

#[macro_export]
macro_rules! drive {
    ($target:expr) => {
        libfuzzer_sys::fuzz_target!(init: $crate::sow($target), |input: &[u8]| {
            ($target.run)(input);
        });
    };
}
