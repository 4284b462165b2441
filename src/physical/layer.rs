// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Offers a replica through the layer interface, and runs its publisher.

use super::namespace::replica::Replica;
use super::users::local::check_name;
use super::writes::activity::StoredFile;
use crate::api::layer::{
    BackingFile, Coherence, DataPath, Description, Expected, Extent, File, FileOps, Handles,
    Identity, Key, Layer, Node, OpenRequest, Peer, Policies, RemoteNode, Watcher,
};
use crate::base::error::{Error, Result};
use crate::base::platform::{
    log, share, Arc, Box, Disk, DiskFile, DiskFileOps, DiskOps, EventOps, Handle, Inode, InodeOps,
    Vec,
};
use crate::base::posix::{
    AttributeChange, Attributes, EntrySink, Kind, NewFile, RenameMode, Space, XattrMode,
};
use crate::base::worker::{Stop, Worker};
use crate::model::exchange::{
    Changes, ChangesRequest, Digest, Handover, NewVersion, Notification, PieceSink, Progress,
    SumsRequest, Want,
};
use crate::model::graft::Target;
use crate::model::ids::{Dot, FileId, ReplicaId};
use crate::model::policy::Policy;
use crate::model::ranges::Ranges;
use crate::model::record::{MARK_XATTR, SERVICE_NAME};
use crate::model::roster::{Member, Roster};
use crate::physical::attach;
use crate::physical::cache::eviction;
use crate::physical::disk::contents::start_alike;
use crate::physical::files::{handles, keeping};
use crate::physical::namespace::{grafts, notices, paths, pending_deletions, policies};
use crate::physical::publish::publisher;
use crate::physical::serve::{changes, contents, digest};
use crate::physical::strict::queries;
use crate::physical::users::{graft_points, local, opening};
use core::any::Any;

/// A file is published once it has been left alone for between one and two of these.
const TICK_MS: u64 = 200;
/// After a user's change, the next tick is divided into this many quick checks.
const QUICK_LOOKS: u64 = 5;
const MAX_BACKOFF_MS: u64 = 10_000;
/// The longest target of a symbolic link that ext4 keeps in the inode.
const INLINE_TARGET: u64 = 59;

pub struct Physical {
    replica: Arc<Replica>,
    publisher: Option<Worker>,
    reaper: Option<Worker>,
}

impl Physical {
    pub fn start(replica: Arc<Replica>) -> Result<Physical> {
        let (shared, mut physical) = (replica.clone(), Physical::passive(replica.clone()));
        physical.publisher =
            Some(Worker::spawn("ficus-publish", move |stop| run_publisher(&shared, stop))?);
        physical.reaper = Some(Worker::spawn("ficus-reap", move |stop| replica.reaper.run(stop))?);
        Ok(physical)
    }

    /// A layer with no threads. The caller runs `run_publisher_round` and `physical::close`.
    pub fn passive(replica: Arc<Replica>) -> Physical {
        Physical { replica, publisher: None, reaper: None }
    }

    /// Stops its threads and closes the replica.
    pub fn close(&self) {
        let Some(publisher) = &self.publisher else { return };
        self.reaper.iter().for_each(|reaper| reaper.stop(&self.replica.reaper.work));
        self.replica.schedule.early().signal();
        publisher.stop(self.replica.schedule.work());
        if let Some(error) =
            attach::close(&self.replica).err().filter(|&error| error != Error::ENODEV)
        {
            let name = self.replica.identity.name;
            log(format_args!(
                "{name}: not closed cleanly ({error}); the next attach will scan the store"
            ));
        }
    }

    fn disk(&self) -> &Disk {
        &self.replica.store.disk
    }

    fn is_root(&self, inode: &Inode) -> bool {
        inode.handle() == self.replica.store.root.handle()
    }
}

impl Drop for Physical {
    fn drop(&mut self) {
        self.close();
    }
}

fn run_publisher(replica: &Replica, stop: &Stop) {
    let (mut backoff, mut hurried) = (TICK_MS, 0);
    loop {
        let seen = replica.schedule.work().count();
        if stop.is_set() {
            return;
        }
        let outcome = publisher::run_publisher_round(replica);
        backoff = if outcome.is_ok() { TICK_MS } else { (backoff * 2).min(MAX_BACKOFF_MS) };
        match outcome {
            // It keeps ticking until the next checkpoint.
            Ok(false) if !replica.store.journal.is_dirty() => {
                let _ = replica.schedule.work().wait(seen, u64::MAX);
            }
            Ok(_) => {}
            Err(_) => stop.sleep(backoff - TICK_MS),
        }
        if !stop.is_set() {
            let _ = replica.schedule.early().wait(hurried, TICK_MS);
        }
        if core::mem::replace(&mut hurried, replica.schedule.early().count()) != hurried {
            for _ in 0..QUICK_LOOKS {
                // The next round meets any failure again.
                let _ = publisher::publish_early(replica);
                stop.sleep(TICK_MS / QUICK_LOOKS);
            }
        }
    }
}

