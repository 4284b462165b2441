// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A layer whose operations are carried out on another host.

use super::message::{get_entry, get_piece, put_new_file, Operation, MAX_DATA};
use super::Link;
use crate::codec::{copy_of, Coded, Decoder, Encoder};
use crate::error::{Error, Result};
use crate::layer::{File, Identity, Layer, Node, OpenRequest, Watcher};
use crate::platform::{now_ms, Arc, Vec};
use crate::posix::{
    is_file_name, AttributeChange, Attributes, EntrySink, NewFile, RenameMode, Space, XattrMode,
    TARGET_MAX, XATTR_MAX,
};
use crate::replication::exchange::{
    Changes, ChangesRequest, Notification, PieceSink, Progress, Want,
};
use crate::replication::ids::{FileId, Label, ReplicaId, VolumeId};
use crate::replication::roster::Roster;

/// How long a mount trusts the names and attributes that it has seen.
const CACHE_MS: u64 = 1000;

pub struct Client {
    link: Arc<dyn Link>,
    identity: Identity,
}

fn id(node: &Node) -> Result<FileId> {
    match node {
        Node::Remote(id) => Ok(*id),
        Node::Stored(_) => Err(Error::EXDEV),
    }
}

fn opened(file: &File) -> Result<FileId> {
    match file {
        File::Remote(id) => Ok(*id),
        File::Stored(_) => Err(Error::EBADF),
    }
}

fn put_entry(out: &mut Encoder, dir: &Node, name: &[u8]) -> Result {
    id(dir)?.put(out)?;
    out.blob(name)
}

fn bounded(input: &mut Decoder<'_>, limit: usize) -> Result<Vec<u8>> {
    copy_of(Some(input.blob()?).filter(|bytes| bytes.len() <= limit).ok_or(Error::EPROTO)?)
}

impl Client {
    /// For a volume that is known already; nothing is sent.
    pub fn new(link: Arc<dyn Link>, volume: VolumeId, name: Label) -> Client {
        Client { link, identity: Identity { volume, name, replica: ReplicaId::default() } }
    }

    /// Asks the host for its volume of this name; `ENODEV` if it has none for this host.
    pub fn locate(link: Arc<dyn Link>, name: Label) -> Result<Client> {
        let mut client = Client::new(link, VolumeId::default(), name);
        client.identity = client.ask(Operation::Identify, |out| name.put(out))?;
        (client.identity.name == name).then_some(client).ok_or(Error::EPROTO)
    }

    fn request(
        &self,
        operation: Operation,
        arguments: impl FnOnce(&mut Encoder) -> Result,
    ) -> Result<Vec<u8>> {
        let mut out = Encoder::default();
        operation.put(&mut out)?;
        self.identity.volume.put(&mut out)?;
        arguments(&mut out)?;
        Ok(out.bytes)
    }

    fn call<T>(
        &self,
        operation: Operation,
        arguments: impl FnOnce(&mut Encoder) -> Result,
        results: impl FnOnce(&mut Decoder<'_>) -> Result<T>,
    ) -> Result<T> {
        let reply = self.link.call(&self.request(operation, arguments)?)?;
        let mut input = Decoder::new(&reply);
        match input.number()? {
            0 => results(&mut input),
            errno => Err(Error::from_errno(errno)),
        }
    }

    fn ask<T: Coded>(
        &self,
        operation: Operation,
        arguments: impl FnOnce(&mut Encoder) -> Result,
    ) -> Result<T> {
        self.call(operation, arguments, T::get)
    }
}

impl Layer for Client {
    fn generation(&self) -> u64 {
        now_ms() / CACHE_MS
    }

    fn is_reachable(&self) -> bool {
        self.link.is_up()
    }

    fn add_mount(&self, _: Arc<dyn Watcher>) -> Result {
        Ok(())
    }

    fn identity(&self) -> Result<Identity> {
        Ok(self.identity)
    }

    fn root(&self) -> Result<Node> {
        Ok(Node::Remote(FileId::ROOT))
    }

    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        self.ask(Operation::Lookup, |out| put_entry(out, dir, name)).map(Node::Remote)
    }

    fn read_dir(&self, dir: &Node, position: u64, sink: EntrySink<'_>) -> Result<u64> {
        let arguments = |out: &mut Encoder| id(dir)?.put(out).and_then(|()| position.put(out));
        self.call(Operation::ReadDir, arguments, |input| {
            while input.get()? {
                let entry = get_entry(input)?;
                if !is_file_name(entry.name) && !matches!(entry.name, b"." | b"..") {
                    return Err(Error::EPROTO);
                } else if !sink(entry) {
                    return Ok(entry.position);
                }
            }
            input.get()
        })
    }

    fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node> {
        self.ask(Operation::Create, |out| {
            put_entry(out, dir, name).and_then(|()| put_new_file(new, out))
        })
        .map(Node::Remote)
    }

    fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result {
        self.ask(Operation::Link, |out| id(node)?.put(out).and_then(|()| put_entry(out, dir, name)))
    }

