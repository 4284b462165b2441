// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The graft daemon: attaches this host's volumes and gives the module authenticated sockets.
//!
//! It holds no state that matters, so it may be stopped, killed or restarted at any time.

mod dialer;
mod errands;
mod handover;
mod handshake;
mod host;
mod listener;
mod log;
mod pinning;
mod places;
mod resolving;
mod volumes;
mod watch;

use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use ficus_common::{control, report, runtime};
use nix::sys::signal::{SigSet, Signal};

use crate::dialer::Dialer;
use crate::errands::Errands;
use crate::host::Host;
use crate::log::Complaints;
use crate::watch::Watched;

/// How often the configuration and the module's reports are looked at.
const TICK: Duration = Duration::from_millis(500);

/// Attaches the volumes in /etc/voltab and connects the module to the hosts in /etc/ficus/peers
#[derive(Parser)]
#[command(name = "ficus-graftd", version)]
struct Options {
    /// Where to accept peers [default: port 7391 of every IPv4 and IPv6 address]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<SocketAddr>,
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::line(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    let signals = catch_signals()?;
    let _claim = runtime::claim_daemon()?;
    let host = Arc::new(Host::load()?);
    let socket = listener::bind(options.listen)?;
    log::line(&format!("{} listens on {} with key {}", host.name, socket.local_addr()?, host.key));

    let mut peers = Watched::new();
    let mut dialer = Dialer::new(host.clone());
    let voltab = Arc::new(Mutex::new(Watched::new()));
    let volumes = volumes::start(voltab.clone())?;
    let errands = Errands::start(host.clone(), voltab)?;
    resolving::start()?;
    let complaints = Complaints::default();
    host.trust(peers.refresh());
    let acceptor = host.clone();
    listener::start(socket, move |socket| acceptor.meet_accepted(socket))?;
    loop {
        if errands.wants_dialing() {
            dialer.hurry();
        }
        complaints.note("cannot work yet", tend(&host, &mut dialer, &volumes));
        match signals.recv_timeout(TICK) {
            Err(RecvTimeoutError::Timeout) => {}
            Ok(Signal::SIGHUP) => {
                log::line("reloading");
                peers.anew();
                dialer.hurry();
                volumes.send(volumes::Event::Reload)?;
            }
            _ => return Ok(()),
        }
        host.trust(peers.refresh());
    }
}

fn tend(host: &Host, dialer: &mut Dialer, volumes: &Sender<volumes::Event>) -> Result<()> {
    let connections = report::connections()?;
    // A freshly loaded module has no connections, and nothing else tells that it is fresh.
    if connections.is_empty() {
        control::identify(&host.name, &host.key)?;
    }
    volumes.send(volumes::Event::Tick)?;
    host.drop_strangers(&connections)?;
    dialer.dial_missing(&connections);
    Ok(())
}

/// Must come before any other thread, since threads inherit the signal mask.
fn catch_signals() -> Result<Receiver<Signal>> {
    let caught = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    caught.thread_block().context("cannot block signals")?;
    let (sender, receiver) = mpsc::channel();
    spawn(move || while caught.wait().is_ok_and(|signal| sender.send(signal).is_ok()) {})?;
    Ok(receiver)
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<thread::JoinHandle<()>> {
    thread::Builder::new().spawn(work).context("cannot start a thread")
}
