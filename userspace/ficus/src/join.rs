// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus join`: redeems a token, and then adds a replica as `ficus replica add` does.

use std::env;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Seek, Write};
use std::net::TcpStream;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{mpsc, Arc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure, Context, Error, Result};
use clap::Args;
use ficus_common::address::{is_remote, Address};
use ficus_common::control::{self, Errno};
use ficus_common::edit::{failure, Editor};
use ficus_common::identity::{host_name, HostKey};
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::report;
use ficus_common::text::one_line;
use ficus_trust::frame;
use ficus_trust::handshake::{
    Admit, Channel, Credentials, Distrust, Purpose, CONNECT_TIMEOUT, TIME_LIMIT,
};
use ficus_trust::listening::Listening;
use ficus_trust::redemption::{self, Claim, Verdict, SPENT};
use ficus_trust::token::Token;
use rustix::fs::{memfd_create, MemfdFlags};

use crate::output::{self, shell_word};
use crate::{host, rejoin, replica, store, volume};

/// The head start that each of a token's addresses has over the next.
const STAGGER: Duration = Duration::from_millis(300);
/// How long an inviter that does the dialing is waited for.
const CALL_WAIT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Options {
    /// What `ficus invite` printed, or - to read it from standard input
    token: String,
    /// A directory on ext4 for the replica, made if missing
    dir: PathBuf,
    /// Where the inviter can be reached, in place of the token's addresses
    #[arg(long)]
    address: Option<Address>,
    /// Return at once, and let the first copy go on in the background
    #[arg(long)]
    no_wait: bool,
    /// Store every name, and the contents only of what is pinned, written or opened here
    #[arg(long)]
    skeletal: bool,
}

pub fn run(options: &Options) -> Result<()> {
    if options.token != "-" {
        return start_again_without(&options.token);
    }
    let mut token = read_token()?;
    if let Some(address) = &options.address {
        token.addresses = vec![address.clone()];
    }
    let (name, dir) = (&token.volume, &options.dir);
    let (from, bytes) = pair(&token, dir).with_context(|| format!("cannot join {name}"))?;
    if !resume(name, dir, &from).with_context(|| format!("cannot bring {name} up to date"))? {
        replica::join(name, dir, &from, options.skeletal).map_err(|error| {
            let again = format!("ficus replica add {name} {} --from {from}", shell_word(dir));
            output::advise(error, &format!("the hosts are paired, so finish with `{again}`"))
                .context(format!("cannot add a replica of {name}"))
        })?;
        if !options.no_wait {
            replica::finish_adding(name, &from, bytes.filter(|_| !options.skeletal))?;
        }
    }
    output::aside(&format!("Joined {name}. Mount it with `mount -t ficus {name} DIR`."));
    Ok(())
}

/// A host that is invited back may still have its replica, which carries on unless it was forgotten.
fn resume(name: &Name, dir: &Path, from: &Name) -> Result<bool> {
    if rejoin::own_store(name, dir)?.is_none() {
        return Ok(false);
    }
    volume::attach(name)?;
    replica::await_connection(from, Instant::now())?;
    match replica::await_first_copy(name, from, None) {
        Err(error) if control::errno(&error) == Some(Errno::EIDRM) => Ok(false),
        other => other.map(|()| true),
    }
}

/// Any user can read a process's arguments, so the token moves to standard input.
fn start_again_without(token: &str) -> Result<()> {
    // What is no token might be any other argument as well.
    token.parse::<Token>()?;
    let mut input = File::from(memfd_create("token", MemfdFlags::CLOEXEC)?);
    input.write_all(token.as_bytes()).and_then(|()| input.rewind())?;
    let mut arguments: Vec<_> = env::args_os().collect();
    if let Some(argument) = arguments.iter_mut().skip(2).find(|it| *it == token) {
        *argument = "-".into();
    }
    let mut command = Command::new(env::current_exe()?);
    Err(command.args(arguments.iter().skip(1)).stdin(input).exec()).context("cannot start again")
}

fn read_token() -> Result<Token> {
    let mut text = String::new();
    io::stdin().take(1 << 16).read_to_string(&mut text).context("cannot read the token")?;
    text.parse()
}

