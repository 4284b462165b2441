// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands of /proc/ficus/control; see Documentation/reference/proc.md.

use super::housekeeper::{enforce_grants, refresh_graft_points};
use super::mount::label;
use super::volumes::Volume;
use super::{faults, Host, Subject};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Socket, SocketOps, Vec};
use crate::base::text::{refusal, unescape, Escaped, Refusal, Text};
use crate::logical::DEFAULT_TIMEOUT_MS;
use crate::model::ids::{HostId, HostKey, Label};
use crate::model::pattern::{is_pattern, MAX_PATTERNS};
use crate::model::roster::Access;
use crate::physical::{self, MIN_RATE};
use crate::transport::Client;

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

impl Host {
    /// Runs one command and returns the reply.
    pub fn control(&self, command: &[u8], caller: Caller<'_>) -> Text {
        let mut reply = Text::of(format_args!("ok\n"));
        match self.run(command, caller, &mut reply) {
            Ok(()) => reply,
            Err(Refusal { error, message }) => {
                Text::of(format_args!("error {} {message}\n", error.errno()))
            }
        }
    }

    #[inline(never)]
    fn run(&self, command: &[u8], caller: Caller<'_>, reply: &mut Text) -> Result<(), Refusal> {
        let mut words = Vec::new();
        command
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty())
            .take(9)
            .try_for_each(|word| words.push(word))?;
        // These can merge or scan, which needs the stack that the others would take.
        match (&*words, caller.privileged) {
            ([b"check", name], true) => self.check_as_told(name, false, reply),
            ([b"check", name, b"repair"], true) => self.check_as_told(name, true, reply),
            (&[b"join", name, dir, host], true) => self.join_as_told([name, dir, host], false),
            (&[b"join", name, dir, host, b"skeletal"], true) => {
                self.join_as_told([name, dir, host], true)
            }
            ([b"accounts"], true) => self.review_owners(None),
            ([b"accounts", name], true) => self.review_owners(Some(name)),
            ([b"create", name, dir], true) => self.open_as_told(name, dir, true),
            ([b"attach", name, dir], true) => self.open_as_told(name, dir, false),
            ([b"policy", file, text], _) => {
                caller.subject(file)?.set_policy(&unescape(text)?, &caller)
            }
            _ => self.run_others(&words, caller, reply),
        }
    }

    #[inline(never)]
    fn run_others(
        &self,
        words: &[&[u8]],
        caller: Caller<'_>,
        reply: &mut Text,
    ) -> Result<(), Refusal> {
        match *words {
            [b"sync", name, limit] => self.sync(label(name)?, None, number(limit)?),
            [b"sync", name, limit, host] => {
                self.sync(label(name)?, Some(label(host)?), number(limit)?)
            }
            [b"confirm", limit] => Ok(self.confirm(None, number(limit)?, reply)?),
            [b"confirm", limit, name] => {
                Ok(self.confirm(Some(label(name)?), number(limit)?, reply)?)
            }
            [b"writers", file] => caller.subject(file)?.writers(reply),
            [b"conflicts", name] => self.conflicts(label(name)?, None, &caller, reply),
            [b"conflicts", name, file] => {
                self.conflicts(label(name)?, Some(&caller.subject(file)?), &caller, reply)
            }
            [b"faults", name, file] => {
                faults::list(self, label(name)?, &caller.subject(file)?, &caller, reply)
            }
            [b"pin", file] => caller.subject(file)?.keep(true, &caller, reply),
            [b"evict", file] => caller.subject(file)?.keep(false, &caller, reply),
            [b"policy", file] => caller.subject(file)?.show_policy(reply),
            [b"where", file] => caller.subject(file)?.whereabouts(reply),
            [b"versions", dir, path] => caller.subject(dir)?.versions(&unescape(path)?, reply),
            [b"hints", dir, name] => caller.subject(dir)?.hints(&unescape(name)?, reply),
            _ if !caller.privileged => Err(refusal!(EPERM, "only root may give this command")),
            [b"graft", dir, name, source] => {
                self.add_graft_point(&caller.subject(dir)?, &unescape(name)?, source)
            }
            [b"prune"] => Ok(self.prune(None)?),
            [b"prune", name] => {
                Ok(self.prune(Some(self.volumes.named(label(name)?)?.target().volume))?)
            }
            [b"errand", limit] => Ok(self.daemon.collect(number(limit)?, reply)?),
            [b"answer", upcall, b"0"] => {
                self.daemon.answer(number(upcall)?, None, Text::default());
                Ok(())
            }
            [b"answer", upcall, errno, message] => {
                let error = Some(number(errno)?).filter(|&it| it != 0).map(Error::from_errno);
                self.daemon.answer(number(upcall)?, error, Text::printable(&unescape(message)?));
                Ok(())
            }
            _ => self.administer(words),
        }
    }

    #[inline(never)]
    fn check_as_told(&self, name: &[u8], repair: bool, reply: &mut Text) -> Result<(), Refusal> {
        self.check(label(name)?, repair, reply)
    }

    #[inline(never)]
    fn open_as_told(&self, name: &[u8], dir: &[u8], new: bool) -> Result<(), Refusal> {
        let (name, dir) = (label(name)?, path(dir)?);
        if new {
            self.create(name, &dir)
        } else {
            self.attach(name, &dir)?;
            // Accounts may have changed meanwhile. With no daemon, this waits until one starts.
            let _ = physical::review_owners(&self.volumes.named(name)?.replica);
            Ok(())
        }
    }

    /// One volume's failure holds up no other.
    #[inline(never)]
    fn review_owners(&self, only: Option<&[u8]>) -> Result<(), Refusal> {
        self.volumes.accounts.end_silence();
        let mut outcome = Ok(());
        let volumes = self.volumes.all()?;
        for volume in
            volumes.iter().filter(|it| only.is_none_or(|name| name == it.name().as_bytes()))
        {
            if let Err(error) = physical::review_owners(&volume.replica).unless(Error::ENODEV) {
                let name = volume.name();
                outcome = Err(refusal!(
                    EIO,
                    "not every file of {name} could be given to its owner's account ({error})"
                ));
            }
        }
        outcome
    }

    #[inline(never)]
    fn join_as_told(&self, [name, dir, host]: [&[u8]; 3], skeletal: bool) -> Result<(), Refusal> {
        self.join(label(name)?, &path(dir)?, label(host)?, skeletal)
    }

    #[inline(never)]
    fn administer(&self, words: &[&[u8]]) -> Result<(), Refusal> {
        match *words {
            [b"identify", name, key] | [b"identify", name, key, b"named"] => {
                *self.identity.lock() = Some(host_id(name, key)?);
                self.volumes.accounts.set_named(words.len() == 4);
                Ok(())
            }

            [b"retire", name, limit] => self.retire(label(name)?, false, number(limit)?),
            [b"retire", name, limit, b"drop-ignored"] => {
                self.retire(label(name)?, true, number(limit)?)
            }
            [b"recall", name, host] => self.recall(label(name)?, label(host)?),
            [b"purge", name] => {
                Ok(physical::purge_pending_deletions(&self.volumes.named(label(name)?)?.replica)?)
            }
            [verb @ (b"ignore" | b"unignore"), name, pattern] => {
                self.ignore(label(name)?, &unescape(pattern)?, verb == b"ignore")
            }

            [b"detach", name] => self.detach(label(name)?),
            [b"limit", name, send, receive] => {
                self.limit(label(name)?, [rate(send)?, rate(receive)?])
            }
            [b"scan", name] => Ok(physical::rescan(&self.volumes.named(label(name)?)?.replica)?),
            [b"share", name, host, key, access] => self.share([name, host, key, access], false),
            [b"share", name, host, key, access, b"root"] => {
                self.share([name, host, key, access], true)
            }
            [b"forget", name, host] => self.forget(label(name)?, label(host)?),
            [b"succeed", name, old, new] => self.succeed(name, old, new),
            [b"connect", host, key, descriptor, direction @ (b"dialed" | b"accepted"), ref tls @ ..] => {
                self.connect(host_id(host, key)?, socket(descriptor, tls)?, direction == b"dialed")
            }
            [b"ping", host, limit] => self.ping(label(host)?, number(limit)?),
            [b"disconnect", host] => Ok(self.disconnect(label(host)?)?),
            _ => Err(unknown_command()),
        }
    }

    #[inline(never)]
    fn limit(&self, name: Label, [send, receive]: [Option<u64>; 2]) -> Result<(), Refusal> {
        let replica = &self.volumes.named(name)?.replica;
        replica.outgoing.set_rate(send);
        replica.incoming.set_rate(receive);
        Ok(())
    }

    fn sync(&self, name: Label, host: Option<Label>, milliseconds: u64) -> Result<(), Refusal> {
        let group = self.volumes.named(name)?.logical.group()?.clone();
        group.sync(host, milliseconds)
    }

    #[inline(never)]
    fn share(&self, [name, host, key, word]: [&[u8]; 4], root: bool) -> Result<(), Refusal> {
        let (name, host) = (label(name)?, host_id(host, key)?);
        let volume = self.volumes.named(name)?;
        let replica = &volume.replica;
        let access = [Access::None, Access::ReadOnly, Access::SecondClass, Access::ReadWrite]
            .into_iter()
            .find(|it| it.word().as_bytes() == word);
        let access =
            access.ok_or_else(|| refusal!(EINVAL, "access is rw, second-class, ro or none"))?;
        if host.key == replica.host.key && access != Access::ReadWrite {
            return Err(refusal!(
                EINVAL,
                "a host cannot take away its own access; do it from another"
            ));
        }
        if access == Access::SecondClass && replica.with_roster(|it| it.has_slot(&host.key))? {
            return Err(refusal!(EBUSY, "the replica on {} has been writable, and cannot become second-class; remove it first, and add it again afterwards", host.name));
        }
        physical::grant(replica, host, access, root)
            .map_err(|error| administration_refused(name, error))?;
        Ok(self.enforce_grants(&volume)?)
    }

    /// Returns once hosts that have lost their grants have nothing open or under way in the volume.
    fn enforce_grants(&self, volume: &Volume) -> Result {
        enforce_grants(volume, &self.routes)?;
        self.servers.await_departures(Some(volume.target().volume), u64::MAX)
    }

    #[inline(never)]
    fn succeed(&self, name: &[u8], old: &[u8], new: &[u8]) -> Result<(), Refusal> {
        let (old, new) = (host_key(old)?, host_key(new)?);
        if old == new {
            return Err(refusal!(EINVAL, "a key cannot succeed itself"));
        }
        let volume = self.volumes.named(label(name)?)?;
        physical::follow_key(&volume.replica, &old, new)?;
        Ok(self.enforce_grants(&volume)?)
    }

    #[inline(never)]
    fn ignore(&self, name: Label, pattern: &[u8], active: bool) -> Result<(), Refusal> {
        let (replica, shown) = (&self.volumes.named(name)?.replica, Escaped(pattern));
        if !is_pattern(pattern) {
            return Err(refusal!(EINVAL, "\"{shown}\" is no pattern: use up to 255 bytes, with no . or .. for a name and no ! in front"));
        } else if !active
            && !replica.with_roster(|roster| roster.ignored.active().any(|it| it == pattern))?
        {
            return Err(refusal!(ENOENT, "{shown} is not one of the patterns of {name}"));
        }
        physical::set_pattern(replica, pattern, active).map_err(|error| match error {
            Error::EOVERFLOW => {
                refusal!(EOVERFLOW, "a volume can have had only {MAX_PATTERNS} patterns")
            }
            Error::EXDEV => {
                refusal!(EXDEV, "{shown} matches strict files, which every replica must have")
            }
            error => administration_refused(name, error),
        })
    }

    /// Has `host` remove its replica. `EINPROGRESS` means to ask again.
    #[inline(never)]
    fn recall(&self, name: Label, host: Label) -> Result<(), Refusal> {
        let target = self.volumes.named(name)?.target();
        Client::new(self.route(host)?, &target, Some(DEFAULT_TIMEOUT_MS))?.remove_replica()
    }

    #[inline(never)]
    fn forget(&self, name: Label, host: Label) -> Result<(), Refusal> {
        let replica = &self.volumes.named(name)?.replica;
        let roster = replica.roster()?;
        let mut members = roster
            .active()
            .filter(|it| it.host.name == host && it.replica != replica.identity.replica)
            .peekable();
        if members.peek().is_none() {
            return Err(refusal!(ENOENT, "{host} has no other replica of the volume {name}"));
        }
        members
            .try_for_each(|member| physical::forget_replica(replica, *member))
            .map_err(|error| administration_refused(name, error))?;
        // Failing that, the housekeeper tries again.
        let _ = refresh_graft_points(&self.volumes);
        Ok(())
    }
}

fn administration_refused(volume: Label, error: Error) -> Refusal {
    match error {
        Error::EROFS => refusal!(EROFS, "the volume {volume} is read-only or second-class on this host; do this on a writable replica"),
        error => error.into(),
    }
}
