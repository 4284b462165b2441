// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands of /proc/ficus/control; see Documentation/reference/proc.md.

mod administration;
mod check;
mod listings;
mod paths;
mod versions;

pub use paths::Subject;

use super::mount::label;
use super::{reports, Host};
use crate::base::error::{Error, Result};
use crate::base::platform::{in_own_frame, Socket, SocketOps, Vec};
use crate::base::text::{refusal, unescape, Escaped, Refusal, Text};
use crate::model::ids::{HostId, HostKey};
use crate::physical::{self, MIN_RATE};
use administration::{forget, ignore, recall, review_owners, share, succeed};

/// Who gives a command.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// It may administer the host.
    pub privileged: bool,
    pub uid: u32,
    /// Looks up one of its descriptors. A directory must be one that it may search.
    pub descriptors: &'a dyn Fn(u32) -> Result<Subject>,
}

impl Caller<'_> {
    pub(super) fn is_root(&self) -> bool {
        self.privileged || self.uid == 0
    }

    fn subject(&self, word: &[u8]) -> Result<Subject, Refusal> {
        (self.descriptors)(number(word)?).map_err(|error| match error {
            Error::EXDEV | Error::EBADF => {
                refusal!(EINVAL, "that is no descriptor of a file in a Ficus mount")
            }
            error => error.into(),
        })
    }
}

fn number<T: core::str::FromStr>(word: &[u8]) -> Result<T, Refusal> {
    let parsed = core::str::from_utf8(word).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| refusal!(EINVAL, "{} is not a number in range", Escaped(word)))
}

/// Bytes a second, or `-` for no limit.
fn rate(word: &[u8]) -> Result<Option<u64>, Refusal> {
    match (word != b"-").then(|| number(word)).transpose()? {
        Some(..MIN_RATE) => Err(refusal!(EINVAL, "a limit is at least {MIN_RATE} bytes a second")),
        rate => Ok(rate),
    }
}

fn host_key(word: &[u8]) -> Result<HostKey, Refusal> {
    HostKey::parse(word).ok_or_else(|| refusal!(EINVAL, "a host key is 64 hexadecimal digits"))
}

fn host_id(name: &[u8], key: &[u8]) -> Result<HostId, Refusal> {
    Ok(HostId { name: label(name)?, key: host_key(key)? })
}

/// `tls` is nothing, or the two traffic secrets and the records that one key may protect.
#[inline(never)]
fn socket(descriptor: &[u8], tls: &[&[u8]]) -> Result<Socket, Refusal> {
    let mut socket = Socket::from_descriptor(number(descriptor)?)
        .map_err(|error| refusal!(EINVAL, "that is no kernel-TLS socket ({error})"))?;
    let [sending, receiving, records] = *tls else {
        return tls.is_empty().then_some(socket).ok_or_else(unknown_command);
    };
    // A secret is written as a key is.
    let renewed = match (HostKey::parse(sending), HostKey::parse(receiving)) {
        (Some(sending), Some(receiving)) => {
            socket.renew_keys([&sending.0, &receiving.0], number(records)?)
        }
        _ => Err(Error::EINVAL),
    };
    renewed.map(|()| socket).map_err(|error| match error {
        Error::EINVAL => refusal!(EINVAL, "those are not the socket's traffic secrets"),
        error => error.into(),
    })
}

fn unknown_command() -> Refusal {
    refusal!(EINVAL, "unknown command, or the wrong number of arguments")
}

fn path(word: &[u8]) -> Result<Vec<u8>, Refusal> {
    let path = unescape(word).ok().filter(|path| path.starts_with(b"/") && !path.contains(&0));
    path.ok_or_else(|| refusal!(EINVAL, "{} is not an absolute path", Escaped(word)))
}

/// A `match` whose arms each have a stack frame of their own.
macro_rules! dispatch {
    ($words:expr, { $($pattern:pat $(if $guard:expr)? => $command:expr,)* }) => {
        match $words {
            $($pattern $(if $guard)? => in_own_frame(|| -> Result<(), Refusal> { $command?; Ok(()) }),)*
        }
    };
}

