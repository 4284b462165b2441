// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out another host's requests on local layers, as far as the volume's grants allow.
//!
//! Files are named by id alone, so a request can reach nothing outside the volume.

use super::message::{get_new_file, get_offset, put_entry, put_piece, Operation, MAX_DATA};
use super::Exports;
use crate::codec::{Coded, Decoder, Encoder};
use crate::error::{Error, Result};
use crate::layer::{File, Layer, Node, OpenRequest};
use crate::platform::Vec;
use crate::posix::{AttributeChange, NAME_MAX, XATTR_MAX};
use crate::replication::exchange::{ChangesRequest, Notification, Want, MAX_FILES_ASKED};
use crate::replication::ids::{HostKey, VolumeId};
use crate::replication::roster::Access;

const LISTING_BUDGET: usize = 32 << 10;

/// The reply to one request from the authenticated `host`.
pub fn answer(exports: &dyn Exports, host: &HostKey, request: &[u8]) -> Result<Vec<u8>> {
    let mut out = Encoder::default();
    out.number(0)?;
    if let Err(error) = dispatch(exports, host, &mut Decoder::new(request), &mut out) {
        out = Encoder::default();
        error.errno().put(&mut out)?;
    }
    Ok(out.bytes)
}

fn dispatch(
    exports: &dyn Exports,
    host: &HostKey,
    input: &mut Decoder<'_>,
    out: &mut Encoder,
) -> Result {
    let operation: Operation = input.get().map_err(|_| Error::EOPNOTSUPP)?;
    let volume: VolumeId = input.get()?;
    let layer = match operation {
        Operation::Identify => exports.by_name(input.get()?),
        _ => exports.by_id(volume),
    };
    // A host without a grant cannot even tell that the volume is here.
    let layer = layer.ok_or(Error::ENODEV)?;
    let replica = layer.replica().ok_or(Error::ENODEV)?;
    match replica.with_roster(|roster| roster.access(host))? {
        Access::None => return Err(Error::ENODEV),
        Access::ReadOnly if operation.writes() => return Err(Error::EROFS),
        _ => {}
    }
    let outcome = Call { layer: &*layer, host, input, out }.run(operation);
    if operation.writes() {
        replica.invalidate();
    }
    outcome
}

struct Call<'c, 'i> {
    layer: &'c dyn Layer,
    host: &'c HostKey,
    input: &'c mut Decoder<'i>,
    out: &'c mut Encoder,
}

