// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The messages between daemons after the TLS handshake.

use std::net::{SocketAddr, TcpStream};

use anyhow::{anyhow, ensure, Context, Error, Result};
use ficus_common::address::Address;
use ficus_common::control::{self, Direction};
use ficus_common::key::Key;
use ficus_common::text::one_line;
use ficus_trust::handshake::{
    Admit, Caller, Channel, Credentials, Distrust, Purpose, CONNECT_TIMEOUT, TIME_LIMIT,
};
use ficus_trust::succession::Succession;
use ficus_trust::twins::{Twins, CURE};
use serde::{Deserialize, Serialize};

use crate::host::Host;
use crate::keys::Keys;
use crate::links::Instance;
use crate::trust_set::Hints;
use crate::wakeups::Cause;
use crate::{guests, rekeying};

/// What each side tells the other, the acceptor first.
#[derive(Serialize, Deserialize)]
struct Note {
    /// Where it listens, for use with the address that it is seen to have.
    port: u16,
    addresses: Vec<Address>,
    hints: Hints,
    succession: Option<Succession>,
    instance: u64,
    /// The dialer finds that it has a connection after all, so this call ends with the notes.
    withdraws: bool,
}

/// The acceptor's last message before the modules take over: the address of a host that already has a
/// connection under the dialer's key, if there is one.
type Rival = Option<String>;

fn note(host: &Host, keys: &Keys, to: &Key) -> Note {
    Note {
        port: host.listening.socket.port(),
        addresses: host.listening.addresses(),
        hints: host.trust_set().hints_for(to),
        succession: keys.former.as_ref().map(|(_, succession)| succession.clone()),
        instance: host.instance,
        withdraws: false,
    }
}

/// `reached` is where the teller answered, if it was dialed.
fn heed(host: &Host, channel: &Channel, note: Note, reached: Option<&Address>) -> Result<()> {
    let seen = reached.cloned().or(Address::of(channel.source, note.port));
    let addresses = seen.into_iter().chain(note.addresses).collect();
    host.trust_set().learn(&channel.key, addresses, note.hints);
    host.wakeups.links.wake(Cause::Nudge);
    note.succession.map_or(Ok(()), |it| rekeying::follow(host, &channel.key, &it))
}

pub fn answer(host: &Host, socket: TcpStream) -> Result<()> {
    ensure!(control::module_is_loaded(), "the ficus module is not loaded");
    let caller = Caller::hear(socket, TIME_LIMIT)?;
    let (keys, purpose) = (host.keys.now(), caller.purpose);
    let own = match purpose {
        Purpose::Join => return guests::receive(host, caller, &keys.present),
        Purpose::Invite => return guests::put_through(caller, &keys.present),
        Purpose::Link | Purpose::News => &keys.present,
        Purpose::Former => &keys.former.as_ref().context("it expects another key of this host")?.0,
    };
    let trusted = Admit::Only(host.trust_set().keys());
    // A grant for an unknown key may just have arrived. Reading it now lets the next try succeed.
    let mut channel =
        caller.answer(own, trusted).inspect_err(|_| host.wakeups.grants.wake(Cause::Nudge))?;
    channel.send(&note(host, &keys, &channel.key))?;
    let theirs: Note = channel.receive()?;
    if purpose != Purpose::Link || theirs.withdraws {
        return heed(host, &channel, theirs, None);
    }
    // If both hosts were accepted, each would keep replacing the other's connection.
    let caller = Instance { id: theirs.instance, address: channel.source };
    let rival: Rival = host.links.twin(&channel.key, caller)?;
    if let Some(first) = &rival {
        channel.send(&rival)?;
        let (name, second) = (name_of(host, &channel.key), caller.address);
        return Err(twins(&channel.key, format!("two hosts have the same key, that of {name}: the one at {first} is connected, and the one at {second} is turned away")));
    }
    heed(host, &channel, theirs, None)?;
    channel.send(&rival)?;
    host.hand_over(channel, caller, &own.key, Direction::Accepted)
}

fn name_of(host: &Host, key: &Key) -> String {
    host.trust_set().peer(key).map_or(key.to_string(), |peer| peer.host.to_string())
}

/// Records the two hosts for `ficus status`, and returns the error to log.
fn twins(key: &Key, account: String) -> Error {
    let complaint = anyhow!("{account}; {CURE}");
    match (Twins { key: key.clone(), account }).publish() {
        Ok(()) => complaint,
        Err(error) => error.context(complaint),
    }
}

/// A call to the host with `key`, at `socket`, which is one of the places that `address` names.
pub struct Call<'a> {
    pub host: &'a Host,
    pub key: &'a Key,
    pub address: &'a Address,
    pub socket: SocketAddr,
}

impl Call<'_> {
    fn connect(&self) -> Result<TcpStream> {
        Ok(TcpStream::connect_timeout(&self.socket, CONNECT_TIMEOUT)?)
    }

    /// Does the handshake, and reads the acceptor's note.
    fn greet(&self, own: &Credentials, purpose: Purpose) -> Result<(Channel, Note)> {
        let mut channel = own.dial(self.connect()?, purpose, Admit::one(self.key), TIME_LIMIT)?;
        let theirs = channel.receive()?;
        Ok((channel, theirs))
    }

    fn reply(&self, channel: &mut Channel, theirs: Note, withdraws: bool) -> Result<()> {
        channel.send(&Note { withdraws, ..note(self.host, &self.host.keys.now(), self.key) })?;
        heed(self.host, channel, theirs, Some(self.address))
    }

    fn talk(&self, own: &Credentials, purpose: Purpose) -> Result<()> {
        let (mut channel, theirs) = self.greet(own, purpose)?;
        self.reply(&mut channel, theirs, false)
    }

    pub fn for_news(&self) -> Result<()> {
        self.talk(&self.host.keys.now().present, Purpose::News)
    }

    pub fn link(&self) -> Result<()> {
        let keys = self.host.keys.now();
        let (mut channel, theirs) = match self.greet(&keys.present, Purpose::Link) {
            Err(error) if Distrust::behind(&error).is_some_and(|it| self.catch_up(it, &keys)) => {
                return Ok(())
            }
            greeted => greeted?,
        };
        let acceptor = Instance { id: theirs.instance, address: channel.source };
        let claim = self.host.links.claim(self.key)?;
        self.reply(&mut channel, theirs, claim.is_none())?;
        let Some(_claim) = claim else { return Ok(()) };
        if let Some(first) = channel.receive::<Rival>()? {
            let name = name_of(self.host, self.key);
            return Err(twins(&keys.present.key, format!("two hosts have the same key: {name} turns this one away, since it is connected to the one at {:.64}", one_line(first))));
        }
        self.host.hand_over(channel, acceptor, &keys.present.key, Direction::Dialed)
    }

    /// Either host may have rotated its key since they last met. If so they meet under the keys
    /// that they had, to tell each other of those that they have.
    fn catch_up(&self, distrust: &Distrust, keys: &Keys) -> bool {
        let former = keys.former.as_ref().map(|(former, _)| former);
        let (purpose, present) = match distrust {
            Distrust::Theirs(_) => (Purpose::Former, Some(&keys.present)),
            Distrust::Ours => (Purpose::News, None),
        };
        let meets = |own| self.talk(own, purpose).is_ok();
        present.into_iter().chain(former).any(meets)
    }
}
