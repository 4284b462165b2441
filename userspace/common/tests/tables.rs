// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The configuration files as people write, save and damage them.

mod fuzz;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use ficus_common::key::Key;
use ficus_common::peers::{Peer, Peers};
use ficus_common::rate::{Limits, Rate};
use ficus_common::resolvers::Rules;
use ficus_common::table::{Entry, Table};
use ficus_common::voltab::{Voltab, Volume};

const SAMPLE: &str = "# mine\nhome /srv/my\\040home # café\n\nusb /media/a#b defaults,noauto\n";

fn volume(name: &str, store: &str, auto: bool) -> Volume {
    Volume { name: name.parse().unwrap(), store: store.into(), auto, limits: Limits::default() }
}

fn entries<E: Entry + Clone>(text: &[u8]) -> Vec<E> {
    Table::<E>::parse(text).unwrap().entries().cloned().collect()
}

fn complaint<E: Entry>(text: &[u8]) -> Option<String> {
    Table::<E>::parse(text).err().map(|error| format!("{error:#}"))
}

#[test]
fn every_way_of_saving_gives_the_same_table() {
    let expected = [volume("home", "/srv/my home", true), volume("usb", "/media/a#b", false)];
    for text in [
        SAMPLE.to_owned(),
        SAMPLE.replace('\n', "\r\n"),
        SAMPLE.replace('\n', "\r"),
        SAMPLE.replace('\n', " \n  "),
        SAMPLE.replace(' ', "\t \t"),
        SAMPLE.trim_end().to_owned(),
        format!("\u{feff}{SAMPLE}"),
    ] {
        assert_eq!(entries::<Volume>(text.as_bytes()), expected, "{text:?}");
    }
}