impl<'i> Call<'_, 'i> {
    fn node(&mut self) -> Result<Node> {
        self.layer.find(self.input.get()?)
    }

    fn file(&mut self, writable: bool) -> Result<File> {
        self.layer.open(&self.node()?, &OpenRequest { writable, ..OpenRequest::default() })
    }

    fn xattr_name(&mut self) -> Result<&'i [u8]> {
        let name = self.input.blob()?;
        (matches!(name.len(), 1..=NAME_MAX) && !name.contains(&0))
            .then_some(name)
            .ok_or(Error::ERANGE)
    }

    fn run(mut self, operation: Operation) -> Result {
        let layer = self.layer;
        match operation {
            Operation::Identify => layer.identity()?.put(self.out),
            Operation::Roster => layer.roster()?.put(self.out),
            Operation::Changes => self.changes(),
            Operation::Fetch => self.fetch(),
            Operation::Notify => {
                layer.notify(&Notification { host: *self.host, ..self.input.get()? })
            }
            Operation::Progress => layer.progress(self.input.get()?)?.put(self.out),
            Operation::Lookup => {
                layer.file_id(&layer.lookup(&self.node()?, self.input.blob()?)?)?.put(self.out)
            }
            Operation::ReadDir => self.read_dir(),
            Operation::Attributes => layer.attributes(&self.node()?)?.put(self.out),
            Operation::ReadLink => layer.read_link(&self.node()?)?.put(self.out),
            Operation::Xattr => layer.xattr(&self.node()?, self.xattr_name()?)?.put(self.out),
            Operation::XattrNames => layer.xattr_names(&self.node()?)?.put(self.out),
            Operation::Open => self.file(false).map(drop),
            Operation::OpenToWrite => self.file(true).map(drop),
            Operation::Read => self.read(),
            Operation::Write => {
                layer.write(&self.file(true)?, get_offset(self.input)?, self.input.blob()?)
            }
            Operation::Allocate => layer.allocate(
                &self.file(true)?,
                self.input.get()?,
                get_offset(self.input)?,
                get_offset(self.input)?,
            ),
            Operation::Sync => layer.sync(self.input.get()?),
            Operation::SyncFile => layer.sync_file(&self.file(false)?, self.input.get()?),
            Operation::Space => layer.space()?.put(self.out),
            Operation::Create => {
                let node =
                    layer.create(&self.node()?, self.input.blob()?, &get_new_file(self.input)?)?;
                layer.file_id(&node)?.put(self.out)
            }
            Operation::Link => layer.link(&self.node()?, &self.node()?, self.input.blob()?),
            Operation::Remove => layer.remove(&self.node()?, self.input.blob()?, self.input.get()?),
            Operation::Rename => layer.rename(
                (&self.node()?, self.input.blob()?),
                (&self.node()?, self.input.blob()?),
                self.input.get()?,
            ),
            Operation::SetAttributes => self.set_attributes(),
            Operation::SetXattr => {
                let (node, name, value) = (self.node()?, self.xattr_name()?, self.input.blob()?);
                if value.len() > XATTR_MAX {
                    return Err(Error::E2BIG);
                }
                layer.set_xattr(&node, name, value, self.input.get()?)
            }
            Operation::RemoveXattr => layer.remove_xattr(&self.node()?, self.xattr_name()?),
        }
    }

    fn changes(self) -> Result {
        let request: ChangesRequest = self.input.get()?;
        if request.asker.host.key != *self.host {
            return Err(Error::EACCES);
        }
        self.layer.changes(&request)?.put(self.out)
    }

    fn fetch(self) -> Result {
        let (budget, wants): (usize, Vec<Want>) = (self.input.get()?, self.input.get()?);
        if wants.len() > MAX_FILES_ASKED {
            return Err(Error::EMSGSIZE);
        }
        self.layer.fetch(&wants, budget, &mut |piece| {
            true.put(self.out).and_then(|()| put_piece(piece, self.out))
        })?;
        false.put(self.out)
    }

    fn read_dir(mut self) -> Result {
        let (dir, position, mut outcome) = (self.node()?, self.input.get()?, Ok(()));
        let next = self.layer.read_dir(&dir, position, &mut |entry| {
            self.out.bytes.len() < LISTING_BUDGET && {
                outcome = true.put(self.out).and_then(|()| put_entry(&entry, self.out));
                outcome.is_ok()
            }
        })?;
        outcome?;
        false.put(self.out)?;
        next.put(self.out)
    }

    fn read(mut self) -> Result {
        let (file, offset) = (self.file(false)?, get_offset(self.input)?);
        let mut data = Vec::new();
        data.resize(self.input.get::<usize>()?.min(MAX_DATA), 0)?;
        let length = self.layer.read(&file, offset, &mut data)?;
        data.truncate(length);
        data.put(self.out)
    }

    fn set_attributes(mut self) -> Result {
        let (node, change): (Node, AttributeChange) = (self.node()?, self.input.get()?);
        let sound = change.permissions.is_none_or(|permissions| permissions <= 0o7777)
            && change.size.is_none_or(|size| size <= i64::MAX as u64)
            && change.uid.max(change.gid) != Some(u32::MAX);
        if !sound {
            return Err(Error::EINVAL);
        }
        self.layer.set_attributes(&node, &change)
    }
}
