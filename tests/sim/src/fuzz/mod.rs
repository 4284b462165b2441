// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The fuzz targets' bodies, run by `tests/fuzz` with libFuzzer and `tests/properties` with seeds.

mod frames;
mod replies;
mod requests;
mod store;

pub struct Target {
    /// Valid inputs.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Panics if the input does harm, and returns whether it was accepted.
    pub run: fn(&[u8]) -> bool,
}

pub const FRAMES: Target = Target { samples: frames::samples, run: frames::run };
pub const REQUESTS: Target = Target { samples: requests::samples, run: requests::run };
pub const REPLIES: Target = Target { samples: replies::samples, run: replies::run };
pub const MARKS: Target = Target { samples: store::mark_samples, run: store::run_mark };
pub const LOG: Target = Target { samples: store::file_samples, run: store::run_file };

/// Separates messages. Unlike a length, it stays right when one of them grows.
const SEPARATOR: &[u8] = b"\xfe|\xfe";

fn join(choice: usize, messages: &[Vec<u8>]) -> Vec<u8> {
    [vec![choice as u8], messages.join(SEPARATOR)].concat()
}

/// An input's first byte chooses one of `choices`.
fn choose<'i, T: Copy>(input: &'i [u8], choices: &[T]) -> (T, &'i [u8]) {
    let (&first, rest) = input.split_first().unwrap_or((&0, &[]));
    (choices[usize::from(first) % choices.len()], rest)
}

fn messages(mut rest: &[u8]) -> Vec<&[u8]> {
    let mut found = Vec::new();
    while let Some(at) = rest.windows(SEPARATOR.len()).position(|it| it == SEPARATOR) {
        found.push(&rest[..at]);
        rest = &rest[at + SEPARATOR.len()..];
    }
    found.push(rest);
    found
}
