// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The hosts that this one trusts, and where they may be. It does no I/O.

use std::collections::{BTreeMap, HashSet};

use ficus_common::address::Address;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::report::Share;
use ficus_trust::introduction::{introduced, is_barred};
use ficus_trust::known::{Acquaintance, Known};
use ficus_trust::listening::MOST_ADDRESSES;
use ficus_trust::revoked::Revoked;

/// Other hosts' keys, each with the addresses that it may be at.
pub type Hints = BTreeMap<Key, Vec<Address>>;

/// What is kept of one host's hints, which also bounds what it is sent.
const HINT_BYTES: usize = 8 << 10;
/// Hints are kept from this many hosts.
const MOST_TELLERS: usize = 32;
/// The most addresses that are tried for one host.
const MOST_LEADS: usize = 16;
/// Addresses are not remembered for more hosts than this.
const MOST_KNOWN: usize = 1024;

/// A host to keep a connection to.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    /// Its address is the one in the peers file, or else where it last was.
    pub peer: Peer,
    pub is_listed: bool,
    /// Where it last was, if that is not its address.
    pub last: Option<Address>,
    /// Where else it may be.
    pub leads: Vec<Address>,
}

pub struct TrustSet {
    name: Name,
    own: Vec<Key>,
    // Each of these is `None` until it has been read once, and till then nobody is introduced.
    listed: Option<Vec<Peer>>,
    revoked: Option<Revoked>,
    shares: Option<Vec<Share>>,
    /// The keys that have a replica, and so a daemon that expects to be dialed.
    replicas: HashSet<Key>,
    /// Taken out of the peers file since the grants were last read.
    departed: Vec<Key>,
    introduced: Vec<Peer>,
    known: Known,
    unsaved: bool,
    /// By the host that sent them, latest first. One host's hints never displace another's.
    hearsay: Vec<(Key, Hints)>,
}

fn distinct(addresses: impl IntoIterator<Item = Address>, most: usize) -> Vec<Address> {
    let mut seen = HashSet::new();
    addresses.into_iter().filter(|it| seen.insert(it.clone())).take(most).collect()
}

fn bounded(hints: impl Iterator<Item = (Key, Vec<Address>)>) -> Hints {
    let mut bytes = 0;
    let hints = hints.map(|(key, addresses)| (key, distinct(addresses, MOST_ADDRESSES)));
    let fits = |(key, addresses): &(Key, Vec<Address>)| {
        bytes +=
            key.as_str().len() + addresses.iter().map(|it| it.to_string().len()).sum::<usize>();
        bytes <= HINT_BYTES
    };
    hints.filter(|(_, addresses)| !addresses.is_empty()).take_while(fits).collect()
}

impl TrustSet {
    pub fn new(name: Name, known: Known) -> Self {
        Self {
            name,
            own: Vec::new(),
            listed: None,
            revoked: None,
            shares: None,
            replicas: HashSet::new(),
            departed: Vec::new(),
            introduced: Vec::new(),
            known,
            unsaved: false,
            hearsay: Vec::new(),
        }
    }

    pub fn set_tables(&mut self, own: Vec<Key>, peers: Option<&Peers>, revoked: Option<&Revoked>) {
        // Passing over its own line lets one file serve every host.
        let others = |peers: &Peers| -> Vec<_> {
            peers.entries().filter(|peer| !own.contains(&peer.key)).cloned().collect()
        };
        let before = std::mem::replace(&mut self.listed, peers.map(others));
        let keys = before.into_iter().flatten().map(|peer| peer.key);
        let gone: Vec<_> = keys.filter(|key| self.listed_peer(key).is_none()).collect();
        self.departed.extend(gone);
        (self.own, self.revoked) = (own, revoked.cloned());
        self.introduce();
    }

    pub fn set_grants(&mut self, shares: Vec<Share>) {
        let departed = std::mem::take(&mut self.departed);
        for Share { key, .. } in &shares {
            if departed.contains(key) || self.listed_peer(key).is_some() {
                self.amend(key, |entry| entry.listed = true);
            }
        }
        self.shares = Some(shares);
        self.introduce();
    }

    pub fn has_departures(&self) -> bool {
        !self.departed.is_empty()
    }

    pub fn set_replicas(&mut self, keys: HashSet<Key>) {
        self.replicas = keys;
    }

    fn introduce(&mut self) {
        let (Some(listed), Some(_), Some(shares)) = (&self.listed, &self.revoked, &self.shares)
        else {
            return;
        };
        self.introduced = introduced(&self.name, listed, shares, |key| self.is_barred(key));
    }

    /// Whether nothing but a line in the peers file may let the key in.
    pub fn is_barred(&self, key: &Key) -> bool {
        self.own.contains(key)
            || self.departed.contains(key)
            || self.revoked.as_ref().is_none_or(|revoked| is_barred(key, revoked, &self.known))
    }

