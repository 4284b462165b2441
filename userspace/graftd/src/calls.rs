// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What daemons say to each other once they have shaken hands.

use std::net::{SocketAddr, TcpStream};

use anyhow::{ensure, Context, Result};
use ficus_common::address::Address;
use ficus_common::control::{self, Direction};
use ficus_common::key::Key;
use ficus_common::report;
use ficus_trust::handshake::{
    Admit, Caller, Channel, Credentials, Distrust, Purpose, CONNECT_TIMEOUT, TIME_LIMIT,
};
use ficus_trust::succession::Succession;
use serde::{Deserialize, Serialize};

use crate::bells::Cause;
use crate::circle::Hints;
use crate::host::Host;
use crate::keys::Keys;
use crate::{guests, rekeying};

/// What each side tells the other, the acceptor first.
#[derive(Serialize, Deserialize)]
struct Note {
    /// Where it listens, for use with the address that it is seen to have.
    port: u16,
    addresses: Vec<Address>,
    hints: Hints,
    succession: Option<Succession>,
}

fn note(host: &Host, keys: &Keys, to: &Key) -> Note {
    Note {
        port: host.listening.socket.port(),
        addresses: host.listening.addresses(),
        hints: host.circle().hints_for(to),
        succession: keys.former.as_ref().map(|(_, succession)| succession.clone()),
    }
}

/// `reached` is where the teller answered, if it was dialed.
fn heed(host: &Host, channel: &Channel, note: Note, reached: Option<&Address>) -> Result<()> {
    let seen = reached.cloned().or(Address::of(channel.source, note.port));
    let addresses = seen.into_iter().chain(note.addresses).collect();
    host.circle().learn(&channel.key, addresses, note.hints);
    host.bells.links.ring(Cause::Nudge);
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
    let trusted = Admit::Only(host.circle().keys());
    // A stranger's grant may have arrived since the last look, for its next try to find.
    let mut channel =
        caller.answer(own, trusted).inspect_err(|_| host.bells.grants.ring(Cause::Nudge))?;
    channel.send(&note(host, &keys, &channel.key))?;
    let theirs = channel.receive()?;
    heed(host, &channel, theirs, None)?;
    match purpose {
        Purpose::Link => host.hand_over(channel, &own.key, Direction::Accepted),
        _ => Ok(()),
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

    fn talk(&self, socket: TcpStream, own: &Credentials, purpose: Purpose) -> Result<Channel> {
        let mut channel = own.dial(socket, purpose, Admit::one(self.key), TIME_LIMIT)?;
        let theirs = channel.receive()?;
        channel.send(&note(self.host, &self.host.keys.now(), self.key))?;
        heed(self.host, &channel, theirs, Some(self.address))?;
        Ok(channel)
    }

    pub fn for_news(&self) -> Result<()> {
        self.talk(self.connect()?, &self.host.keys.now().present, Purpose::News).map(drop)
    }

    pub fn link(&self) -> Result<()> {
        let (socket, keys) = (self.connect()?, self.host.keys.now());
        // Another call may have got through meanwhile, and this one would end its connection.
        if report::connections()?.iter().any(|row| row.key == *self.key) {
            return self.talk(socket, &keys.present, Purpose::News).map(drop);
        }
        match self.talk(socket, &keys.present, Purpose::Link) {
            Ok(channel) => self.host.hand_over(channel, &keys.present.key, Direction::Dialed),
            Err(error) if Distrust::behind(&error).is_some_and(|it| self.catch_up(it, &keys)) => {
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    /// Either host may have rotated its key since they last met. If so they meet under the keys
    /// that they had, to tell each other of those that they have.
    fn catch_up(&self, distrust: &Distrust, keys: &Keys) -> bool {
        let former = keys.former.as_ref().map(|(former, _)| former);
        let (purpose, present) = match distrust {
            Distrust::Theirs(_) => (Purpose::Former, Some(&keys.present)),
            Distrust::Ours => (Purpose::News, None),
        };
        let meets = |own| self.connect().and_then(|socket| self.talk(socket, own, purpose)).is_ok();
        present.into_iter().chain(former).any(meets)
    }
}
