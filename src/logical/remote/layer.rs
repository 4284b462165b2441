// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The layer operations of a [`Remote`].

use super::choice::Server;
use super::file::{Binding, OpenFile, Opening};
use super::journal::Action;
use super::{FileUse, Remote};
use crate::api::layer::{
    Coherence, Description, Expected, File, Identity, Layer, Node, OpenRequest, Policies,
    RemoteNode, Usage, Watcher,
};
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Box, Mutex, Rank, Vec};
use crate::base::posix::{
    AttributeChange, Attributes, EntrySink, NewFile, RenameMode, Space, XattrMode,
};
use crate::base::text::Refusal;
use crate::model::graft::Target;
use crate::model::ids::FileId;
use crate::model::locks::{Lock, LockAction};
use crate::model::policy::Policy;
use crate::model::roster::Roster;
use crate::transport::{generation, is_lost, Client};
use core::sync::atomic::Ordering::SeqCst;

impl Remote {
    fn ask<T>(&self, mut question: impl FnMut(&Client) -> Result<T>) -> Result<T> {
        let mut answer = None;
        self.anywhere(&mut |client, _| question(client).map(|it| answer = Some(it)))?;
        answer.ok_or(Error::EIO)
    }

    fn ask_about<T>(
        &self,
        node: &Node,
        question: impl Fn(&Client, &Node) -> Result<T>,
    ) -> Result<T> {
        let mut answer = None;
        self.at_node(node, &mut |server, node| {
            question(&server.client, node).map(|it| answer = Some(it))
        })?;
        answer.ok_or(Error::EIO)
    }

    /// Changes a node where it is.
    fn change_node<T>(
        &self,
        node: &Node,
        change: impl Fn(&Client, &Node) -> Result<T>,
    ) -> Result<T> {
        self.changing_names(|| {
            self.ask_about(node, |client, node| {
                self.choice.locks.check(client).and_then(|()| change(client, node))
            })
        })
    }

    #[inline(never)]
    fn use_file(&self, node: RemoteNode, usage: Usage, opening: Opening) -> Result<File> {
        let Opening { binding, claim, preview } = opening;
        let version = binding.opened.description.settled_version();
        let strict = binding.opened.description.strict;
        let preview = Mutex::new(preview, Rank::Leaf)?;
        let fresh = OpenFile::new(binding.clone(), &self.journalled)?;
        let mut files = self.files.lock();
        files.show(&binding.opened.description, &binding.server)?;
        let file = match files.open.get_mut(&node) {
            Some((file, uses)) => {
                *uses += 1;
                file.clone()
            }
            None => files.open.insert(node, (fresh.clone(), 1)).map(|()| fresh.clone())?,
        };
        drop(files);
        file.enter(usage, claim);
        let used = FileUse {
            choice: self.choice.clone(),
            files: self.files.clone(),
            node,
            file,
            usage,
            version,
            strict,
            preview,
        };
        used.file.join(binding)?;
        Ok(share(used)?)
    }
}

impl Layer for Remote {
    fn policies(&self) -> &dyn Policies {
        self
    }

    fn coherence(&self) -> &dyn Coherence {
        self
    }

    fn squashes_root(&self) -> bool {
        self.choice.squashes_root.load(SeqCst)
    }

    fn forget_cached(&self, node: &Node, name: Option<&[u8]>) {
        let Ok(wanted) = node.remote() else { return };
        let shown = self.files.lock().shown.get(&wanted.id).map(|it| it.server.clone());
        let servers: [Option<Arc<Server>>; 2] = [self.choice.current(), shown];
        servers.iter().flatten().for_each(|server| server.client.forget_cached(node, name));
        if let Ok(Some(file)) = self.open_file(node) {
            let binding = file.binding();
            binding.server.client.forget_cached(&Node::Remote(binding.node()), name);
        }
    }

    fn identity(&self) -> Result<Identity> {
        let Target { volume, name } = self.target();
        Ok(Identity {
            volume,
            name,
            replica: self.choice.latest().map(|it| it.replica()).unwrap_or_default(),
        })
    }

    fn place(&self, dir: &Node) -> Result<(Node, Vec<u8>)> {
        self.ask(|client| client.place(dir))
    }

