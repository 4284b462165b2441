// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Commands to the module, through `/proc/ficus/control` and `/proc/ficus/request`.

use std::ffi::OsStr;
use std::fmt;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, bail, Error, Result};
pub use nix::errno::Errno;

use crate::edit::failure;
use crate::escape::escape;
use crate::key::Key;
use crate::name::Name;
use crate::peers::Peer;
use crate::rate::Limits;
use crate::reply::{
    self, Check, Conflict, GraftPoint, KeptVersion, Parameter, Tally, Upcall, Whereabouts,
};
use crate::report::Share;
use crate::system::keep_disk_until_detached;
use crate::text::one_line;
use crate::voltab::Volume;

const PROC: &str = "/proc/ficus";

pub fn module_is_loaded() -> bool {
    Path::new(PROC).exists()
}

pub(crate) fn open(file: &str, options: &OpenOptions) -> Result<File> {
    let path = Path::new(PROC).join(file);
    options.open(&path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => anyhow!("the ficus module is not loaded; run `modprobe ficus`"),
        _ => failure("open", &path, error),
    })
}

/// The answer to a command or an upcall that was not carried out.
#[derive(Debug)]
struct Refusal {
    errno: Errno,
    message: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

/// An upcall's failure that the module is to see as `errno`.
pub fn refusal(errno: Errno, message: String) -> Error {
    Refusal { errno, message }.into()
}

/// The errno, if `error` is a refusal by the module.
pub fn errno(error: &Error) -> Option<Errno> {
    error.downcast_ref::<Refusal>().map(|refusal| refusal.errno)
}

/// Gives the lines after `ok`.
fn parse_reply(reply: &[u8]) -> Result<&[u8]> {
    let mut parts = reply.splitn(2, |&byte| byte == b'\n');
    let first = one_line(parts.next().unwrap_or_default());
    if first == "ok" {
        return Ok(parts.next().unwrap_or_default());
    }
    let refusal = first.strip_prefix("error ").and_then(|rest| {
        let (number, message) = rest.split_once(' ')?;
        Some(Refusal { errno: Errno::from_raw(number.parse().ok()?), message: message.to_owned() })
    });
    match refusal {
        Some(refusal) => Err(refusal.into()),
        None => bail!("the module replied '{first}'; install programs that match its release"),
    }
}

pub(crate) fn exchange(channel: &str, fields: &[&dyn AsRef<OsStr>]) -> Result<Vec<u8>> {
    let fields: Vec<_> = fields.iter().map(|field| escape(field.as_ref().as_bytes())).collect();
    let command = fields.join(" ") + "\n";
    let mut file = open(channel, OpenOptions::new().read(true).write(true))?;
    let mut reply = Vec::new();
    file.write_all(command.as_bytes())
        .and_then(|()| file.read_to_end(&mut reply))
        .map_err(|error| failure("use", &Path::new(PROC).join(channel), error))?;
    parse_reply(&reply).map(<[u8]>::to_vec)
}

fn control(fields: &[&dyn AsRef<OsStr>]) -> Result<()> {
    exchange("control", fields).map(drop)
}

fn control_with(fields: &[&dyn AsRef<OsStr>], wanted: bool, last: &str) -> Result<()> {
    let last: &dyn AsRef<OsStr> = &last;
    control(&[fields, wanted.then_some(last).as_slice()].concat())
}

/// With `named`, the module asks about users and groups by upcalls, and never goes by number alone.
pub fn identify(host: &Name, key: &Key) -> Result<()> {
    control(&[&"identify", &host.as_str(), &key.as_str(), &"named"])
}

/// Has the module ask the daemon afresh about a volume's owners, and waits until files show the answers.
pub fn accounts_changed(volume: &Name) -> Result<()> {
    control(&[&"accounts", &volume.as_str()])
}

pub fn create(volume: &Volume) -> Result<()> {
    keep_disk_until_detached(&volume.store);
    control(&[&"create", &volume.name.as_str(), &volume.store])
}

pub fn join(volume: &Volume, from: &Name, skeletal: bool) -> Result<()> {
    keep_disk_until_detached(&volume.store);
    control_with(
        &[&"join", &volume.name.as_str(), &volume.store, &from.as_str()],
        skeletal,
        "skeletal",
    )
}

/// Hands the replica's changes and contents over to others, and detaches it, forgotten.
pub fn retire(volume: &Name, timeout: Duration, drop_ignored: bool) -> Result<()> {
    control_with(
        &[&"retire", &volume.as_str(), &timeout.as_millis().to_string()],
        drop_ignored,
        "drop-ignored",
    )
}

/// Has `host` remove its replica. `EINPROGRESS` means to ask again.
pub fn recall(volume: &Name, host: &Name) -> Result<()> {
    control(&[&"recall", &volume.as_str(), &host.as_str()])
}

pub fn scan(volume: &Name) -> Result<()> {
    control(&[&"scan", &volume.as_str()])
}

pub fn check(volume: &Name, repair: bool) -> Result<Check> {
    let fields: [&dyn AsRef<OsStr>; 3] = [&"check", &volume.as_str(), &"repair"];
    reply::parse_check(&exchange("control", &fields[..2 + usize::from(repair)])?)
}

pub fn purge(volume: &Name) -> Result<()> {
    control(&[&"purge", &volume.as_str()])
}

/// Unmounts the idle grafts of a volume, or of all.
pub fn prune(volume: Option<&Name>) -> Result<()> {
    control_with(&[&"prune"], volume.is_some(), volume.map_or("", Name::as_str))
}

pub fn ignore(volume: &Name, pattern: &OsStr, active: bool) -> Result<()> {
    control(&[&if active { "ignore" } else { "unignore" }, &volume.as_str(), &pattern])
}

pub fn attach(volume: &Volume) -> Result<()> {
    control(&[&"attach", &volume.name.as_str(), &volume.store])?;
    keep_disk_until_detached(&volume.store);
    if volume.limits == Limits::default() {
        Ok(())
    } else {
        limit(volume)
    }
}

/// Gives an attached volume the limits of its line in voltab.
pub fn limit(volume: &Volume) -> Result<()> {
    let [send, receive] = [volume.limits.send, volume.limits.receive]
        .map(|rate| rate.0.map_or("-".to_owned(), |bytes| bytes.to_string()));
    control(&[&"limit", &volume.name.as_str(), &send, &receive])
}

pub fn detach(volume: &Name) -> Result<()> {
    // The unmounting is done only once this command has returned, so it is one of its own.
    let _ = prune(Some(volume));
    control(&[&"detach", &volume.as_str()])
}

pub fn forget(volume: &Name, host: &Name) -> Result<()> {
    control(&[&"forget", &volume.as_str(), &host.as_str()])
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    ReadWrite,
    SecondClass,
    ReadOnly,
    None,
}

impl Access {
    pub const ALL: [Self; 4] = [Self::ReadWrite, Self::SecondClass, Self::ReadOnly, Self::None];