fn inode(node: &Node) -> Result<&Inode> {
    match node {
        Node::Stored(inode) => Ok(inode),
        _ => Err(Error::EXDEV),
    }
}

fn directory(node: &Node) -> Result<&Inode> {
    inode(node)
        .and_then(|inode| (inode.kind() == Kind::Directory).then_some(inode).ok_or(Error::ENOTDIR))
}

fn shown((generation, number): Key) -> Result<Handle> {
    let handle = number
        .try_into()
        .and_then(|number| Ok(Handle { number, generation: generation.try_into()? }));
    handle.map_err(|_| Error::ESTALE)
}

impl dyn Layer + '_ {
    /// The local replica at the bottom of the stack, if that is what is there.
    pub fn replica(&self) -> Option<&Arc<Replica>> {
        self.topmost::<Physical>().map(|physical| &physical.replica)
    }
}

impl Layer for Physical {
    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }

    fn peer(&self) -> &dyn Peer {
        self
    }

    fn policies(&self) -> &dyn Policies {
        self
    }

    fn coherence(&self) -> &dyn Coherence {
        self
    }

    fn handles(&self) -> Result<&dyn Handles> {
        Ok(self)
    }

    fn identity(&self) -> Result<Identity> {
        Ok(self.replica.identity)
    }

    fn root(&self) -> Result<Node> {
        Ok(Node::Stored(self.replica.store.root.clone()))
    }

    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        let dir = directory(dir)?;
        check_name(name)?;
        if name == SERVICE_NAME && self.is_root(dir) {
            return Ok(Node::Stored(self.replica.store.service.clone()));
        }
        self.disk().lookup(dir, name).map(Node::Stored)
    }

    fn read_dir(&self, dir: &Node, position: u64, sink: EntrySink<'_>) -> Result<u64> {
        let dir = directory(dir)?;
        let list =
            |sink: EntrySink<'_>| self.replica.numbers.read_dir(self.disk(), dir, position, sink);
        match self.is_root(dir) {
            true => list(&mut |entry| entry.name == SERVICE_NAME || sink(entry)),
            false => list(sink),
        }
    }

    fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node> {
        local::create(&self.replica, directory(dir)?, name, new).map(Node::Stored)
    }

    fn create_unnamed(&self, dir: &Node, new: &NewFile<'_>) -> Result<Node> {
        self.replica.check_writable()?;
        // An unnamed file could never be linked into a strict directory.
        if queries::is_strict(&self.replica, directory(dir)?)? {
            return Err(Error::EOPNOTSUPP);
        }
        self.disk().create_unnamed(directory(dir)?, new).map(Node::Stored)
    }

    fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result {
        local::link(&self.replica, inode(node)?, directory(dir)?, name)
    }

    fn remove(&self, dir: &Node, name: &[u8], is_directory: bool, expected: &Expected) -> Result {
        local::remove(&self.replica, directory(dir)?, name, is_directory, expected)
    }

    fn rename(
        &self,
        from: (&Node, &[u8]),
        to: (&Node, &[u8]),
        mode: RenameMode,
        expected: &[Expected; 2],
    ) -> Result {
        local::rename(
            &self.replica,
            (directory(from.0)?, from.1),
            (directory(to.0)?, to.1),
            mode,
            expected,
        )
    }

    fn attributes(&self, node: &Node) -> Result<Attributes> {
        let inode = inode(node)?;
        let mut attributes = self.disk().attributes(inode)?;
        // `.ficus` is not listed, so it is not counted.
        if self.is_root(inode) && attributes.links > 2 {
            attributes.links -= 1;
        }
        // A mark that outgrows its inode takes a block, and a rename must not seem to use space.
        let block = self.replica.store.block_size.max(512);
        let data = match attributes.kind {
            Kind::Symlink if attributes.size <= INLINE_TARGET => 0,
            _ => attributes.size.div_ceil(block),
        };
        if data.checked_add(1).and_then(|it| it.checked_mul(block / 512)) == Some(attributes.blocks)
        {
            attributes.blocks -= block / 512;
        }
        Ok(attributes)
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        local::set_attributes(&self.replica, inode(node)?, change)
    }

    fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        let inode = Some(inode(node)?).filter(|inode| inode.kind() == Kind::Symlink);
        self.disk().read_link(inode.ok_or(Error::EINVAL)?)
    }

    fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        if name.starts_with(MARK_XATTR) {
            return Err(Error::ENODATA);
        }
        self.disk().xattr(inode(node)?, name)
    }

    fn xattr_names(&self, node: &Node) -> Result<Vec<u8>> {
        let all = self.disk().xattr_names(inode(node)?)?;
        let mut shown = Vec::new();
        for name in
            all.split_inclusive(|&byte| byte == 0).filter(|name| !name.starts_with(MARK_XATTR))
        {
            shown.extend_from_slice(name)?;
        }
        Ok(shown)
    }

    fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        local::set_xattr(&self.replica, inode(node)?, name, Some(value), mode)
    }

    fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result {
        local::set_xattr(&self.replica, inode(node)?, name, None, XattrMode::Any)
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        LocalFile::share(&self.replica, opening::open_file(&self.replica, inode(node)?, request)?)
    }

    fn sync(&self, data: bool) -> Result {
        publisher::write_tombstones(&self.replica);
        if data {
            self.replica.reaper.reap();
            self.disk().sync()
        } else {
            self.replica.store.journal.commit()
        }
    }

    fn space(&self) -> Result<Space> {
        self.replica.reaper.reap();
        self.disk().space()
    }

    fn graft_target(&self, node: &Node) -> Result<Option<Target>> {
        grafts::graft_target(&self.replica, inode(node)?)
    }

    fn create_graft(&self, dir: &Node, name: &[u8], target: &Target) -> Result<Node> {
        graft_points::create_graft(&self.replica, directory(dir)?, name, target).map(Node::Stored)
    }

    fn describe(&self, node: &Node) -> Result<Description> {
        let (inode, mut tree) = (inode(node)?, self.replica.lock_sound()?);
        let names = pending_deletions::count_names(&mut tree, inode)?;
        let object = match names {
            _ if inode.handle() == self.replica.store.service.handle() => None,
            0 => Some(tree.load(inode)?.ok_or(Error::ESTALE)?),
            _ => Some(tree.adopt(inode)?),
        };
        let mut attributes = self.attributes(node)?;
        attributes.links = attributes.links.min(names);
        let id = object.as_ref().map_or(FileId::SERVICE, |it| it.mark.id);
        Ok(Description {
            node: RemoteNode { id, incarnation: node.incarnation(self.replica.identity.replica) },
            attributes,
            version: object.as_ref().map_or(Dot::ZERO, |it| it.mark.version_dot()),
            // Writes to a file with no name are not counted.
            settled: !tree.is_dirty(inode)
                && (names > 0
                    || !object.as_ref().is_some_and(|it| it.open) && !inode.has_writers()),
            absent: object.is_some_and(|it| it.absent),
            epoch: tree.replica.clock().writer(),
            has_xattrs: !self.xattr_names(node)?.is_empty(),
            is_graft: grafts::graft_target(&self.replica, inode)?.is_some(),
            strict: false,
        })
    }

    fn find(&self, id: FileId) -> Result<Node> {
        if id == FileId::SERVICE {
            return Ok(Node::Stored(self.replica.store.service.clone()));
        }
        Ok(Node::Stored(self.replica.lock_sound()?.live(id)?.ok_or(Error::ESTALE)?.inode.clone()))
    }

    fn place(&self, dir: &Node) -> Result<(Node, Vec<u8>)> {
        paths::place_shown(&self.replica, directory(dir)?)
            .map(|(dir, name)| (Node::Stored(dir), name))
    }

    fn roster(&self) -> Result<Roster> {
        self.replica.roster()
    }
}

