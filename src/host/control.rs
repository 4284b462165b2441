// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands of /proc/ficus/control; see Documentation/proc.md.

use super::mount::label;
use super::Host;
use crate::error::{Error, Result};
use crate::platform::{Socket, SocketOps, Vec};
use crate::replication::ids::{HostId, HostKey, Label};
use crate::replication::roster::Access;
use crate::text::{refusal, unescape, Escaped, Refusal, Text};

/// Who gives a command.
#[derive(Clone, Copy)]
pub struct Caller {
    /// It may administer the host.
    pub privileged: bool,
    pub uid: u32,
}

fn number<T: core::str::FromStr>(word: &[u8]) -> Result<T, Refusal> {
    let parsed = core::str::from_utf8(word).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| refusal!(EINVAL, "{} is not a number in range", Escaped(word)))
}

fn host_id(name: &[u8], key: &[u8]) -> Result<HostId, Refusal> {
    let parsed =
        HostKey::parse(key).ok_or_else(|| refusal!(EINVAL, "a host key is 64 hexadecimal digits"));
    Ok(HostId { name: label(name)?, key: parsed? })
}

fn path(word: &[u8]) -> Result<Vec<u8>, Refusal> {
    let path = unescape(word).ok().filter(|path| path.starts_with(b"/") && !path.contains(&0));
    path.ok_or_else(|| refusal!(EINVAL, "{} is not an absolute path", Escaped(word)))
}

impl Host {
    /// Runs one command and returns the reply.
    pub fn control(&self, command: &[u8], caller: Caller) -> Text {
        let mut reply = Text::of(format_args!("ok\n"));
        match self.run(command, caller, &mut reply) {
            Ok(()) => reply,
            Err(Refusal { error, message }) => {
                Text::of(format_args!("error {} {message}\n", error.errno()))
            }
        }
    }

    fn run(&self, command: &[u8], caller: Caller, reply: &mut Text) -> Result<(), Refusal> {
        let mut words = Vec::new();
        command
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty())
            .take(8)
            .try_for_each(|word| words.push(word))?;
        match *words {
            [b"sync", name, limit] => self.sync(label(name)?, None, number(limit)?),
            [b"sync", name, limit, host] => {
                self.sync(label(name)?, Some(label(host)?), number(limit)?)
            }
            [b"conflicts", name] => {
                let user = Some(caller.uid).filter(|&uid| uid != 0 && !caller.privileged);
                let replica = &self.volumes.named(label(name)?)?.replica;
                Ok(replica.list_conflicts(user, &mut |row| reply.line(format_args!("{row}")))?)
            }
            _ if !caller.privileged => Err(refusal!(EPERM, "only root may give this command")),
            [b"identify", name, key] => {
                *self.identity.lock() = Some(host_id(name, key)?);
                Ok(())
            }
            [b"create", name, dir] => self.create(label(name)?, &path(dir)?),
            [b"join", name, dir, host] => self.join(label(name)?, &path(dir)?, label(host)?),
            [b"attach", name, dir] => self.attach(label(name)?, &path(dir)?),
            [b"detach", name] => self.detach(label(name)?),
            [b"scan", name] => Ok(self.volumes.named(label(name)?)?.replica.rescan()?),
            [b"share", name, host, key, access] => {
                self.share(label(name)?, host_id(host, key)?, access)
            }
            [b"forget", name, host] => self.forget(label(name)?, label(host)?),
            [b"connect", host, key, descriptor, direction @ (b"dialed" | b"accepted")] => {
                let socket = Socket::from_descriptor(number(descriptor)?);
                let socket = socket
                    .map_err(|error| refusal!(EINVAL, "that is no kernel-TLS socket ({error})"))?;
                self.connect(host_id(host, key)?, socket, direction == b"dialed")
            }
            [b"disconnect", host] => Ok(self.disconnect(label(host)?)?),
            _ => Err(refusal!(EINVAL, "unknown command, or the wrong number of arguments")),
        }
    }

    fn sync(&self, name: Label, host: Option<Label>, milliseconds: u64) -> Result<(), Refusal> {
        let group = self.volumes.named(name)?.logical.group()?.clone();
        group.sync(host, milliseconds)
    }

    fn share(&self, name: Label, host: HostId, word: &[u8]) -> Result<(), Refusal> {
        let replica = &self.volumes.named(name)?.replica;
        let access = [Access::None, Access::ReadOnly, Access::ReadWrite]
            .into_iter()
            .find(|it| it.word().as_bytes() == word);
        let access = access.ok_or_else(|| refusal!(EINVAL, "access is rw, ro or none"))?;
        if host.key == replica.host.key && access != Access::ReadWrite {
            return Err(refusal!(
                EINVAL,
                "a host cannot take away its own access; do it from another"
            ));
        }
        replica.share(host, access).map_err(|error| administration_refused(name, error))
    }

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
            .try_for_each(|member| replica.forget(*member))
            .map_err(|error| administration_refused(name, error))
    }
}

fn administration_refused(volume: Label, error: Error) -> Refusal {
    match error {
        Error::EROFS => refusal!(EROFS, "the volume {volume} is read-only on this host"),
        error => error.into(),
    }
}