    pub fn word(self) -> &'static str {
        match self {
            Self::ReadWrite => "rw",
            Self::SecondClass => "second-class",
            Self::ReadOnly => "ro",
            Self::None => "none",
        }
    }
}

pub fn share(volume: &Name, host: &Name, key: &Key, access: Access, root: bool) -> Result<()> {
    control_with(
        &[&"share", &volume.as_str(), &host.as_str(), &key.as_str(), &access.word()],
        root,
        "root",
    )
}

/// Follows a host from one key to the next, as far as this replica may. It can be repeated.
pub fn succeed(volume: &Name, old: &Key, new: &Key) -> Result<()> {
    control(&[&"succeed", &volume.as_str(), &old.as_str(), &new.as_str()])
}

pub fn withdraw(grant: &Share) -> Result<()> {
    share(&grant.volume, &grant.host, &grant.key, Access::None, false)
}

#[derive(Clone, Copy)]
pub enum Direction {
    Dialed,
    Accepted,
}

/// What the module needs to replace a connection's keys.
pub struct Renewal {
    /// The TLS traffic secrets.
    pub sending: Vec<u8>,
    pub receiving: Vec<u8>,
    /// How many one key may protect.
    pub records: u32,
}

pub fn connect(
    peer: &Peer,
    socket: BorrowedFd<'_>,
    direction: Direction,
    renewal: &Renewal,
) -> Result<()> {
    let direction = match direction {
        Direction::Dialed => "dialed",
        Direction::Accepted => "accepted",
    };
    let hex =
        |bytes: &[u8]| bytes.iter().fold(String::new(), |text, byte| format!("{text}{byte:02x}"));
    let (sending, receiving) = (hex(&renewal.sending), hex(&renewal.receiving));
    let (host, key, records) = (peer.host.as_str(), peer.key.as_str(), renewal.records.to_string());
    control(&[&"connect", &host, &key, &number(socket), &direction, &sending, &receiving, &records])
}

/// Succeeds if the host answers over its present connection in time.
pub fn ping(host: &Name, timeout: Duration) -> Result<()> {
    control(&[&"ping", &host.as_str(), &timeout.as_millis().to_string()])
}