impl Coherence for Physical {
    fn generation(&self) -> u64 {
        self.replica.generation()
    }

    fn add_mount(&self, watcher: Arc<dyn Watcher>) -> Result {
        self.replica.mounts.add(watcher)
    }

    fn remove_mount(&self, watcher: &dyn Watcher) {
        self.replica.mounts.remove(watcher);
    }
}

impl Policies for Physical {
    fn policy(&self, node: &Node) -> Result<Box<[Policy; 2]>> {
        policies::own_and_inherited(&self.replica, inode(node)?)
    }
}

impl Handles for Physical {
    fn handle(&self, node: &Node) -> Result<Key> {
        self.replica.handle(inode(node)?)
    }

    fn successor(&self, node: &Node, handle: Key) -> Result<Option<Node>> {
        if let Ok(dir) = directory(node) {
            return Ok(notices::merged_into(&self.replica, dir)?.map(Node::Stored));
        }
        match self.handle(node)? == handle {
            true => Ok(None),
            false => {
                Ok(Some(Node::Stored(self.replica.numbers.find(self.disk(), shown(handle)?)?)))
            }
        }
    }

    fn extends(&self, old: &Node, new: &Node) -> Result<bool> {
        let (old, new) = (inode(old)?, inode(new)?);
        let size = self.disk().attributes(old)?.size;
        let absent = self.replica.is_absent(old)? || self.replica.is_absent(new)?;
        let patched = [old, new].into_iter().any(|it| self.replica.store.patching.covers(it));
        Ok(!(absent || patched)
            && size <= self.disk().attributes(new)?.size
            && start_alike(self.disk(), old, new, size)?)
    }

