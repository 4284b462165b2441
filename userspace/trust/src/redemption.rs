// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Trades a token's secret for a line in the inviter's peers file and a grant.

use std::path::PathBuf;

use anyhow::{anyhow, ensure, Context, Result};
use ficus_common::address::Address;
use ficus_common::control::{self, Access};
use ficus_common::edit::Editor;
use ficus_common::identity::host_name;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::{report, runtime};
use serde::{Deserialize, Serialize};

use crate::handshake::{Channel, TIME_LIMIT};
use crate::introduction::is_barred;
use crate::invitation::{Invitation, Invitations};
use crate::known::Known;
use crate::revoked::Revoked;
use crate::token::Secret;

/// The guest's one message.
#[derive(Serialize, Deserialize)]
pub struct Claim {
    pub secret: Secret,
    pub host: Name,
    /// Where its daemon listens.
    pub port: u16,
}

/// The inviter's answer: the invitation's `bytes`, or a sentence for the guest's administrator.
pub type Verdict = Result<Option<u64>, String>;

pub const SPENT: &str = "the token has been used, has expired or was cancelled; \
                         run `ficus invite` again for a new one";

/// Where a `ficus join` that waits to be dialed listens, at a socket named by its inviter's key.
pub fn waiting_room() -> Result<PathBuf> {
    Ok(runtime::directory()?.join("joining"))
}

/// The inviter's part. Gives the guest's name, and what it was invited to. `dialed` is where the
/// guest answered, if the inviter made the call.
pub fn serve(
    mut channel: Channel,
    own: &Key,
    dialed: Option<&Address>,
) -> Result<(Name, Invitation)> {
    let claim: Claim = channel.receive()?;
    let outcome = redeem(&claim, &channel, own, dialed);
    let verdict: Verdict =
        outcome.as_ref().map(|(_, it)| it.bytes).map_err(|error| format!("{error:#}"));
    // What has been done stands, and is logged, even if the guest does not hear of it.
    let _ = channel.send(&verdict);
    outcome
}

fn redeem(
    claim: &Claim,
    channel: &Channel,
    own: &Key,
    dialed: Option<&Address>,
) -> Result<(Name, Invitation)> {
    // Without the secret, a caller makes this host wait for nothing and tell nothing.
    let invitations = Invitations::default();
    let invitation = invitations.find(&claim.secret).context(SPENT)?;

    // A refusal from here to `take` leaves the token good.
    let (volume, key) = (&invitation.volume, &channel.key);
    ensure!(key != own, "both hosts have one key; remove /etc/ficus/host.key on the new one");
    // The guest waits only so long, and a token must not be spent on one that has gone.
    let editor = Editor::lock_within(TIME_LIMIT / 4)?.context(
        "another ficus command is at work on the inviter; the token is still good, so try again",
    )?;
    invitations.find(&claim.secret).context(SPENT)?;
    let mut peers = Peers::load()?;
    ensure!(!is_shut_out(key, &peers)?, "this host's key has been taken away there; run `ficus host rotate` here and try again, or, if the key is safe, `ficus peer add` there");
    let attached = report::volumes()?.into_iter().find(|row| row.id == invitation.id);
    ensure!(
        attached.is_some_and(|row| row.name == *volume && row.access == "rw"),
        "{volume} is not attached for writing on the inviter; see `ficus status` there"
    );
    let address = dialed.cloned().or(Address::of(channel.source, claim.port));
    let guest = Peer { host: claim.host.clone(), key: key.clone(), address };
    let mut others = vec![(host_name()?, own.clone())];
    others.extend(report::shares()?.into_iter().map(|share| (share.host, share.key)));
    let mut guest = seat(guest, &peers, &others)?;
    guest.address = guest.address.or(dialed.cloned());
    peers.set(guest.clone())?;
    let staged = editor.stage(&peers)?;

    ensure!(invitations.take(&claim.secret.hash())?, SPENT);
    let access = if invitation.read_only { Access::ReadOnly } else { Access::ReadWrite };
    control::share(volume, &guest.host, key, access, invitation.root)
        .and_then(|()| staged.commit())
        .map_err(|error| anyhow!("{error:#}; mend that, and run `ficus invite` again"))?;
    Ok((guest.host, invitation))
}

/// Whether the administrator has taken the key away. A line would give it back all its grants.
pub fn is_shut_out(key: &Key, peers: &Peers) -> Result<bool> {
    let is_listed = peers.entries().any(|peer| peer.key == *key);
    Ok(!is_listed && is_barred(key, &Revoked::load()?, &Known::load()?))
}

/// The line that a host should have. One that it has stands, and it cannot take another's name.
pub fn seat(newcomer: Peer, peers: &Peers, others: &[(Name, Key)]) -> Result<Peer> {
    if let Some(known) = peers.entries().find(|peer| peer.key == newcomer.key) {
        return Ok(known.clone());
    }
    let Peer { host, key, .. } = &newcomer;
    ensure!(
        peers.get(host).is_none() && !others.iter().any(|it| it.0 == *host && it.1 != *key),
        "the name {host} belongs to another key there; rename one host with hostnamectl, or, if \
         the other key is no longer in use, run `ficus peer revoke {host}` there"
    );
    Ok(newcomer)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(host: &str, key: &str) -> Peer {
        Peer { host: host.parse().unwrap(), key: Key::of(key.as_bytes()), address: None }
    }

    #[test]
    fn a_guest_takes_no_name_that_another_key_has_and_keeps_the_line_that_it_has() {
        let mut peers = Peers::parse(b"").unwrap();
        peers.set(peer("listed", "1")).unwrap();
        let granted = peer("granted", "2");
        let seated = |host, key| {
            seat(peer(host, key), &peers, &[(granted.host.clone(), granted.key.clone())]).ok()
        };
        assert_eq!(seated("listed", "3"), None);
        assert_eq!(seated("granted", "3"), None);
        assert_eq!(seated("granted", "2"), Some(granted.clone()));
        assert_eq!(seated("renamed", "1"), Some(peer("listed", "1")));
        assert_eq!(seated("new", "3"), Some(peer("new", "3")));
    }
}
