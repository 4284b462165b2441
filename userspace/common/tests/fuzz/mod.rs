// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The fuzz target for configuration files.

use std::fmt::Debug;

use ficus_common::key::Key;
use ficus_common::peers::Peer;
use ficus_common::resolvers::{self, Rules};
use ficus_common::table::{Entry, Table};
use ficus_common::text::is_hidden;
use ficus_common::voltab::Volume;

pub fn samples() -> Vec<Vec<u8>> {
    let key = Key::of(b"b");
    let texts = [
        "# mine\nhome /srv/my\\040home # café\n\nusb /media/a#b defaults,noauto\n".to_owned(),
        format!("\u{feff}b {key} [fe80::1%eth0]:99 # b\r\nc\t{} c.example", Key::of(b"c")),
        "home d/**/*.[ch] newest\n* *.log timeout=5 /bin/x a\\040b %o\n".to_owned(),
    ];
    texts.map(String::into_bytes).into()
}

fn check_complaint(path: &str, text: &[u8], message: &str) {
    let line = message.strip_prefix(path).and_then(|rest| rest.split(':').nth(1)?.parse().ok());
    let lines = 1..=1 + text.iter().filter(|byte| b"\r\n".contains(byte)).count();
    assert!(line.is_some_and(|line| lines.contains(&line)), "{message:?} names no line");
    assert!(!message.contains(is_hidden), "{message:?}");
}

fn read_as<E: Entry + Debug + PartialEq>(text: &[u8]) -> bool {
    let table = Table::<E>::parse(text);
    let Ok(table) = table.map_err(|error| check_complaint(E::PATH, text, &format!("{error:#}")))
    else {
        return false;
    };
    let rewritten: String = table.entries().map(|entry| entry.format() + "\n").collect();
    let again = Table::<E>::parse(rewritten.as_bytes()).unwrap();
    assert_eq!(Vec::from_iter(again.entries()), Vec::from_iter(table.entries()));
    true
}

/// Each kind of file is read and can be written again, or is refused in one harmless line that
/// names a line of it. Returns whether any kind was read.
pub fn run(text: &[u8]) -> bool {
    let rules = Rules::parse(text)
        .map_err(|error| check_complaint(resolvers::PATH, text, &format!("{error:#}")));
    read_as::<Volume>(text) | read_as::<Peer>(text) | rules.is_ok()
}
