// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This host as the daemon's threads share it: who it is and whom it trusts.

use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{ensure, Context, Result};
use ficus_common::control::{self, Direction, Renewal};
use ficus_common::identity::host_name;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::Peer;
use ficus_common::report::Connection;
use ficus_common::runtime;
use ficus_common::table::Entry;
use ficus_common::voltab::Volume;
use ficus_trust::handshake::Channel;
use ficus_trust::known::{Acquaintance, Known};
use ficus_trust::listening::Listening;
use ficus_trust::revoked::Revocation;

use crate::keys::Keyring;
use crate::knocking::Knocker;
use crate::links::{Instance, Links};
use crate::log::{self, Complaints};
use crate::trust_set::TrustSet;
use crate::wakeups::{Cause, Wakeups};
use crate::watch::Watched;
use crate::{handover, lock};

pub struct Host {
    pub name: Name,
    pub keys: Keyring,
    pub listening: Listening,
    pub wakeups: Arc<Wakeups>,
    /// Tells this run of the daemon from one on another host with the same key.
    pub instance: u64,
    pub links: Links,
    pub knocker: Knocker,
    records_per_key: u32,
    trust_set: Mutex<TrustSet>,
    tables: Mutex<(Watched<Peer>, Watched<Revocation>)>,
    /// Held while `/etc/ficus/known` is written.
    saving: Mutex<()>,
    hurried: AtomicBool,
    complaints: Complaints,
}

impl Host {
    pub fn load(listening: Listening, records_per_key: u32, wakeups: Arc<Wakeups>) -> Result<Self> {
        let (name, keys) = (host_name()?, Keyring::load()?);
        Ok(Self {
            trust_set: Mutex::new(TrustSet::new(name.clone(), Known::load()?)),
            name,
            keys,
            listening,
            wakeups,
            instance: RandomState::new().hash_one(()),
            links: Links::default(),
            knocker: Knocker::default(),
            records_per_key,
            tables: Mutex::new((Watched::new(), Watched::new())),
            saving: Mutex::new(()),
            hurried: AtomicBool::new(false),
            complaints: Complaints::default(),
        })
    }

    pub fn trust_set(&self) -> MutexGuard<'_, TrustSet> {
        lock(&self.trust_set)
    }

    /// With `anew`, any fault in them is logged again.
    pub fn read_tables(&self, anew: bool) {
        let (peers, revoked) = &mut *lock(&self.tables);
        if anew {
            peers.anew();
            revoked.anew();
        }
        let (keys, peers, revoked) = (self.keys.now(), peers.refresh(), revoked.refresh());
        let former = keys.former.iter().map(|(former, _)| former.key.clone());
        let own = former.chain([keys.present.key.clone()]).collect();
        self.trust_set().set_tables(own, peers, revoked);
    }

    /// Writes down what has been learnt of other hosts, if anything has.
    pub fn remember(&self) {
        let _turn = lock(&self.saving);
        let Some(text) = self.trust_set().take_unsaved() else { return };
        let outcome = ficus_common::edit::replace(Acquaintance::PATH.as_ref(), text);
        if outcome.is_err() {
            self.trust_set().keep_unsaved();
        }
        self.complaints.note("what is known of other hosts will not outlast a restart", outcome);
    }

    /// Has unconnected peers dialed at once.
    pub fn hurry(&self) {
        self.hurried.store(true, Ordering::Relaxed);
        self.wakeups.links.wake(Cause::Nudge);
    }

    pub fn take_hurry(&self) -> bool {
        self.hurried.swap(false, Ordering::Relaxed)
    }

    /// Tells the module who this host is, which then stays so until `work` is done.
    fn as_itself(&self, work: impl FnOnce(&Key) -> Result<()>) -> Result<()> {
        let _steady = runtime::lock_identity(false)?;
        let keys = self.keys.now();
        control::identify(&self.name, &keys.present.key)?;
        work(&keys.present.key)
    }

    pub fn identify(&self) -> Result<()> {
        self.as_itself(|_| Ok(()))
    }

    pub fn attach(&self, volume: &Volume) -> Result<()> {
        self.as_itself(|_| control::attach(volume))
    }

    /// Closes the connections to hosts that were removed or re-keyed, or have lost their grants.
    pub fn drop_strangers(&self, connections: &[Connection]) -> Result<()> {
        for Connection { host, key, .. } in connections {
            if self.trust_set().is_stranger(host, key) {
                control::disconnect(host)?;
                log::line(&format!("disconnected {host}, whose key is no longer trusted"));
            }
        }
        Ok(())
    }

    /// `shown` is the key that this host used in the handshake.
    pub fn hand_over(
        &self,
        channel: Channel,
        theirs: Instance,
        shown: &Key,
        direction: Direction,
    ) -> Result<()> {
        let peer = self.trust_set().peer(&channel.key).cloned();
        let (peer, source) = (peer.context("it is no longer a peer")?, channel.source);
        let (sending, receiving) = channel.secrets()?;
        let renewal = Renewal { sending, receiving, records: self.records_per_key };
        let (socket, secrets) = channel.finish()?;
        handover::prepare(&socket, secrets)?;
        self.as_itself(|own| {
            ensure!(own == shown, "this host's key has just been replaced");
            self.links.give(&peer.key, theirs);
            control::connect(&peer, socket.as_fd(), direction, &renewal)
        })?;
        if matches!(direction, Direction::Accepted) {
            self.knocker.remember(&peer.key, &socket);
        }
        log::line(&format!("connected to {} at {source}", peer.host));
        // It may bring new grants.
        self.wakeups.grants.wake(Cause::Nudge);
        Ok(())
    }
}
