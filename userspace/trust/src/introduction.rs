// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which hosts are trusted only because a volume here is shared with them.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use ficus_common::control;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::report::{self, Share};

use crate::known::{Acquaintance, Known};
use crate::regrants::standing_shares;
use crate::revoked::Revoked;

/// Any writable host can add grants, so what they cost here is bounded.
pub const MOST_INTRODUCED: usize = 256;

/// Whether this host's administrator has taken the key away.
pub fn is_barred(key: &Key, revoked: &Revoked, known: &Known) -> bool {
    revoked.get(&key.to_name()).is_some() || Acquaintance::of(known, key).listed
}

/// The hosts with a grant that are neither `listed` nor barred. `own` is this host's name.
///
/// Commands choose a connection by name, and any writable host can put any name in a grant. So a
/// name that another key has too is not given out: the host gets one made from its key.
pub fn introduced(
    own: &Name,
    listed: &[Peer],
    shares: &[Share],
    is_barred: impl Fn(&Key) -> bool,
) -> Vec<Peer> {
    let mut names = BTreeMap::new();
    for Share { host, key, .. } in shares {
        let is_new = !listed.iter().any(|peer| peer.key == *key) && !is_barred(key);
        if is_new && names.len() < MOST_INTRODUCED {
            names.entry(key).or_insert(host);
        }
    }
    let mut taken: HashSet<_> = listed.iter().map(|peer| peer.host.clone()).collect();
    taken.insert(own.clone());
    let aliases: Vec<_> = names.iter().map(|(key, host)| alias(host, key)).collect();
    let is_contested = |host: &Name| {
        taken.contains(host)
            || names.values().filter(|other| **other == host).count() > 1
            || aliases.iter().flatten().any(|alias| alias == host)
    };
    let named = names.iter().zip(&aliases).filter_map(|((key, host), alias)| {
        let host = if is_contested(host) { alias.as_ref()? } else { host };
        Some(Peer { host: host.clone(), key: (*key).clone(), address: None })
    });
    let mut named: Vec<_> = named.collect();
    named.retain(|peer| taken.insert(peer.host.clone()));
    named
}

fn alias(host: &Name, key: &Key) -> Option<Name> {
    format!("{host:.47}-{key:.16}").parse().ok()
}

/// The same, from the files and the module, for those who are not the daemon.
pub fn introduced_now(own: &Name, peers: &Peers) -> Result<Vec<Peer>> {
    if !control::module_is_loaded() {
        return Ok(Vec::new());
    }
    let (revoked, known, shares) = (Revoked::load()?, Known::load()?, standing_shares()?);
    // Only root can read this host's key, but its own replicas show the names that it goes by.
    let mut selves = report::replicas()?;
    selves.retain(|replica| replica.state == "local");
    let is_own = |share: &&Share| {
        let name = Some(share.host.as_str());
        selves.iter().any(|it| it.volume == share.volume && it.host.as_deref() == name)
    };
    let own_keys: Vec<_> = shares.iter().filter(is_own).map(|share| &share.key).collect();
    let listed: Vec<_> = peers.entries().cloned().collect();
    let is_out = |key: &Key| own_keys.contains(&key) || is_barred(key, &revoked, &known);
    Ok(introduced(own, &listed, &shares, is_out))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(text: &str) -> Key {
        Key::of(text.as_bytes())
    }

    /// On the host "own", with the peer "listed" and the key "barred" taken away.
    fn names(grants: &[(&str, &str)]) -> BTreeMap<Key, String> {
        let share = |&(host, of): &(&str, &str)| Share {
            volume: "home".parse().unwrap(),
            host: host.parse().unwrap(),
            key: key(of),
            access: "rw".into(),
            root_squash: true,
            grant: host.parse().unwrap(),
        };
        let listed = [Peer { host: "listed".parse().unwrap(), key: key("listed"), address: None }];
        let shares: Vec<_> = grants.iter().map(share).collect();
        let peers =
            introduced(&"own".parse().unwrap(), &listed, &shares, |it| *it == key("barred"));
        peers.into_iter().map(|peer| (peer.key, peer.host.to_string())).collect()
    }

    #[test]
    fn a_grant_introduces_a_key_unless_it_is_listed_or_barred() {
        let found = names(&[("c", "c"), ("c", "c"), ("other", "listed"), ("d", "barred")]);
        assert_eq!(found, [(key("c"), "c".into())].into());
    }

    #[test]
    fn no_grant_gives_a_key_the_name_of_another() {
        let alias_of_1 = format!("listed-{:.16}", key("1"));
        let grants = [("listed", "1"), ("own", "2"), ("c", "3"), ("c", "4"), (&alias_of_1, "5")];
        let found = names(&grants);
        for (host, of) in grants {
            assert_eq!(found[&key(of)], format!("{host}-{:.16}", key(of)));
        }
    }

    #[test]
    fn their_number_is_bounded() {
        let words: Vec<_> = (0..1000).map(|number| number.to_string()).collect();
        let grants: Vec<_> = words.iter().map(|word| (word.as_str(), word.as_str())).collect();
        assert_eq!(names(&grants).len(), MOST_INTRODUCED);
    }
}
