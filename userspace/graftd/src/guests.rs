// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The two kinds of call that come from hosts that are not peers yet.

use std::fs;
use std::os::unix::net::UnixStream;

use anyhow::{bail, Context, Result};
use ficus_trust::frame;
use ficus_trust::handshake::{Admit, Caller, Credentials, TIME_LIMIT};
use ficus_trust::invitation::Invitations;
use ficus_trust::redemption::{self, Claim, Verdict};

use crate::host::Host;
use crate::log;
use crate::wakeups::Cause;

/// A caller that would redeem a token. While there is none, no stranger gets past the handshake.
pub fn receive(host: &Host, caller: Caller, own: &Credentials) -> Result<()> {
    if Invitations::default().open()?.is_empty() {
        let _ = caller.answer(own, Admit::Only(Vec::new()));
        bail!("it would join, but no invitation is open");
    }
    let mut channel = caller.answer(own, Admit::Anyone)?;
    channel.send(&())?;
    let key = channel.key.clone();
    let (guest, invitation) = redemption::serve(channel, &own.key, None)?;
    log::line(&format!("{guest} has redeemed a token for {} with key {key}", invitation.volume));
    host.wakeups.wake(Cause::Change);
    Ok(())
}

/// An inviter that cannot be dialed. Only one that a `ficus join` here waits for is admitted.
pub fn put_through(caller: Caller, own: &Credentials) -> Result<()> {
    let room = redemption::waiting_room()?;
    let names = fs::read_dir(&room).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let awaited = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
    let channel = caller.answer(own, Admit::Only(awaited)).ok();
    let mut channel = channel.context("it brings an invitation that no `ficus join` waits for")?;
    let mut command = UnixStream::connect(room.join(channel.key.as_str()))
        .context("the `ficus join` that waited for it has gone")?;
    command.set_read_timeout(Some(TIME_LIMIT))?;
    command.set_write_timeout(Some(TIME_LIMIT))?;
    channel.send(&frame::read::<Claim>(&mut command)?)?;
    frame::write(&mut command, &channel.receive::<Verdict>()?)
}
