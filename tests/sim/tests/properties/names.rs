// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Escapes and conflict names.

use crate::arbitrary::any;
use crate::{damage, for_seeds};
use ficus_sim::base::error::Error;
use ficus_sim::base::posix::is_file_name;
use ficus_sim::base::text::{unescape, Escaped};
use ficus_sim::model::conflict_name::conflict_name;
use ficus_sim::rng::Rng;

fn bytes(rng: &mut Rng, length: usize) -> Vec<u8> {
    let byte = |_| if rng.one_in(2) { any(rng) } else { *rng.pick(b"\\#. \n0137").unwrap() };
    (0..length).map(byte).collect()
}

/// At most `length` bytes, in characters of every width.
fn text(rng: &mut Rng, length: usize, alphabet: &[char]) -> String {
    let mut text: String = (0..length).map(|_| rng.pick(alphabet).unwrap()).collect();
    while text.len() > length {
        text.pop();
    }
    text
}

#[test]
fn any_bytes_escape_to_one_printable_word_and_back() {
    for_seeds(10_000, |rng| {
        let length = rng.below(40);
        let original = bytes(rng, length);
        let mut word = Escaped(&original).to_string().into_bytes();
        assert!(word.iter().all(|&byte| byte.is_ascii_graphic() && byte != b'#'));
        assert_eq!(unescape(&word).unwrap().0, original);
        damage(&mut word, rng);
        match unescape(&word) {
            Ok(bytes) => assert!(bytes.len() <= word.len()),
            Err(error) => assert!(error == Error::EINVAL && word.contains(&b'\\')),
        }
    });
}

#[test]
fn a_conflict_name_is_a_valid_name_and_each_attempt_gives_another() {
    for_seeds(10_000, |rng| {
        let length = if rng.one_in(2) { 255 } else { 1 + rng.below(255) };
        let mut original = bytes(rng, length);
        original.iter_mut().filter(|byte| matches!(byte, 0 | b'/')).for_each(|byte| *byte = 0x80);
        let (host, id, attempt) = (any(rng), any(rng), any::<u32>(rng));
        let name = |attempt| conflict_name(&original, host, id, attempt).unwrap();
        assert!(name(attempt).len() <= 255 && is_file_name(&name(attempt)));
        assert_ne!(name(attempt), name(attempt.wrapping_add(1)));
    });
}

#[test]
fn a_conflict_name_keeps_the_extension_and_whole_characters() {
    for_seeds(10_000, |rng| {
        let length = rng.below(32);
        let extension = format!(".{}", text(rng, length, &['x', 'é', '字']));
        let room = 254 - extension.len();
        let length = if rng.one_in(2) { room } else { rng.below(room) };
        let stem = format!("s{}", text(rng, length, &['a', '.', 'é', '字', '🌳']));
        let original = format!("{stem}{extension}");
        let name = conflict_name(original.as_bytes(), any(rng), any(rng), 0).unwrap();
        let name = String::from_utf8(name.0).unwrap();
        let (kept, _) = name.split_once(".ficus-conflict-").unwrap();
        assert!(name.len() <= 255 && name.ends_with(&extension) && stem.starts_with(kept));
        assert!(kept == stem || name.len() > 251, "{name} is cut too short");
    });
}