    fn root(&self) -> Result<Node> {
        self.find(FileId::ROOT)
    }

    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        let mut found = None;
        self.with_server(&mut |server, _| {
            found = Some(self.newest(server, server.client.lookup(dir, name)?)?);
            Ok(())
        })?;
        found.ok_or(Error::EIO)
    }

    fn read_dir(&self, dir: &Node, position: u64, sink: EntrySink<'_>) -> Result<u64> {
        // A client gives no entry until it has them all.
        self.ask(|client| client.read_dir(dir, position, sink))
    }

    fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node> {
        self.change_anywhere(|client, _| client.create(dir, name, new))
    }

    fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result {
        let id = node.remote()?.id;
        let is_done = |client: &Client| {
            client.lookup(dir, name).and_then(|it| it.remote()).is_ok_and(|it| it.id == id)
        };
        self.change_anywhere(|client, repeated| match client.link(&client.find(id)?, dir, name) {
            Err(Error::EEXIST) if repeated && is_done(client) => Ok(()),
            outcome => outcome,
        })
    }

    fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result {
        self.change_anywhere(|client, repeated| {
            match client.remove(dir, name, directory, expected) {
                Err(Error::ENOENT) if repeated => Ok(()),
                outcome => outcome,
            }
        })
    }

    /// It is repeated only if the file is still where it was, so that no exchange is undone.
    fn rename(
        &self,
        from: (&Node, &[u8]),
        to: (&Node, &[u8]),
        mode: RenameMode,
        expected: &[Expected; 2],
    ) -> Result {
        let id_at = |client: &Client, (dir, name): (&Node, &[u8])| {
            Ok(client.lookup(dir, name)?.remote()?.id)
        };
        let mut moved = if let Expected::Id(id) = expected[0] { Some(id) } else { None };
        self.change_anywhere(|client, repeated| {
            let id = moved.map_or_else(|| id_at(client, from), Ok)?;
            moved = Some(id);
            match repeated.then(|| id_at(client, to)) {
                Some(Ok(there)) if there == id => Ok(()),
                Some(Err(error)) if is_lost(error) => Err(error),
                _ => client.rename(from, to, mode, expected),
            }
        })
    }

    fn attributes(&self, node: &Node) -> Result<Attributes> {
        Ok(self.describe(node)?.attributes)
    }

    fn trusted_attributes(&self, node: &Node) -> Result<Attributes> {
        let mut found = Err(Error::EACCES);
        self.at_node(node, &mut |server, node| {
            if server.trusted && self.choice.is_writer(&server.host) {
                found = Ok(server.client.trusted_attributes(node)?);
            }
            Ok(())
        })?;
        match self.open_file(node)?.is_none_or(|file| found.is_ok() && file.privilege()) {
            true => found,
            false => Err(Error::EACCES),
        }
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        let file = self.open_file(node)?;
        match (&file, change.size) {
            (Some(file), Some(size)) => self.changing_names(|| {
                file.change(&self.choice, Action::Resize(size), &|it| {
                    it.server.client.set_attributes_as(it.node(), change, None)
                })
            }),
            _ => self.change_node(node, |client, node| client.set_attributes(node, change)),
        }?;
        file.zip(change.modified).map_or(Ok(()), |(file, time)| file.dated(time))
    }

    fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        self.ask(|client| client.read_link(node))
    }

    fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        self.ask_about(node, |client, node| client.xattr(node, name))
    }

    fn xattr_names(&self, node: &Node) -> Result<Vec<u8>> {
        self.ask_about(node, Client::xattr_names)
    }

    fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        self.change_node(node, |client, node| client.set_xattr(node, name, value, mode))
    }

    fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result {
        self.change_node(node, |client, node| client.remove_xattr(node, name))
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        let mut binding = None;
        self.at_node(node, &mut |server, node| {
            binding = Some(Binding::open(server, node.remote()?, request)?);
            Ok(())
        })
        // A lease at the server is in the way.
        .map_err(|error| if error == Error::EINPROGRESS { Error::EAGAIN } else { error })?;
        self.use_file(node.remote()?, request.usage(), binding.ok_or(Error::EIO)?)
    }

    /// With nothing changed it asks nobody, so that `sync` does not wait for an idle dead mount.
    fn sync(&self, data: bool) -> Result {
        if self.choice.unsynced.fetch_and(!data, SeqCst) {
            let asked = now_ms();
            self.ask(|client| client.sync(data))
                .inspect_err(|_| self.choice.unsynced.store(true, SeqCst))?;
            self.choice.settle(asked, true);
        }
        self.choice.report_lost_changes()
    }

    /// `umount` asks this, so a host that is slow to answer gets the last known figures.
    fn space(&self) -> Result<Space> {
        if let Some(server) = self.choice.current().filter(|it| self.choice.is_prompt(it)) {
            match server.client.space() {
                Ok(space) => *self.space.lock() = space,
                Err(error) if !is_lost(error) => return Err(error),
                Err(_) => self.choice.abandon(&server),
            }
        }
        Ok(*self.space.lock())
    }

    fn graft_target(&self, node: &Node) -> Result<Option<Target>> {
        self.ask(|client| client.graft_target(node))
    }

    fn create_graft(&self, dir: &Node, name: &[u8], target: &Target) -> Result<Node> {
        let made = self.change_anywhere(|client, _| client.create_graft(dir, name, target));
        self.invalidations.fetch_add(1, SeqCst);
        made
    }

    fn describe(&self, node: &Node) -> Result<Description> {
        let found = self.ask_about(node, Client::describe)?;
        self.open_file(node)?.iter().for_each(|file| file.saw(&found));
        Ok(found)
    }

    fn find(&self, id: FileId) -> Result<Node> {
        Ok(Node::Remote(RemoteNode::any(id)))
    }

    fn roster(&self) -> Result<Roster> {
        self.ask(Client::roster)
    }
}