    fn find_handle(&self, handle: Key) -> Result<Node> {
        handles::find_shown(&self.replica, shown(handle)?).map(Node::Stored)
    }
}

impl Peer for Physical {
    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        changes::changes(&self.replica, request)
    }

    fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result {
        contents::fetch(&self.replica, wants, budget, sink)
    }

    fn changed_since(&self, new: NewVersion, base: Dot) -> Result<Ranges> {
        self.replica.deltas.changed_since(new, base)
    }

    fn sums(&self, request: &SumsRequest) -> Result<Option<Vec<Digest>>> {
        digest::sums(&self.replica, request)
    }

    fn digest(&self, wants: &[Want]) -> Result<Vec<Option<Digest>>> {
        digest::digests(&self.replica, wants)
    }

    fn vouch(&self, handover: &Handover) -> Result<Vec<bool>> {
        eviction::vouch(&self.replica, handover)
    }

    fn forget_asker(&self, asker: Member) -> Result {
        eviction::forget_asker(&self.replica, asker)
    }

    /// Only a logical layer pulls, so a replica alone has no use for the news.
    fn notify(&self, _: &Notification) -> Result {
        Ok(())
    }

    fn progress(&self, asker: ReplicaId) -> Result<Progress> {
        // What cannot be published is counted in the answer.
        let _ = publisher::publish_all(&self.replica);
        let host = self
            .replica
            .with_roster(|roster| roster.member(asker).map(|member| member.host.key))?;
        self.replica.progress(&host.unwrap_or_default())
    }
}

/// An open file of a replica, as the layers above see it.
pub struct LocalFile {
    file: StoredFile,
    replica: Arc<Replica>,
}

impl LocalFile {
    pub fn share(replica: &Arc<Replica>, file: StoredFile) -> Result<File> {
        Ok(share(LocalFile { file, replica: replica.clone() })?)
    }
}

impl FileOps for LocalFile {
    fn path(&self) -> DataPath<'_> {
        DataPath::Backing(self)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.file.disk_file().read_at(offset, buffer)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        let (file, length) = (&self.file, data.len() as u64);
        keeping::with_room(&self.replica, length, || {
            let _writing = file.begin_write(Extent::Range(offset, length))?;
            file.disk_file().write_at(offset, data)
        })
    }

    fn append(&self, mut data: &[u8]) -> Result<u64> {
        let file = &self.file;
        loop {
            let (written, end) = keeping::with_room(&self.replica, data.len() as u64, || {
                let _writing = file.begin_write(Extent::Append)?;
                file.disk_file().append(data)
            })?;
            data = data.get(written..).unwrap_or_default();
            if data.is_empty() {
                return Ok(end);
            }
        }
    }

    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        let file = &self.file;
        keeping::with_room(&self.replica, length, || {
            let _writing = file.begin_write(Extent::allocated(mode, offset, length))?;
            file.disk_file().allocate(mode, offset, length)
        })
    }

    fn sync(&self, data_only: bool) -> Result {
        publisher::write_tombstones(&self.replica);
        self.file.disk_file().sync(data_only)
    }
}

impl BackingFile for LocalFile {
    fn disk_file(&self) -> &DiskFile {
        self.file.disk_file()
    }

    fn begin_write(&self, extent: Extent) -> Result {
        self.file.begin_write(extent).map(core::mem::forget)
    }

    fn end_write(&self) {
        self.file.end_write();
    }

    fn expose(&self) {
        self.file.expose();
    }

    fn if_changed(&self, secure: &dyn Fn() -> Result) -> Result {
        self.file.if_changed(secure)
    }
}