/// Gives the inviter's name in the peers file, and the volume's size if that is known.
fn pair(token: &Token, dir: &Path) -> Result<(Name, Option<u64>)> {
    // All that can be seen to be wrong is reported while the token is still good.
    let own = Credentials::new(&HostKey::load()?)?;
    if own.key == token.key {
        bail!("this host made the token; run the command on the other one");
    }
    host::identify()?;
    let port = Listening::load()?.socket.port();
    if rejoin::own_store(&token.volume, dir)?.is_none() {
        store::voltab_without(&token.volume)?;
        store::check_place(dir)?;
    }
    seat(token, None, &Peers::load()?)?;

    let claim = Claim { secret: token.secret.clone(), host: host_name()?, port };
    let (verdict, address) = if token.addresses.is_empty() {
        (await_call(token, claim)?, None)
    } else {
        let (mut channel, address) = reach(token, own)?;
        channel.send(&claim)?;
        (channel.receive()?, Some(address))
    };
    let bytes = verdict.map_err(|refusal| anyhow!("{} says: {}", token.host, one_line(refusal)))?;

    let (editor, mut peers) = (Editor::lock()?, Peers::load()?);
    let mut inviter = seat(token, address.clone(), &peers)?;
    inviter.address = inviter.address.or(address);
    peers.set(inviter.clone())?;
    editor.stage(&peers)?.commit()?;
    Ok((inviter.host, bytes))
}

fn seat(token: &Token, address: Option<Address>, peers: &Peers) -> Result<Peer> {
    let (host, key) = (token.host.clone(), token.key.clone());
    ensure!(!redemption::is_shut_out(&key, peers)?, "the key of {host} has been taken away here; run `ficus host rotate` there and invite again, or, if the key is safe, `ficus peer add` here");
    let mut others = vec![(host_name()?, HostKey::load()?.key())];
    others.extend(report::shares()?.into_iter().map(|share| (share.host, share.key)));
    redemption::seat(Peer { host: host.clone(), key, address }, peers, &others).map_err(|_| {
        anyhow!(
            "the name {host} belongs to another key here; rename one host with hostnamectl, or, \
             if that key is no longer in use, run `ficus peer revoke {host}`"
        )
    })
}

/// Tries all the addresses together, and gives the first at which the inviter proves itself.
fn reach(token: &Token, own: Credentials) -> Result<(Channel, Address)> {
    let (own, (sender, outcomes)) = (Arc::new(own), mpsc::channel());
    let (mut waiting, mut failures) = (token.addresses.iter(), Vec::new());
    while failures.len() < token.addresses.len() {
        if let Some(address) = waiting.next().cloned() {
            let (own, key, sender) = (own.clone(), token.key.clone(), sender.clone());
            thread::spawn(move || sender.send((greet(&own, &key, &address), address)));
        }
        match outcomes.recv_timeout(STAGGER) {
            Ok((Ok(channel), address)) => return Ok((channel, address)),
            Ok((Err(error), address)) => failures.push(match Distrust::behind(&error) {
                Some(Distrust::Ours) => bail!(SPENT),
                Some(Distrust::Theirs(_)) => format!("{address}: another key answers there"),
                None => format!("{address}: {error:#}"),
            }),
            Err(_) => {}
        }
    }
    bail!(
        "{} cannot be reached ({}); check that ficus-graftd runs there and that its port is open, \
         and give --address if it has another. If it can only dial out, use `ficus invite --dial`",
        token.host,
        failures.join("; ")
    )
}

fn greet(own: &Credentials, key: &Key, address: &Address) -> Result<Channel> {
    let mut sockets = address.resolve()?;
    // Many systems give their own name a loopback address.
    sockets.sort_by_key(|socket| !is_remote(socket.ip()));
    let mut outcome = Err(anyhow!("it has no IP address"));
    for socket in sockets {
        outcome = TcpStream::connect_timeout(&socket, CONNECT_TIMEOUT)
            .map_err(Error::from)
            .and_then(|socket| own.dial(socket, Purpose::Join, Admit::one(key), TIME_LIMIT));
        if outcome.is_ok() {
            break;
        }
    }
    let mut channel = outcome?;
    channel.receive::<()>()?;
    Ok(channel)
}

/// The daemon relays the inviter's connection, once that has proved that it holds the token's key.
fn await_call(token: &Token, claim: Claim) -> Result<Verdict> {
    let room = redemption::waiting_room()?;
    let path = room.join(token.key.as_str());
    let listen = || {
        DirBuilder::new().recursive(true).mode(0o700).create(&room)?;
        // An interrupted command leaves its socket.
        let _ = fs::remove_file(&path);
        UnixListener::bind(&path)
    };
    let listener = listen().map_err(|error| failure("listen at", &path, error))?;
    let (sender, verdicts) = mpsc::channel();
    thread::spawn(move || {
        let talk =
            |mut daemon| frame::write(&mut daemon, &claim).and_then(|()| frame::read(&mut daemon));
        listener.incoming().flatten().find_map(|daemon| talk(daemon).ok()).map(|it| sender.send(it))
    });
    let verdict = verdicts.recv_timeout(CALL_WAIT);
    let _ = fs::remove_file(&path);
    verdict.ok().with_context(|| {
        format!(
            "{} has not called; check that `ficus invite --dial` is still running there, with \
             this host's address",
            token.host
        )
    })
}