    fn amend(&mut self, key: &Key, change: impl FnOnce(&mut Acquaintance)) {
        let before = Acquaintance::of(&self.known, key);
        let mut after = before.clone();
        change(&mut after);
        self.unsaved |= after != before && self.known.set(after).is_ok();
    }

    pub fn take_unsaved(&mut self) -> Option<Vec<u8>> {
        std::mem::take(&mut self.unsaved).then(|| self.known.to_bytes())
    }

    pub fn keep_unsaved(&mut self) {
        self.unsaved = true;
    }

    pub fn introduced(&self) -> &[Peer] {
        &self.introduced
    }

    fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.listed.iter().flatten().chain(&self.introduced)
    }

    pub fn listed_peer(&self, key: &Key) -> Option<&Peer> {
        self.listed.iter().flatten().find(|peer| peer.key == *key)
    }

    pub fn peer(&self, key: &Key) -> Option<&Peer> {
        self.peers().find(|peer| peer.key == *key)
    }

    pub fn keys(&self) -> Vec<Key> {
        self.peers().map(|peer| peer.key.clone()).collect()
    }

    /// A restart with a bad file, or before the grants are read, must not cut anybody off.
    pub fn is_stranger(&self, host: &Name, key: &Key) -> bool {
        let is_sure =
            self.listed.is_some() && (self.shares.is_some() || self.departed.contains(key));
        is_sure && self.peer(key).is_none_or(|peer| peer.host != *host)
    }

    /// The other keys that have a grant in a volume in which `key` has one.
    pub fn fellows(&self, key: &Key) -> HashSet<&Key> {
        let shares = || self.shares.iter().flatten();
        let volumes: Vec<_> = shares().filter(|it| it.key == *key).map(|it| &it.volume).collect();
        let fellows = shares().filter(|it| it.key != *key && volumes.contains(&&it.volume));
        fellows.map(|share| &share.key).collect()
    }

    /// The addresses of `key`, from the peers file and from the host itself.
    pub fn addresses(&self, key: &Key) -> Vec<Address> {
        let remembered = Acquaintance::of(&self.known, key).addresses;
        match self.listed_peer(key).map(|peer| peer.address.clone()) {
            Some(None) => Vec::new(),
            listed => distinct(listed.flatten().into_iter().chain(remembered), MOST_LEADS),
        }
    }

    /// A host is told only of those with which it shares a volume.
    pub fn hints_for(&self, key: &Key) -> Hints {
        let fellows = self.fellows(key);
        let known = self.peers().filter(|peer| fellows.contains(&peer.key));
        bounded(known.map(|peer| (peer.key.clone(), self.addresses(&peer.key))))
    }

    /// Takes in what `teller` has said of itself and of others.
    pub fn learn(&mut self, teller: &Key, addresses: Vec<Address>, hints: Hints) {
        if self.known.entries().count() < MOST_KNOWN || self.known.get(&teller.to_name()).is_some()
        {
            self.amend(teller, |entry| entry.addresses = distinct(addresses, MOST_ADDRESSES));
        }
        // They are filtered when used, since a joining host gets them before it has the grants.
        self.hearsay.retain(|(other, _)| other != teller);
        self.hearsay.insert(0, (teller.clone(), bounded(hints.into_iter())));
        self.hearsay.truncate(MOST_TELLERS);
    }

    /// The hosts to dial, of those that are `missing`.
    pub fn targets(&self, is_missing: impl Fn(&Key) -> bool) -> Vec<Target> {
        let listed = self.listed.iter().flatten().filter(|peer| peer.address.is_some());
        let introduced = self.introduced.iter().filter(|peer| self.replicas.contains(&peer.key));
        let missing = listed.chain(introduced).filter(|peer| is_missing(&peer.key));
        missing.map(|peer| self.target(peer)).collect()
    }

    fn target(&self, peer: &Peer) -> Target {
        let (fellows, mut leads) = (self.fellows(&peer.key), self.addresses(&peer.key));
        let address = leads.first().cloned();
        let tellers = self.hearsay.iter().filter(|(teller, _)| fellows.contains(teller));
        let told: Vec<_> = tellers.filter_map(|(_, hints)| hints.get(&peer.key)).collect();
        // Every host's first hint comes before any host's second.
        for rank in 0..MOST_ADDRESSES {
            leads.extend(told.iter().filter_map(|addresses| addresses.get(rank)).cloned());
        }
        leads.retain(|lead| Some(lead) != address.as_ref());
        let last = Acquaintance::of(&self.known, &peer.key).addresses.into_iter().next();
        Target {
            last: last.filter(|last| Some(last) != address.as_ref()),
            is_listed: peer.address.is_some(),
            peer: Peer { address, ..peer.clone() },
            leads: distinct(leads, MOST_LEADS),
        }
    }
}

#[cfg(test)]
mod tests;
