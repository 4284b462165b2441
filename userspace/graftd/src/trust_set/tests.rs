// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whom the host "own" trusts and dials. A host's key is the hash of its name.

use super::*;

fn key(host: &str) -> Key {
    Key::of(host.as_bytes())
}

fn addresses(text: &str) -> Vec<Address> {
    text.split_whitespace().map(|word| word.parse().unwrap()).collect()
}

fn list(trust_set: &mut TrustSet, peers: &[(&str, &str)], revoked: &[&str]) {
    let line = |(host, address): &(&str, &str)| format!("{host} {} {address}\n", key(host));
    let peers = Peers::parse(peers.iter().map(line).collect::<String>().as_bytes()).unwrap();
    let revoked: Vec<_> = revoked.iter().map(|host| key(host).to_string()).collect();
    let revoked = Revoked::parse(revoked.join("\n").as_bytes()).unwrap();
    trust_set.set_tables(vec![key("own")], Some(&peers), Some(&revoked));
}

/// Each volume is given as the hosts that it is shared with, all of which have replicas.
fn grant(trust_set: &mut TrustSet, volumes: &[&str]) {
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
    trust_set.set_replicas(shares.iter().map(|share| share.key.clone()).collect());
    trust_set.set_grants(shares);
}

fn trust_set(known: &[u8], peers: &[(&str, &str)], volumes: &[&str]) -> TrustSet {
    let mut trust_set = TrustSet::new("own".parse().unwrap(), Known::parse(known).unwrap());
    list(&mut trust_set, peers, &[]);
    grant(&mut trust_set, volumes);
    trust_set
}

fn trusted(trust_set: &TrustSet) -> Vec<&str> {
    let mut names: Vec<_> = trust_set.peers().map(|peer| peer.host.as_str()).collect();
    names.sort();
    names
}

fn leads_to(trust_set: &TrustSet, host: &str) -> Option<Vec<Address>> {
    let Target { peer, leads, .. } = trust_set.targets(|it| *it == key(host)).pop()?;
    Some(peer.address.into_iter().chain(leads).collect())
}

#[test]
fn an_introduction_lasts_as_long_as_the_grant_and_yields_to_a_revocation() {
    let mut trust_set = trust_set(b"", &[("a", "a")], &["own a c d"]);
    assert_eq!(trusted(&trust_set), ["a", "c", "d"]);
    grant(&mut trust_set, &["own a c"]);
    assert!(trust_set.is_stranger(&"d".parse().unwrap(), &key("d")));
    list(&mut trust_set, &[("a", "a")], &["c"]);
    assert_eq!(trusted(&trust_set), ["a"]);
}

#[test]
fn a_grant_does_not_bring_back_a_line_that_was_taken_out() {
    // The grant is seen only after the line has gone.
    let mut running = trust_set(b"", &[("a", "a")], &["own"]);
    list(&mut running, &[], &[]);
    grant(&mut running, &["own a"]);
    assert!(trusted(&running).is_empty());

    // The line goes while the daemon is stopped.
    let known = trust_set(b"", &[("a", "a")], &["own a"]).take_unsaved().unwrap();
    assert!(trusted(&trust_set(&known, &[], &["own a"])).is_empty());
    assert_eq!(trusted(&trust_set(&known, &[("a", "a")], &["own a"])), ["a"]);
}

#[test]
fn nobody_is_cut_off_or_introduced_until_all_has_been_read() {
    let mut trust_set = TrustSet::new("own".parse().unwrap(), Known::parse(b"").unwrap());
    list(&mut trust_set, &[], &[]);
    assert!(!trust_set.is_stranger(&"c".parse().unwrap(), &key("c")));
    trust_set.set_tables(vec![key("own")], Some(&Peers::parse(b"").unwrap()), None);
    grant(&mut trust_set, &["own c"]);
    assert!(trusted(&trust_set).is_empty());
}

#[test]
fn hints_add_no_key_and_count_only_between_hosts_that_share_a_volume() {
    let mut trust_set = trust_set(b"", &[("a", "a"), ("b", "b")], &["own a c", "own b"]);
    let hints = |address| ["c", "stranger"].map(|host| (key(host), addresses(address))).into();
    trust_set.learn(&key("a"), addresses("a"), hints("by-a"));
    trust_set.learn(&key("b"), addresses("b"), hints("by-b"));
    assert_eq!(trusted(&trust_set), ["a", "b", "c"]);
    assert_eq!(leads_to(&trust_set, "c"), Some(addresses("by-a")));

    trust_set.learn(&key("c"), addresses("c1 c2"), Hints::new());
    assert_eq!(leads_to(&trust_set, "c"), Some(addresses("c1 c2 by-a")));
    assert_eq!(trust_set.hints_for(&key("a")), [(key("c"), addresses("c1 c2"))].into());
    assert_eq!(trust_set.hints_for(&key("b")), Hints::new());
}

#[test]
fn the_peers_file_comes_first_and_a_host_with_no_address_there_is_never_dialed() {
    let mut trust_set = trust_set(b"", &[("a", "written"), ("b", "-")], &["own a b"]);
    trust_set.learn(&key("a"), addresses("moved"), [(key("b"), addresses("b"))].into());
    trust_set.learn(&key("b"), addresses("b"), Hints::new());
    assert_eq!(leads_to(&trust_set, "a"), Some(addresses("written moved")));
    assert_eq!(leads_to(&trust_set, "b"), None);
}

#[test]
fn what_a_teller_can_add_is_bounded() {
    let mut trust_set = trust_set(b"", &[("a", "a")], &["own a"]);
    let many: Vec<_> = (0..100).flat_map(|number| addresses(&format!("h{number}"))).collect();
    let hints = (0..1000).map(|number| (key(&number.to_string()), many.clone())).collect();
    trust_set.learn(&key("a"), many, hints);
    assert_eq!(trust_set.addresses(&key("a")).len(), 1 + MOST_ADDRESSES);
    let (_, kept) = &trust_set.hearsay[0];
    assert!(kept.len() < HINT_BYTES / 64 && kept.values().all(|it| it.len() == MOST_ADDRESSES));
}
