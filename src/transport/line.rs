// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Requests to one volume on one host, and the files that are open there.

use super::cache::Cache;
use super::message::{get_description, get_offset, Operation, MAX_DATA};
use super::owners::{Owners, Translator};
use super::walks::Walks;
use super::Link;
use crate::api::layer::{DataPath, Description, File, FileOps, Preview};
use crate::base::codec::{Coded, Decoder, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::{credentials, share, Arc, Box, Mutex, Rank, Vec};
use crate::base::posix::Credentials;
use crate::model::graft::Target;
use crate::model::ids::Dot;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub(super) type Arguments<'a> = &'a dyn Fn(&mut Encoder) -> Result;

pub(super) struct Line {
    pub(super) link: Arc<dyn Link>,
    pub(super) cache: Cache,
    pub(super) walks: Walks,
    pub(super) owners: Owners,
    pub(super) target: Target,
    pub(super) patience: Option<u64>,
    /// Counts the changes whose callers were killed, and those of them that are known to be over.
    abandoned: AtomicU64,
    ended: AtomicU64,
}

impl Line {
    pub(super) fn new(
        link: Arc<dyn Link>,
        target: Target,
        patience: Option<u64>,
    ) -> Result<Arc<Line>> {
        let (cache, walks, owners) = (Cache::new()?, Walks::new()?, Owners::new()?);
        let (abandoned, ended) = (AtomicU64::new(0), AtomicU64::new(0));
        share(Line { link, cache, walks, owners, target, patience, abandoned, ended })
    }

    /// A user's operation is made for `user`, or else for the calling process.
    #[inline(never)]
    pub(super) fn request(
        &self,
        operation: Operation,
        user: Option<&Credentials>,
        arguments: Arguments<'_>,
    ) -> Result<Vec<u8>> {
        let mut out = Encoder::default();
        operation.put(&mut out)?;
        self.target.volume.put(&mut out)?;
        match user {
            _ if !operation.is_users() => {}
            Some(user) => self.put_user(user, operation, &mut out)?,
            None => self.put_user(&credentials()?, operation, &mut out)?,
        }
        arguments(&mut out)?;
        Ok(out.bytes)
    }

    #[inline(never)]
    fn put_user(&self, user: &Credentials, operation: Operation, out: &mut Encoder) -> Result {
        Translator(self).credentials(user, operation.writes())?.put(out)
    }

    /// Reads a description, and gives it this host's ids.
    pub(super) fn description(&self, input: &mut Decoder<'_>) -> Result<Description> {
        let mut found = get_description(input)?;
        found.attributes.owner = Translator(self).owner_here(found.attributes.owner)?;
        Ok(found)
    }

    pub(super) fn call_as<T>(
        &self,
        operation: Operation,
        user: Option<&Credentials>,
        arguments: Arguments<'_>,
        results: impl FnOnce(&mut Decoder<'_>) -> Result<T>,
    ) -> Result<T> {
        let reply = self.exchange(operation, &self.request(operation, user, arguments)?);
        self.read_reply(&reply?, results)
    }

    /// The server works on several requests at once, so a change or an unlock could overtake a
    /// change that nobody waits for any more.
    fn exchange(&self, operation: Operation, request: &[u8]) -> Result<Vec<u8>> {
        let abandoned = self.abandoned.load(SeqCst);
        if (operation.writes() || operation == Operation::Lock)
            && self.ended.load(SeqCst) < abandoned
        {
            self.link.await_abandoned(self.target.volume, self.patience)?;
            self.ended.fetch_max(abandoned, SeqCst);
        }
        let reply = self.link.call(request, self.patience);
        if operation.writes() {
            self.cache.clear();
            self.abandoned.fetch_add(matches!(reply, Err(Error::EINTR)).into(), SeqCst);
        }
        reply
    }

    pub(super) fn read_reply<T>(
        &self,
        reply: &[u8],
        results: impl FnOnce(&mut Decoder<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut input = Decoder::new(reply);
        match input.number()? {
            0 => results(&mut input),
            errno if Error::from_errno(errno) == Error::ESTALE => {
                self.cache.clear();
                Err(Error::ESTALE)
            }
            errno => Err(Error::from_errno(errno)),
        }
    }

    pub(super) fn call<T>(
        &self,
        operation: Operation,
        arguments: Arguments<'_>,
        results: impl FnOnce(&mut Decoder<'_>) -> Result<T>,
    ) -> Result<T> {
        self.call_as(operation, None, arguments, results)
    }

    pub(super) fn ask<T: Coded>(
        &self,
        operation: Operation,
        arguments: Arguments<'_>,
    ) -> Result<T> {
        self.call(operation, arguments, T::get)
    }

    /// For an operation whose result describes a file; that is remembered.
    #[inline(never)]
    pub(super) fn learn(
        &self,
        operation: Operation,
        arguments: Arguments<'_>,
    ) -> Result<Description> {
        let ticket = self.cache.ticket(operation.writes());
        let found = self.call(operation, arguments, |input| self.description(input))?;
        self.cache.remember(ticket, &found, None);
        Ok(found)
    }
}

/// Something that another host keeps for this one, until this is dropped or the connection ends.
pub struct Handle {
    pub(super) line: Arc<Line>,
    pub(super) number: u64,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.line.link.release(self.number);
    }
}

/// A file that is open on another host.
pub struct Opened {
    pub(super) handle: Handle,
    /// If it was opened to be written or run: what keeps that host's users from doing the other.
    pub claim: Option<Handle>,
    /// The file as it was when opened.
    pub description: Description,
    pub preview: Option<Box<Preview>>,
}

impl Opened {
    /// A file that stays with this one server, and fails when that does.
    pub fn into_file(mut self) -> Result<File> {
        let preview = Mutex::new(self.preview.take(), Rank::Leaf)?;
        Ok(share(RemoteFile { opened: self, preview })?)
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut total = 0;
        for chunk in buffer.chunks_mut(MAX_DATA) {
            let (start, wanted) = (offset.saturating_add(total as u64), chunk.len());
            let arguments = |out: &mut Encoder| self.put(out, &[start, wanted as u64]);
            let length = self.handle.line.call(Operation::Read, &arguments, |input| {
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

    /// Each change gives the file as it is afterwards.
    pub fn write(&self, mut offset: u64, mut data: &[u8]) -> Result<Description> {
        loop {
            let (chunk, rest) = data.split_at(data.len().min(MAX_DATA));
            let arguments =
                |out: &mut Encoder| self.put(out, &[offset]).and_then(|()| out.blob(chunk));
            let found = self.handle.line.learn(Operation::Write, &arguments)?;
            if rest.is_empty() {
                return Ok(found);
            }
            (offset, data) = (offset.saturating_add(chunk.len() as u64), rest);
        }
    }

    /// Also returns where the data ends. Each [`MAX_DATA`] of it is added in one step.
    #[inline(never)]
    pub fn append(&self, mut data: &[u8]) -> Result<(u64, Description)> {
        let line = &self.handle.line;
        loop {
            let (chunk, rest) = data.split_at(data.len().min(MAX_DATA));
            let arguments = |out: &mut Encoder| self.put(out, &[]).and_then(|()| out.blob(chunk));
            let ticket = line.cache.ticket(true);
            let (end, found) = line.call(Operation::Append, &arguments, |input| {
                Ok((get_offset(input)?, line.description(input)?))
            })?;
            line.cache.remember(ticket, &found, None);
            if rest.is_empty() {
                return Ok((end, found));
            }
            data = rest;
        }
    }

    pub fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result<Description> {
        self.handle
            .line
            .learn(Operation::Allocate, &|out| self.put(out, &[mode.into(), offset, length]))
    }

    pub fn sync(&self, data_only: bool) -> Result {
        self.handle.line.ask(Operation::SyncFile, &|out| self.put(out, &[data_only.into()]))
    }

    fn put(&self, out: &mut Encoder, numbers: &[u64]) -> Result {
        [self.handle.number].iter().chain(numbers).try_for_each(|&number| out.number(number))
    }
}

struct RemoteFile {
    opened: Opened,
    preview: Mutex<Option<Box<Preview>>>,
}

impl FileOps for RemoteFile {
    fn path(&self) -> DataPath<'_> {
        match self.is_strict() {
            true => DataPath::Direct,
            false => DataPath::PageCache,
        }
    }

    fn is_strict(&self) -> bool {
        self.opened.description.strict
    }

    fn version(&self) -> Option<Dot> {
        self.opened.description.settled_version()
    }

    fn take_preview(&self) -> Option<Box<Preview>> {
        self.preview.lock().take()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.opened.read(offset, buffer)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        self.opened.write(offset, data).map(drop)
    }

    fn append(&self, data: &[u8]) -> Result<u64> {
        Ok(self.opened.append(data)?.0)
    }

    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        self.opened.allocate(mode, offset, length).map(drop)
    }

    fn sync(&self, data_only: bool) -> Result {
        self.opened.sync(data_only)
    }
}