pub(super) fn run(
    host: &Host,
    command: &[u8],
    caller: &Caller<'_>,
    reply: &mut Text,
) -> Result<(), Refusal> {
    let mut words = Vec::new();
    command
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
        .take(9)
        .try_for_each(|word| words.push(word))?;
    let Host { volumes, peers, lifecycle, grafter, daemon, .. } = host;
    let volume = |name: &[u8]| volumes.named(label(name)?);
    let sync = |name, peer: Option<&[u8]>, limit| {
        let (peer, limit) = (peer.map(label).transpose()?, number(limit)?);
        let group = volume(name)?.logical.group()?.clone();
        group.sync(peer, limit)
    };
    dispatch!(*words, {
        [b"sync", name, limit] => sync(name, None, limit),
        [b"sync", name, limit, peer] => sync(name, Some(peer), limit),
        [b"confirm", limit] => reports::confirm(host, None, number(limit)?, reply),
        [b"confirm", limit, name] => reports::confirm(host, Some(label(name)?), number(limit)?, reply),
        [b"writers", file] => caller.subject(file)?.writers(reply),
        [b"conflicts", name] => listings::conflicts(&*volume(name)?, None, caller, reply),
        [b"conflicts", name, file] => {
            listings::conflicts(&*volume(name)?, Some(&caller.subject(file)?), caller, reply)
        },
        [b"faults", name, file] => listings::faults(&*volume(name)?, &caller.subject(file)?, caller, reply),
        [b"pin", file] => caller.subject(file)?.keep(true, caller, reply),
        [b"evict", file] => caller.subject(file)?.keep(false, caller, reply),
        [b"policy", file] => caller.subject(file)?.show_policy(reply),
        [b"policy", file, text] => caller.subject(file)?.set_policy(&unescape(text)?, caller),
        [b"where", file] => caller.subject(file)?.whereabouts(reply),
        [b"versions", dir, path] => caller.subject(dir)?.versions(&unescape(path)?, reply),
        [b"hints", dir, name] => caller.subject(dir)?.hints(&unescape(name)?, reply),

        _ if !caller.privileged => Err(refusal!(EPERM, "only root may give this command")),

        [b"create", name, dir] => lifecycle.create(label(name)?, &path(dir)?),
        [b"attach", name, dir] => lifecycle.attach(label(name)?, &path(dir)?),
        [b"join", name, dir, peer] | [b"join", name, dir, peer, b"skeletal"] => {
            lifecycle.join(label(name)?, &path(dir)?, label(peer)?, words.len() == 5)
        },
        [b"detach", name] => lifecycle.detach(label(name)?),
        [b"retire", name, limit] | [b"retire", name, limit, b"drop-ignored"] => {
            lifecycle.retire(label(name)?, words.len() == 4, number(limit)?)
        },
        [b"check", name] => check::check(&*volume(name)?, false, reply),
        [b"check", name, b"repair"] => check::check(&*volume(name)?, true, reply),
        [b"scan", name] => physical::rescan(&volume(name)?.replica),
        [b"purge", name] => physical::purge_pending_deletions(&volume(name)?.replica),
        [b"limit", name, send, receive] => {
            let (send, receive) = (rate(send)?, rate(receive)?);
            volume(name).map(|volume| {
                volume.replica.outgoing.set_rate(send);
                volume.replica.incoming.set_rate(receive)
            })
        },
        [b"accounts"] => review_owners(host, None),
        [b"accounts", name] => review_owners(host, Some(name)),
        [verb @ (b"ignore" | b"unignore"), name, pattern] => {
            ignore(host, label(name)?, &unescape(pattern)?, verb == b"ignore")
        },
        [b"share", name, peer, key, access] | [b"share", name, peer, key, access, b"root"] => {
            share(host, [name, peer, key, access], words.len() == 6)
        },
        [b"recall", name, peer] => recall(host, label(name)?, label(peer)?),
        [b"forget", name, peer] => forget(host, label(name)?, label(peer)?),
        [b"succeed", name, old, new] => succeed(host, name, old, new),

        [b"graft", dir, name, source] => {
            paths::add_graft_point(host, &caller.subject(dir)?, &unescape(name)?, source)
        },
        [b"prune"] => grafter.prune(None),
        [b"prune", name] => grafter.prune(Some(volume(name)?.target().volume)),

        [b"identify", name, key] | [b"identify", name, key, b"named"] => host_id(name, key).map(|own| {
            peers.set_identity(own);
            volumes.accounts.set_named(words.len() == 4)
        }),
        [b"connect", peer, key, descriptor, direction @ (b"dialed" | b"accepted"), ref tls @ ..] => {
            peers.connect(host_id(peer, key)?, socket(descriptor, tls)?, direction == b"dialed")
        },
        [b"ping", peer, limit] => peers.ping(label(peer)?, number(limit)?),
        [b"disconnect", peer] => peers.disconnect(label(peer)?),
        [b"errand", limit] => daemon.collect(number(limit)?, reply),
        [b"answer", upcall, b"0"] => number(upcall).map(|it| daemon.answer(it, None, Text::default())),
        [b"answer", upcall, errno, message] => {
            let error = Some(number(errno)?).filter(|&it| it != 0).map(Error::from_errno);
            let message = Text::printable(&unescape(message)?);
            number(upcall).map(|it| daemon.answer(it, error, message))
        },
        _ => Err(unknown_command()),
    })
}