#[test]
fn every_way_of_saving_gives_the_same_peers_and_rules_or_names_the_line() {
    let peers = format!("# mine\nb {} b.example # café\n", Key::of(b"b"));
    let rules = "# mine\nhome my\\040café/* /usr/bin/sort -u # sorted\n";
    for (from, to) in [("\n", "\r\n"), (" ", "\t"), ("# mine", "\u{feff}# mine")] {
        let saved = |text: &str| text.replace(from, to).trim_end().as_bytes().to_vec();
        assert_eq!(entries::<Peer>(&saved(&peers)), entries::<Peer>(peers.as_bytes()));
        assert_eq!(Rules::parse(&saved(rules)).unwrap(), Rules::parse(rules.as_bytes()).unwrap());
    }
    for (text, cause) in [
        (&b"\n* caf\xe9 union"[..], ":2: 'caf\\351' is not a pattern: it is not UTF-8"),
        (b"\n*\xc2\xa0*.log union", ":2: it has the invisible character U+00A0"),
        (b"\n* \x1b[1m*.log union", ":2: it has the invisible character U+001B"),
        (b"\n* *.log union\0", ":2: it holds a zero byte"),
        (b"\xff\xfe*\0", ":1: the file is in UTF-16"),
    ] {
        let message = format!("{:#}", Rules::parse(text).unwrap_err());
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_bad_volume_is_named_by_file_line_and_cause() {
    for (line, cause) in [
        ("docs", "only one field"),
        ("docs /srv/d defaults 0 0", "5 fields"),
        ("docs srv/d", "must start with /"),
        ("docs /srv/my docs", "\\040"),
        ("docs /srv/d\\x", "three octal digits"),
        ("docs /srv/d\\000", "zero byte"),
        ("docs /srv/d\u{a0}", "U+00A0"),
        ("do/cs /srv/d", "not a name"),
        ("home /srv/d", "listed twice"),
        ("docs /srv/home/", "already the store of home"),
    ] {
        let text = format!("home /srv/home\r\n\r\n{line}\r\n");
        let message = complaint::<Volume>(text.as_bytes()).unwrap();
        assert!(message.starts_with("/etc/voltab:3: ") && message.contains(cause), "{message}");
    }
    assert!(complaint::<Volume>(b"\xff\xfeh\0").unwrap().contains("UTF-16"));
}

#[test]
fn only_peers_with_an_address_are_dialed() {
    let [a, b, c] = [b"a", b"b", b"c"].map(|seed| Key::of(seed));
    let peers = entries::<Peer>(format!("a {a}\nb {b} -\nc {c} [::1]:9").as_bytes());
    let addresses: Vec<_> = peers.into_iter().map(|peer| peer.address).collect();
    assert_eq!(addresses, [None, None, Some("[::1]:9".parse().unwrap())]);
}

#[test]
fn one_key_cannot_stand_for_two_hosts() {
    let key = Key::of(b"a");
    let message = complaint::<Peer>(format!("a {key}\nb {key}").as_bytes()).unwrap();
    assert!(message.starts_with("/etc/ficus/peers:2: b has the same key as a"), "{message}");
    let mut peers = Peers::parse(format!("a {key}").as_bytes()).unwrap();
    assert!(peers.set(Peer { host: "b".parse().unwrap(), key, address: None }).is_err());
}

#[test]
fn edits_keep_comments_and_line_endings() {
    let mut table = Voltab::parse(b"# top\r\na\t/a  # first\r\nb /b\r\nc   /c").unwrap();
    table.set(volume("a", "/new", false)).unwrap();
    table.remove(&"b".parse().unwrap()).unwrap();
    table.set(volume("d", "/d d", true)).unwrap();
    let expected = "# top\r\na /new noauto  # first\r\nc   /c\r\nd /d\\040d defaults\r\n";
    assert_eq!(String::from_utf8(table.to_bytes()).unwrap(), expected);
}

#[test]
fn any_run_of_edits_reads_back() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut table = Voltab::parse(SAMPLE.trim_end().as_bytes()).unwrap();
    for round in 0..2000 {
        let name = format!("v{}", rng.u8(..8)).parse().unwrap();
        if rng.bool() {
            let mut store = format!("/{round}/").into_bytes();
            store.extend((0..rng.usize(..20)).map(|_| rng.u8(1..)));
            let store = OsString::from_vec(store).into();
            let [send, receive] =
                [(); 2].map(|()| Rate(rng.bool().then(|| rng.u64(16..5000) << rng.u32(10..32))));
            table
                .set(Volume { name, store, auto: rng.bool(), limits: Limits { send, receive } })
                .unwrap();
        } else {
            table.remove(&name);
        }
        assert!(entries::<Volume>(&table.to_bytes()).iter().eq(table.entries()));
    }
    assert!(table.to_bytes().starts_with(SAMPLE.as_bytes()));
}

#[test]
fn damaged_files_are_read_or_explained_in_one_line() {
    let mut rng = fastrand::Rng::with_seed(4);
    for sample in fuzz::samples() {
        assert!(fuzz::run(&sample));
        let read = (0..10_000).filter(|_| {
            let mut text = sample.clone();
            for _ in 0..rng.usize(1..4) {
                let special = *rng.choice(b" \r\n#\\:[]%").unwrap();
                let (at, byte) =
                    (rng.usize(..text.len()), if rng.bool() { rng.u8(..) } else { special });
                text.splice(at..at + rng.usize(..2), [byte]);
            }
            fuzz::run(&text)
        });
        assert!((100..10_000).contains(&read.count()));
    }
}

#[test]
fn limits_are_rates_or_are_refused_by_line() {
    let table =
        Voltab::parse(b"home /srv/home send=20m,noauto,receive=none,receive=65537").unwrap();
    let expected = Limits { send: Rate(Some(20 << 20)), receive: Rate(Some(65537)) };
    assert_eq!(table.entries().next().unwrap().limits, expected);
    for (rate, cause) in [
        ("", "not a rate"),
        ("1.5M", "not a rate"),
        ("99999999999999G", "not a rate"),
        ("0", "the least is 16K"),
    ] {
        let error =
            Voltab::parse(format!("\nhome /srv/home send={rate}").as_bytes()).err().unwrap();
        let message = format!("{error:#}");
        assert!(message.contains("voltab:2") && message.contains(cause), "{message}");
    }
}
