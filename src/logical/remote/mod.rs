// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One highly available copy of a volume for a host that stores none of it.
//!
//! Operations go to one replica, and to another when that stops answering. Replicas are not all
//! equally new, so each file's last shown version is remembered, and is not gone back from while
//! the replica that has it can be reached.

mod choice;
mod file;
mod journal;
mod layer;
mod locks;

use super::neighbours::Neighbours;
use crate::api::layer::{
    DataPath, Description, FileOps, Layer, Node, Peer, Preview, RemoteNode, Usage,
};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{now_ms, share, Arc, Box, Map, Mutex, Rank, Vec};
use crate::base::posix::Space;
use crate::model::graft::Target;
use crate::model::ids::{Dot, FileId, HostKey, Label, ReplicaId};
use crate::transport::{is_lost, Client};
use choice::{Choice, Server, Use};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use file::OpenFile;
use journal::Action;

/// How often one operation follows its volume to another replica.
const MAX_MOVES: usize = 4;
/// The files whose last shown versions are remembered.
const MAX_SHOWN: usize = 4096;

/// The newest version of a file that has been opened here, and where.
#[derive(Clone)]
struct Shown {
    version: Dot,
    node: RemoteNode,
    server: Arc<Server>,
    /// Greater for those shown later.
    order: u64,
}

#[derive(Default)]
struct Files {
    /// Each with its number of uses.
    open: Map<RemoteNode, (Arc<OpenFile>, usize)>,
    shown: Map<FileId, Shown>,
    shown_order: Map<u64, FileId>,
    shown_count: u64,
}

/// Orders versions. A file that is being written counts as slightly newer than its last version.
fn newness(found: &Description) -> Dot {
    Dot { counter: found.version.counter + u64::from(!found.settled), ..found.version }
}

impl Files {
    fn show(&mut self, found: &Description, server: &Arc<Server>) -> Result {
        let (id, version) = (found.node.id, newness(found));
        if self
            .shown
            .get(&id)
            .is_some_and(|it| it.version.counter > version.counter && it.node != found.node)
        {
            return Ok(());
        }
        self.shown.remove(&id).and_then(|old| self.shown_order.remove(&old.order));
        if self.shown_order.len() >= MAX_SHOWN {
            self.shown_order.pop_first().and_then(|(_, oldest)| self.shown.remove(&oldest));
        }
        self.shown_count += 1;
        self.shown_order.insert(self.shown_count, id)?;
        self.shown.insert(
            id,
            Shown { version, node: found.node, server: server.clone(), order: self.shown_count },
        )
    }
}

/// One open of a file.
struct FileUse {
    choice: Arc<Choice>,
    files: Arc<Mutex<Files>>,
    node: RemoteNode,
    file: Arc<OpenFile>,
    usage: Usage,
    version: Option<Dot>,
    strict: bool,
    preview: Mutex<Option<Box<Preview>>>,
}

impl FileUse {
    fn act(&self, action: Action<'_>) -> Result {
        self.choice.changing(|| self.file.change(&self.choice, action, &|it| it.perform(action)))
    }
}

impl FileOps for FileUse {
    fn path(&self) -> DataPath<'_> {
        match self.strict {
            true => DataPath::Direct,
            false => DataPath::PageCache,
        }
    }

    fn is_strict(&self) -> bool {
        self.strict
    }

    fn version(&self) -> Option<Dot> {
        self.version
    }

    fn is_tainted(&self) -> bool {
        self.file.is_tainted()
    }

    fn take_preview(&self) -> Option<Box<Preview>> {
        self.preview.lock().take()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut length = 0;
        self.file.run(&self.choice, &mut |it| {
            self.choice.locks.check(&it.server.client)?;
            it.opened.read(offset, buffer).map(|it| length = it)
        })?;
        Ok(length)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        self.act(Action::Write { offset, data })
    }

    fn append(&self, data: &[u8]) -> Result<u64> {
        self.choice.changing(|| self.file.append(&self.choice, data))
    }

    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        self.act(Action::Allocate { mode, offset, length })
    }

    fn sync(&self, data_only: bool) -> Result {
        self.file.sync(&self.choice, data_only)
    }
}

impl Drop for FileUse {
    fn drop(&mut self) {
        self.file.leave(self.usage);
        let (latest, binding) = (self.file.latest(), self.file.binding());
        let mut files = self.files.lock();
        let _ = files.show(&latest, &binding.server);
        let uses = files.open.get_mut(&self.node).map(|(_, uses)| {
            *uses -= 1;
            *uses
        });
        if uses == Some(0) {
            // `self.file` keeps it until the lock is free.
            files.open.remove(&self.node);
        }
    }
}

pub struct Remote {
    choice: Arc<Choice>,
    files: Arc<Mutex<Files>>,
    journalled: Arc<AtomicUsize>,
    mounts: AtomicUsize,
    /// Counts the events after which its mounts must drop their cached names and attributes.
    invalidations: AtomicU64,
    space: Mutex<Space>,
}

impl Remote {
    /// With `only`, no other host is used.
    #[inline(never)]
    pub fn new(neighbours: Neighbours, only: Option<Label>) -> Result<Arc<Remote>> {
        share(Remote {
            choice: share(Choice::new(neighbours, only)?)?,
            files: share(Mutex::new(Files::default(), Rank::Leaf)?)?,
            journalled: share(AtomicUsize::new(0))?,
            mounts: AtomicUsize::new(0),
            invalidations: AtomicU64::new(0),
            space: Mutex::new(Space::default(), Rank::Leaf)?,
        })
    }

    pub fn target(&self) -> Target {
        self.choice.neighbours.target
    }