pub fn disconnect(host: &Name) -> Result<()> {
    control(&[&"disconnect", &host.as_str()])
}

pub fn sync(volume: &Name, timeout: Duration, with: Option<&Name>) -> Result<()> {
    let (volume, milliseconds) = (volume.as_str(), timeout.as_millis().to_string());
    match with {
        Some(host) => exchange("request", &[&"sync", &volume, &milliseconds, &host.as_str()]),
        None => exchange("request", &[&"sync", &volume, &milliseconds]),
    }
    .map(drop)
}

/// For root, all conflicts. Others show a file `inside` the volume, and get those of their own files.
pub fn conflicts(volume: &Name, inside: Option<BorrowedFd<'_>>) -> Result<Vec<Conflict>> {
    let name = volume.as_str();
    reply::parse_conflicts(&match inside {
        Some(file) => exchange("request", &[&"conflicts", &name, &number(file)]),
        None => exchange("request", &[&"conflicts", &name]),
    }?)
}

fn number(descriptor: BorrowedFd<'_>) -> String {
    descriptor.as_raw_fd().to_string()
}

/// Pins the contents at and below a file, or with `keep` false evicts them.
pub fn keep(file: BorrowedFd<'_>, keep: bool) -> Result<Tally> {
    reply::parse_tally(&exchange("request", &[&if keep { "pin" } else { "evict" }, &number(file)])?)
}

/// Whether a file can still be written through any mount, name or mapping on this host.
pub fn has_writers(file: BorrowedFd<'_>) -> Result<bool> {
    Ok(exchange("request", &[&"writers", &number(file)])? != b"no\n")
}

pub fn whereabouts(file: BorrowedFd<'_>) -> Result<Vec<Whereabouts>> {
    reply::parse_whereabouts(&exchange("request", &[&"where", &number(file)])?)
}

/// Those of `path` below `dir`, oldest first.
pub fn versions(dir: BorrowedFd<'_>, path: &Path) -> Result<Vec<KeptVersion>> {
    reply::parse_versions(&exchange("request", &[&"versions", &number(dir), &path])?)
}

pub fn policy(file: BorrowedFd<'_>) -> Result<Vec<Parameter>> {
    reply::parse_policy(&exchange("request", &[&"policy", &number(file)])?)
}

/// `settings` are `KEY=VALUE` or presets, with commas between them.
pub fn set_policy(file: BorrowedFd<'_>, settings: &str) -> Result<()> {
    exchange("request", &[&"policy", &number(file), &settings]).map(drop)
}

/// `source` is `NAME` or `HOST:NAME`.
pub fn graft(dir: BorrowedFd<'_>, name: &OsStr, source: &str) -> Result<()> {
    control(&[&"graft", &number(dir), &name, &source])
}

pub fn graft_point(dir: BorrowedFd<'_>, name: &OsStr) -> Result<GraftPoint> {
    reply::parse_graft_point(&exchange("request", &[&"hints", &number(dir), &name])?)
}

/// Waits for something that the module wants of the daemon.
pub fn upcall(timeout: Duration) -> Result<Option<Upcall>> {
    Ok(reply::parse_upcalls(&exchange("control", &[&"errand", &timeout.as_millis().to_string()])?)?
        .pop())
}

/// Success comes with a text if the upcall was a question.
pub fn answer(upcall: &Upcall, outcome: &Result<Option<String>>) -> Result<()> {
    let number = upcall.number.to_string();
    let error = match outcome {
        Ok(None) => return control(&[&"answer", &number, &"0"]),
        Ok(Some(text)) => return control(&[&"answer", &number, &"0", text]),
        Err(error) => error,
    };
    let errno = (errno(error).unwrap_or(Errno::EBUSY) as i32).to_string();
    let message: String = format!("{error:#}").chars().take(1000).collect();
    control(&[&"answer", &number, &errno, &message])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_follow_ok() {
        assert_eq!(parse_reply(b"ok").unwrap(), b"");
        assert_eq!(parse_reply(b"ok\na b\n").unwrap(), b"a b\n");
    }

    #[test]
    fn a_refusal_keeps_its_errno_under_added_context() {
        let error = parse_reply(b"error 16 home is mounted\n").unwrap_err().context("detach");
        assert_eq!(errno(&error), Some(Errno::EBUSY));
        assert_eq!(format!("{error:#}"), "detach: home is mounted");
    }

    #[test]
    fn nothing_else_counts_as_success() {
        for reply in ["", "okay", "error", "error x y"] {
            assert_eq!(errno(&parse_reply(reply.as_bytes()).unwrap_err()), None);
        }
    }
}
