// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The graft daemon: attaches this host's volumes and gives the module authenticated sockets.
//!
//! It holds no state that matters, so it may be stopped, killed or restarted at any time.

mod accounts;
mod calls;
mod dialer;
mod grants;
mod guests;
mod handover;
mod host;
mod jobs;
mod keys;
mod knocking;
mod links;
mod listener;
mod log;
mod places;
mod regranting;
mod rekeying;
mod resolving;
mod trust_set;
mod upcalls;
mod upheavals;
mod volumes;
mod wakeups;
mod watch;

use std::net::SocketAddr;
use std::process::{self, ExitCode};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Parser;
use ficus_common::address::Address;
use ficus_common::{report, runtime};
use ficus_trust::listening::Listening;
use nix::sys::signal::{SigSet, Signal};
use sd_notify::NotifyState;

use crate::dialer::Dialer;
use crate::host::Host;
use crate::log::Complaints;
use crate::upcalls::Upcalls;
use crate::upheavals::Upheavals;
use crate::wakeups::{Cause, Wakeups};
use crate::watch::Watched;

/// How often the module's connections are looked at, since it does not tell when one is lost.
const TICK: Duration = Duration::from_secs(1);
/// How often all else is looked at when nothing has said that it changed.
const ROUND: Duration = Duration::from_secs(10);
/// The pause after a failure that may soon pass.
const RETRY: Duration = Duration::from_millis(500);
/// Half of what one AES-GCM key may safely protect.
const MOST_RECORDS: u32 = 1 << 23;

/// Attaches the volumes in /etc/voltab and connects the module to the hosts in /etc/ficus/peers
#[derive(Parser)]
#[command(name = "ficus-graftd", version)]
struct Options {
    /// Where to accept peers [default: port 7391 of every IPv4 and IPv6 address]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<SocketAddr>,
    /// Where others can reach this host; may be repeated [default: its name and addresses]
    #[arg(long, value_name = "ADDRESS")]
    advertise: Vec<Address>,
    /// How many TLS records a connection sends under one key
    #[arg(long, value_name = "RECORDS", default_value_t = MOST_RECORDS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MOST_RECORDS)))]
    rekey_after: u32,
}

fn main() -> ExitCode {
    let Err(error) = run(Options::parse());
    log::line(&format!("{error:#}"));
    ExitCode::FAILURE
}

fn run(options: Options) -> Result<std::convert::Infallible> {
    let wakeups = Arc::new(Wakeups::default());
    catch_signals(wakeups.clone())?;
    let _claim = runtime::claim_daemon()?;
    let socket = listener::bind(options.listen)?;
    let listening = Listening { socket: socket.local_addr()?, advertised: options.advertise };
    listening.publish()?;
    let host = Arc::new(Host::load(listening, options.rekey_after, wakeups.clone())?);
    let (address, key) = (host.listening.socket, host.keys.now().present.key.clone());
    log::line(&format!("{} listens on {address} with key {key}", host.name));

    wakeups.clone().wake_at_edits()?;
    host.read_tables(false);
    let voltab = Arc::new(Mutex::new(Watched::new()));
    Upcalls::start(host.clone(), voltab.clone(), wakeups.clone())?;
    volumes::start(host.clone(), voltab, wakeups.volumes.clone())?;
    accounts::start(wakeups.accounts.clone())?;
    resolving::start(wakeups.resolvers.clone())?;
    grants::start(host.clone(), wakeups.grants.clone())?;
    let acceptor = host.clone();
    listener::start(socket, move |socket| calls::answer(&acceptor, socket))?;
    notify(&[NotifyState::Ready]);

    let (mut dialer, complaints) = (Dialer::new(host.clone()), Complaints::default());
    let (mut is_round, mut last_round) = (true, Instant::now());
    let mut upheavals = Upheavals::new();
    loop {
        complaints.note("cannot work yet", tend(&host, &mut dialer, is_round, upheavals.any()));
        let cause = wakeups.links.wait(TICK);
        is_round = cause >= Some(Cause::Change) || last_round.elapsed() >= ROUND;
        if is_round {
            last_round = Instant::now();
            host.read_tables(cause == Some(Cause::Reload));
        }
        if cause == Some(Cause::Reload) {
            dialer.start_afresh();
            notify(&[NotifyState::Ready]);
        }
    }
}

fn tend(host: &Host, dialer: &mut Dialer, is_round: bool, is_upheaval: bool) -> Result<()> {
    let (listed_at, mut connections) = (Instant::now(), report::connections()?);
    // A freshly loaded module has no connections, and nothing else tells that it is fresh.
    if is_round && connections.is_empty() {
        host.identify()?;
    }
    host.drop_strangers(&connections)?;
    host.knocker.knock_at_lost(&connections, listed_at);
    if is_upheaval {
        // The connections have until the next tick to answer.
        host.links.doubt(&connections);
        dialer.start_afresh();
    } else {
        connections.retain(|connection| host.links.is_sound(connection));
    }
    dialer.dial_missing(&connections);
    Ok(())
}

/// Tells systemd, if that started the daemon.
fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(false, states) {
        log::line(&format!("cannot notify the service manager: {error}"));
    }
}

/// Must come before any other thread, since threads inherit the signal mask.
fn catch_signals(wakeups: Arc<Wakeups>) -> Result<()> {
    let caught = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    caught.thread_block().context("cannot block signals")?;
    spawn(move || {
        while caught.wait() == Ok(Signal::SIGHUP) {
            log::line("reloading");
            let now = NotifyState::monotonic_usec_now().ok();
            notify(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(now)));
            wakeups.wake(Cause::Reload);
        }
        notify(&[NotifyState::Stopping]);
        process::exit(0)
    })
    .map(drop)
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<thread::JoinHandle<()>> {
    thread::Builder::new().spawn(work).context("cannot start a thread")
}

fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