impl Coherence for Remote {
    fn generation(&self) -> u64 {
        generation() + self.choice.moves.load(SeqCst) + self.invalidations.load(SeqCst)
    }

    fn is_prompt(&self) -> bool {
        self.choice.current().is_some_and(|it| self.choice.is_prompt(&it))
    }

    fn check_fence(&self) -> Result {
        match self.choice.locks.is_empty() {
            true => Ok(()),
            false => self.anywhere(&mut |client, _| self.choice.locks.check(client)),
        }
    }

    fn fence_changes(&self) -> u64 {
        self.choice.locks.fence_changes.load(SeqCst)
    }

    fn add_mount(&self, _: Arc<dyn Watcher>) -> Result {
        self.mounts.fetch_add(1, SeqCst);
        Ok(())
    }

    fn remove_mount(&self, _: &dyn Watcher) {
        self.mounts.fetch_sub(1, SeqCst);
    }
}

impl Policies for Remote {
    fn is_strict(&self, node: &Node) -> Result<bool> {
        match node {
            Node::Remote(_) => self.ask_about(node, Client::is_strict),
            _ => Ok(false),
        }
    }

    fn policy(&self, node: &Node) -> Result<Box<[Policy; 2]>> {
        self.ask_about(node, Client::policy)
    }

    fn set_policy(&self, node: &Node, text: &[u8]) -> Result<(), Refusal> {
        self.change_node(node, |client, node| match client.set_policy(node, text) {
            Err(refusal) if is_lost(refusal.error) => Err(refusal.error),
            outcome => Ok(outcome),
        })?
    }

    fn secure(&self, node: &Node) -> Result {
        match node.remote() {
            Ok(RemoteNode { incarnation: 0, .. }) if self.choice.unsynced.load(SeqCst) => {
                self.ask(|client| client.secure(node))
            }
            _ => Ok(()),
        }
    }

    fn lock_node(&self, node: &Node, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        let Node::Remote(RemoteNode { id, .. }) = node else { return Err(Error::EOPNOTSUPP) };
        let (locks, lock) = (&self.choice.locks, &Lock { file: *id, ..*lock });
        if action.releases() {
            let turn =
                (action == LockAction::Release).then(|| locks.take_turn(lock).ok()).flatten();
            return locks.release(turn.as_ref(), lock).map(|()| None);
        }
        let (turn, mut rival) = (locks.take_turn(lock)?, None);
        // The old lock is released first, as on one host, or two owners that both upgrade a shared
        // lock would deadlock.
        if action == LockAction::Take && lock.flock && !locks.covers(lock) {
            locks.release(Some(&turn), lock)?;
        }
        self.at_node(node, &mut |server, node| {
            rival = locks.ask(&turn, (server, node.remote()?), lock, action)?;
            if rival.is_none() && action == LockAction::Take {
                // Its last holder may have changed any name or file.
                server.client.forget_all();
                self.invalidations.fetch_add(1, SeqCst);
            }
            Ok(())
        })?;
        Ok(rival)
    }
}
