// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whom the host "own" trusts and dials. A host's key is the hash of its name.

use super::*;

fn key(host: &str) -> Key {
    Key::of(host.as_bytes())
}

fn addresses(text: &str) -> Vec<Address> {
    text.split_whitespace().map(|word| word.parse().unwrap()).collect()
}

fn list(circle: &mut Circle, peers: &[(&str, &str)], revoked: &[&str]) {
    let line = |(host, address): &(&str, &str)| format!("{host} {} {address}\n", key(host));
    let peers = Peers::parse(peers.iter().map(line).collect::<String>().as_bytes()).unwrap();
    let revoked: Vec<_> = revoked.iter().map(|host| key(host).to_string()).collect();
    let revoked = Revoked::parse(revoked.join("\n").as_bytes()).unwrap();
    circle.set_tables(vec![key("own")], Some(&peers), Some(&revoked));
}

/// Each volume is given as the hosts that it is shared with, all of which have replicas.
fn grant(circle: &mut Circle, volumes: &[&str]) {
    let shares = volumes.iter().enumerate().flat_map(|(number, hosts)| {
        hosts.split(' ').map(move |host| Share {
            volume: number.to_string().parse().unwrap(),
            host: host.parse().unwrap(),
            key: key(host),
            access: "rw".into(),
            root_squash: true,
            grant: host.parse().unwrap(),
        })
    });
    let shares: Vec<_> = shares.collect();
    circle.set_replicas(shares.iter().map(|share| share.key.clone()).collect());
    circle.set_grants(shares);
}

fn circle(known: &[u8], peers: &[(&str, &str)], volumes: &[&str]) -> Circle {
    let mut circle = Circle::new("own".parse().unwrap(), Known::parse(known).unwrap());
    list(&mut circle, peers, &[]);
    grant(&mut circle, volumes);
    circle
}

fn trusted(circle: &Circle) -> Vec<&str> {
    let mut names: Vec<_> = circle.peers().map(|peer| peer.host.as_str()).collect();
    names.sort();
    names
}

fn leads_to(circle: &Circle, host: &str) -> Option<Vec<Address>> {
    let Target { peer, leads, .. } = circle.targets(|it| *it == key(host)).pop()?;
    Some(peer.address.into_iter().chain(leads).collect())
}

#[test]
fn an_introduction_lasts_as_long_as_the_grant_and_yields_to_a_revocation() {
    let mut circle = circle(b"", &[("a", "a")], &["own a c d"]);
    assert_eq!(trusted(&circle), ["a", "c", "d"]);
    grant(&mut circle, &["own a c"]);
    assert!(circle.is_stranger(&"d".parse().unwrap(), &key("d")));
    list(&mut circle, &[("a", "a")], &["c"]);
    assert_eq!(trusted(&circle), ["a"]);
}

#[test]
fn a_grant_does_not_bring_back_a_line_that_was_taken_out() {
    // The grant is seen only after the line has gone.
    let mut running = circle(b"", &[("a", "a")], &["own"]);
    list(&mut running, &[], &[]);
    grant(&mut running, &["own a"]);
    assert!(trusted(&running).is_empty());

    // The line goes while the daemon is stopped.
    let known = circle(b"", &[("a", "a")], &["own a"]).take_unsaved().unwrap();
    assert!(trusted(&circle(&known, &[], &["own a"])).is_empty());
    assert_eq!(trusted(&circle(&known, &[("a", "a")], &["own a"])), ["a"]);
}

#[test]
fn nobody_is_cut_off_or_introduced_until_all_has_been_read() {
    let mut circle = Circle::new("own".parse().unwrap(), Known::parse(b"").unwrap());
    list(&mut circle, &[], &[]);
    assert!(!circle.is_stranger(&"c".parse().unwrap(), &key("c")));
    circle.set_tables(vec![key("own")], Some(&Peers::parse(b"").unwrap()), None);
    grant(&mut circle, &["own c"]);
    assert!(trusted(&circle).is_empty());
}

#[test]
fn hints_add_no_key_and_count_only_between_hosts_that_share_a_volume() {
    let mut circle = circle(b"", &[("a", "a"), ("b", "b")], &["own a c", "own b"]);
    let hints = |address| ["c", "stranger"].map(|host| (key(host), addresses(address))).into();
    circle.learn(&key("a"), addresses("a"), hints("by-a"));
    circle.learn(&key("b"), addresses("b"), hints("by-b"));
    assert_eq!(trusted(&circle), ["a", "b", "c"]);
    assert_eq!(leads_to(&circle, "c"), Some(addresses("by-a")));

    circle.learn(&key("c"), addresses("c1 c2"), Hints::new());
    assert_eq!(leads_to(&circle, "c"), Some(addresses("c1 c2 by-a")));
    assert_eq!(circle.hints_for(&key("a")), [(key("c"), addresses("c1 c2"))].into());
    assert_eq!(circle.hints_for(&key("b")), Hints::new());
}

#[test]
fn the_peers_file_comes_first_and_a_host_with_no_address_there_is_never_dialed() {
    let mut circle = circle(b"", &[("a", "written"), ("b", "-")], &["own a b"]);
    circle.learn(&key("a"), addresses("moved"), [(key("b"), addresses("b"))].into());
    circle.learn(&key("b"), addresses("b"), Hints::new());
    assert_eq!(leads_to(&circle, "a"), Some(addresses("written moved")));
    assert_eq!(leads_to(&circle, "b"), None);
}

#[test]
fn what_a_teller_can_add_is_bounded() {
    let mut circle = circle(b"", &[("a", "a")], &["own a"]);
    let many: Vec<_> = (0..100).flat_map(|number| addresses(&format!("h{number}"))).collect();
    let hints = (0..1000).map(|number| (key(&number.to_string()), many.clone())).collect();
    circle.learn(&key("a"), many, hints);
    assert_eq!(circle.addresses(&key("a")).len(), 1 + MOST_ADDRESSES);
    let (_, kept) = &circle.hearsay[0];
    assert!(kept.len() < HINT_BYTES / 64 && kept.values().all(|it| it.len() == MOST_ADDRESSES));
}