    pub fn mounts(&self) -> usize {
        self.mounts.load(SeqCst)
    }

    /// The replica in use and its host, unless none answers.
    pub fn selected(&self) -> Option<(ReplicaId, Label)> {
        self.choice
            .current()
            .filter(|it| it.client.is_reachable())
            .map(|it| (it.replica(), it.host.name))
    }

    /// Makes sure that it has a replica, looking first at `hosts`. Fails with `ENODEV` if all
    /// say that they have none for this host.
    pub fn connect(&self, hosts: &[HostKey]) -> Result {
        self.choice.suggest(hosts)?;
        self.anywhere(&mut |client, _| {
            // The mount needs the root's attributes next. The free space is kept for when no server
            // answers.
            client.describe(&client.root()?)?;
            client.space().map(|space| *self.space.lock() = space)
        })
    }

    /// The same, and then moves to the nearest replica that has all that this one has.
    pub fn connect_through(&self, host: HostKey) -> Result {
        self.connect(&[host])?;
        self.choice.request_survey();
        self.connect(&[])
    }

    fn usage(&self) -> Use {
        let mut files = Vec::new();
        if !self.choice.locks.is_empty()
            || self
                .files
                .lock()
                .open
                .values()
                .try_for_each(|(file, _)| files.push(file.clone()))
                .is_err()
        {
            return Use::Writing;
        }
        match files.iter().any(|file| file.binding().writable) {
            true => Use::Writing,
            false if files.is_empty() => Use::Idle,
            false => Use::Reading,
        }
    }

    fn with_server(&self, operation: &mut dyn FnMut(&Arc<Server>, bool) -> Result) -> Result {
        let mut start = now_ms();
        if let Some(current) = self.choice.current().filter(|it| it.client.is_reachable()) {
            self.choice.reconsider(&current, &|| self.usage());
            start = now_ms();
        }
        let mut repeated = false;
        for _ in 0..MAX_MOVES {
            let server = self
                .choice
                .current()
                .map_or_else(|| self.choice.choose(self.choice.deadline(start)), Ok)?;
            let was_connected = server.client.is_reachable();
            match operation(&server, repeated) {
                Err(error) if is_lost(error) => {
                    repeated |=
                        was_connected && matches!(error, Error::ENOTCONN | Error::ETIMEDOUT);
                    self.choice.abandon(&server);
                }
                outcome => return outcome.inspect(|()| self.choice.settle(start, false)),
            }
        }
        Err(Error::EHOSTDOWN)
    }

    /// Runs an operation on whichever replica answers. It is told if an earlier try may have
    /// worked.
    fn anywhere(&self, operation: &mut dyn FnMut(&Client, bool) -> Result) -> Result {
        self.with_server(&mut |server, repeated| operation(&server.client, repeated))
    }

    fn open_file(&self, node: &Node) -> Result<Option<Arc<OpenFile>>> {
        Ok(self.files.lock().open.get(&node.remote()?).map(|(file, _)| file.clone()))
    }

    /// Runs an operation where the node is: where it is open, or where its newest version is.
    fn at_node(
        &self,
        node: &Node,
        operation: &mut dyn FnMut(&Arc<Server>, &Node) -> Result,
    ) -> Result {
        if let Some(file) = self.open_file(node)? {
            return file
                .run(&self.choice, &mut |it| operation(&it.server, &Node::Remote(it.node())));
        }
        let wanted = node.remote()?;
        let shown = self.files.lock().shown.get(&wanted.id).filter(|it| it.node == wanted).cloned();
        let elsewhere = |shown: &Shown| {
            self.choice.current().is_some_and(|it| it.replica() != shown.server.replica())
        };
        if let Some(Shown { server, .. }) = shown.filter(elsewhere) {
            match operation(&server, node) {
                Err(error) if is_lost(error) => {}
                outcome => return outcome,
            }
        }
        self.with_server(&mut |server, _| operation(server, node))
    }

    /// The node that `server` found, or the same file elsewhere if that has been shown newer.
    #[inline(never)]
    fn newest(&self, server: &Server, node: Node) -> Result<Node> {
        let id = node.remote()?.id;
        let shown = self.files.lock().shown.get(&id).cloned();
        let Some(shown) = shown.filter(|it| {
            it.server.replica() != server.replica() && it.server.client.is_reachable()
        }) else {
            return Ok(node);
        };
        let here = newness(&server.client.describe(&node)?);
        if here.counter >= shown.version.counter {
            return Ok(node);
        }
        match shown.server.client.describe(&Node::Remote(RemoteNode::any(id))).unless(Error::ESTALE)
        {
            Ok(Some(there)) if newness(&there) > here && there.node.incarnation != 0 => {
                self.files.lock().show(&there, &shown.server)?;
                Ok(Node::Remote(there.node))
            }
            Err(Error::EINTR) => Err(Error::EINTR),
            _ => Ok(node),
        }
    }

    /// As [`Choice::changing`], for a change that no open file's `fsync` or `close` makes stable.
    fn changing_names<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.choice.changing(change).inspect(|_| self.choice.unsettle())
    }

    /// Makes such a change on whichever replica answers. It is told if an earlier try may have
    /// worked.
    fn change_anywhere<T>(&self, mut change: impl FnMut(&Client, bool) -> Result<T>) -> Result<T> {
        let mut answer = None;
        self.changing_names(|| {
            self.anywhere(&mut |client, repeated| {
                self.choice.locks.check(client)?;
                change(client, repeated).map(|it| answer = Some(it))
            })
        })?;
        answer.ok_or(Error::EIO)
    }
}