    fn remove(&self, dir: &Node, name: &[u8], directory: bool) -> Result {
        self.ask(Operation::Remove, |out| {
            put_entry(out, dir, name).and_then(|()| directory.put(out))
        })
    }

    fn rename(&self, from: (&Node, &[u8]), to: (&Node, &[u8]), mode: RenameMode) -> Result {
        self.ask(Operation::Rename, |out| {
            put_entry(out, from.0, from.1)?;
            put_entry(out, to.0, to.1)?;
            mode.put(out)
        })
    }

    fn attributes(&self, node: &Node) -> Result<Attributes> {
        let attributes: Attributes = self.ask(Operation::Attributes, |out| id(node)?.put(out))?;
        let sound = attributes.permissions <= 0o7777 && attributes.size <= i64::MAX as u64;
        sound.then_some(attributes).ok_or(Error::EPROTO)
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        self.ask(Operation::SetAttributes, |out| id(node)?.put(out).and_then(|()| change.put(out)))
    }

    fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        self.call(Operation::ReadLink, |out| id(node)?.put(out), |input| bounded(input, TARGET_MAX))
    }

    fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        self.call(
            Operation::Xattr,
            |out| put_entry(out, node, name),
            |input| bounded(input, XATTR_MAX),
        )
    }

    fn xattr_names(&self, node: &Node) -> Result<Vec<u8>> {
        self.call(
            Operation::XattrNames,
            |out| id(node)?.put(out),
            |input| bounded(input, XATTR_MAX),
        )
    }

    fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        self.ask(Operation::SetXattr, |out| {
            put_entry(out, node, name)?;
            out.blob(value)?;
            mode.put(out)
        })
    }

    fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result {
        self.ask(Operation::RemoveXattr, |out| put_entry(out, node, name))
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        let operation = if request.writable { Operation::OpenToWrite } else { Operation::Open };
        self.ask::<()>(operation, |out| id(node)?.put(out))?;
        id(node).map(File::Remote)
    }

    fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut total = 0;
        for chunk in buffer.chunks_mut(MAX_DATA) {
            let wanted = chunk.len();
            let arguments = |out: &mut Encoder| {
                opened(file)?.put(out)?;
                offset.saturating_add(total as u64).put(out)?;
                wanted.put(out)
            };
            let length = self.call(Operation::Read, arguments, |input| {
                let data = input.blob()?;
                chunk.get_mut(..data.len()).ok_or(Error::EPROTO)?.copy_from_slice(data);
                Ok(data.len())
            })?;
            total += length;
            if length < wanted {
                break;
            }
        }
        Ok(total)
    }

    fn write(&self, file: &File, offset: u64, data: &[u8]) -> Result {
        data.chunks(MAX_DATA).enumerate().try_for_each(|(index, chunk)| {
            self.ask(Operation::Write, |out| {
                opened(file)?.put(out)?;
                offset.saturating_add((index * MAX_DATA) as u64).put(out)?;
                out.blob(chunk)
            })
        })
    }

    fn allocate(&self, file: &File, mode: u32, offset: u64, length: u64) -> Result {
        self.ask(Operation::Allocate, |out| {
            opened(file)?.put(out)?;
            [mode.into(), offset, length].into_iter().try_for_each(|number| out.number(number))
        })
    }

    fn sync_file(&self, file: &File, data_only: bool) -> Result {
        self.ask(Operation::SyncFile, |out| {
            opened(file)?.put(out).and_then(|()| data_only.put(out))
        })
    }

    fn sync(&self, data: bool) -> Result {
        self.ask(Operation::Sync, |out| data.put(out))
    }

    fn space(&self) -> Result<Space> {
        self.ask(Operation::Space, |_| Ok(()))
    }

    fn file_id(&self, node: &Node) -> Result<FileId> {
        id(node)
    }

    fn find(&self, id: FileId) -> Result<Node> {
        Ok(Node::Remote(id))
    }

    fn roster(&self) -> Result<Roster> {
        // Merging sorts it, whatever the peer sent.
        let mut roster = Roster::new(self.identity.volume, self.identity.name);
        roster.merge(&self.ask(Operation::Roster, |_| Ok(()))?)?;
        Ok(roster)
    }

    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        self.ask(Operation::Changes, |out| request.put(out))
    }

    fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result {
        let arguments = |out: &mut Encoder| {
            budget.put(out)?;
            wants.len().put(out)?;
            wants.iter().try_for_each(|want| want.put(out))
        };
        self.call(Operation::Fetch, arguments, |input| {
            while input.get()? {
                sink(get_piece(input)?)?;
            }
            Ok(())
        })
    }

    fn notify(&self, notification: &Notification) -> Result {
        self.link.post(&self.request(Operation::Notify, |out| notification.put(out))?)
    }

    fn progress(&self, asker: ReplicaId) -> Result<Progress> {
        self.ask(Operation::Progress, |out| asker.put(out))
    }
}
