// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus invite`.

use std::fs::Metadata;
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::Args;
use ficus_common::address::Address;
use ficus_common::identity::{host_name, HostKey};
use ficus_common::name::Name;
use ficus_common::report;
use ficus_trust::handshake::{Admit, Credentials, Purpose, CONNECT_TIMEOUT, TIME_LIMIT};
use ficus_trust::invitation::{Invitation, Invitations};
use ficus_trust::listening::Listening;
use ficus_trust::redemption;
use ficus_trust::token::Token;
use serde_json::json;

use crate::output::{self, span};
use crate::{survey, volume};

const LONGEST_LIFE: Duration = Duration::from_secs(30 * 86_400);
const REDIAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Options {
    /// The volume to share
    #[arg(required_unless_present = "list")]
    name: Option<Name>,
    /// Take no changes from the host that joins
    #[arg(long)]
    read_only: bool,
    /// Let its root be root in mounts that use another host's replica
    #[arg(long)]
    no_root_squash: bool,
    /// How long the token is good for, such as 10m or 2days
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = lifetime)]
    expires: Duration,
    /// Where this host can be reached; may be repeated [default: its name and addresses]
    #[arg(long)]
    address: Vec<Address>,
    /// For a host that cannot be reached: wait, and dial the host that joins at ADDRESS
    #[arg(long, value_name = "ADDRESS", conflicts_with = "address")]
    dial: Option<Address>,
    /// List the tokens that can still be used
    #[arg(long, conflicts_with_all = MAKING)]
    list: bool,
    /// Cancel the volume's tokens
    #[arg(long, conflicts_with_all = MAKING, conflicts_with_all = ["list", "json"])]
    cancel: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

const MAKING: [&str; 5] = ["read_only", "no_root_squash", "expires", "address", "dial"];

fn lifetime(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text).ok();
    time.filter(|time| !time.is_zero() && *time <= LONGEST_LIFE)
        .context("give a number with a unit, such as 90s, 10m or 2days, and at most 30days")
}

pub fn run(options: &Options) -> Result<()> {
    match &options.name {
        Some(name) if options.cancel => cancel(name),
        Some(name) if !options.list => {
            invite(name, options).with_context(|| format!("cannot invite a host to {name}"))
        }
        name => list(name.as_ref(), options.json),
    }
}

fn invite(name: &Name, options: &Options) -> Result<()> {
    let (pair, listening) = (HostKey::load()?, Listening::load()?);
    volume::attach(name)?;
    let attached = report::volumes()?.into_iter().find(|row| row.name == *name);
    let attached = attached.context("it has just been detached; see `ficus volume list`")?;
    ensure!(attached.access == "rw", "it is read-only here; invite from a host that can write it");
    let addresses = match (&options.dial, &options.address[..]) {
        (Some(_), _) => Vec::new(),
        (None, []) => listening.addresses(),
        (None, given) => given.to_vec(),
    };
    ensure!(
        options.dial.is_some() || !addresses.is_empty(),
        "ficus-graftd listens only on {}; give --address or --dial",
        listening.socket
    );
    let invitation = Invitation {
        volume: name.clone(),
        id: attached.id,
        read_only: options.read_only,
        root: options.no_root_squash,
        bytes: survey::briefly(&attached.store, Metadata::len),
        made: SystemTime::now(),
        lifetime: options.expires,
    };
    let (host, secret) = (host_name()?, Invitations::default().issue(&invitation)?);
    let token = Token { key: pair.key(), secret, volume: name.clone(), host, addresses };
    let command = format!("ficus join {token} /srv/ficus/{name}");
    if options.json {
        let mut item = describe(&invitation);
        (item["token"], item["command"]) = (token.to_string().into(), command.into());
        output::json(&item)?;
    } else {
        output::aside(&format!(
            "Run this as root on the other host. It works once, within {}; keep it secret till then.",
            span(options.expires.as_secs())
        ));
        output::line(&command)?;
    }
    options.dial.as_ref().map_or(Ok(()), |address| dial_guest(address, &token, &invitation, &pair))
}

/// Any host may answer, as on the daemon's port. Without the secret it gets nothing.
fn dial_guest(address: &Address, token: &Token, ours: &Invitation, pair: &HostKey) -> Result<()> {
    let own = Credentials::new(pair)?;
    let call = || {
        let reach = |socket| TcpStream::connect_timeout(&socket, CONNECT_TIMEOUT).ok();
        let socket =
            address.resolve()?.into_iter().find_map(reach).context("it does not answer")?;
        redemption::serve(
            own.dial(socket, Purpose::Invite, Admit::Anyone, TIME_LIMIT)?,
            &own.key,
            Some(address),
        )
    };
    output::aside(&format!("Waiting for it to be run on {address}."));
    let mut failure = anyhow!("it was not dialed");
    while Invitations::default().find(&token.secret).is_some() {
        match call() {
            Ok((guest, redeemed)) if redeemed == *ours => {
                output::aside(&format!("{guest} has joined {}.", ours.volume));
                return Ok(());
            }
            Ok(_) => {}
            Err(error) => failure = error,
        }
        thread::sleep(REDIAL);
    }
    bail!(
        "the token ended before {address} used it ({failure:#}); check that ficus-graftd runs \
         there, and invite it again"
    )
}

fn describe(invitation: &Invitation) -> serde_json::Value {
    json!({
        "volume": invitation.volume.as_str(),
        "access": if invitation.read_only { "ro" } else { "rw" },
        "root_squash": !invitation.root,
        "expires_in": invitation.time_left().unwrap_or_default().as_secs(),
    })
}

fn open(name: Option<&Name>) -> Result<Vec<(String, Invitation)>> {
    let mut open = Invitations::default().open()?;
    open.retain(|(_, invitation)| name.is_none_or(|name| invitation.volume == *name));
    Ok(open)
}

fn list(name: Option<&Name>, json: bool) -> Result<()> {
    let open = open(name)?.into_iter().map(|(_, invitation)| invitation);
    if json {
        return output::json(&open.map(|invitation| describe(&invitation)).collect());
    }
    let rows = open.map(|it| {
        let left = span(it.time_left().unwrap_or_default().as_secs());
        [it.volume.to_string(), if it.read_only { "ro" } else { "rw" }.to_owned(), left]
    });
    output::table(["VOLUME", "ACCESS", "EXPIRES IN"], rows.collect())
}

fn cancel(name: &Name) -> Result<()> {
    let open = open(Some(name))?;
    ensure!(!open.is_empty(), "{name} has no token that can be used; see `ficus invite --list`");
    open.iter().try_for_each(|(hash, _)| Invitations::default().take(hash).map(drop))
}
