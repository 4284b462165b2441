// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The layer operations of a [`Logical`]. Most go to the selected replica once the file's policy
//! allows; that refuses a change to a strict file with `EREMOTE`, and it becomes a Paxos entry.

use super::guarded::GuardedFile;
use super::paxos::Coordinator;
use super::read_through::ReadThroughFile;
use super::selected::inode;
use super::strict::{StrictFile, TRIES};
use super::{Contents, Logical, Sharing};
use crate::api::layer::{
    Description, Expected, File, Layer, Node, OpenRequest, Peer, Policies, RemoteUsers, Terms,
    STRICT_INCARNATION,
};
use crate::base::error::{Error, Result};
use crate::base::platform::{log, Arc, Box, InodeOps};
use crate::base::posix::{AttributeChange, EntrySink, Kind, NewFile, RenameMode, XattrMode};
use crate::base::text::{refusal, Refusal, Text};
use crate::model::exchange::{Notification, Progress};
use crate::model::ids::{HostKey, ReplicaId};
use crate::model::locks::{Lock, LockAction};
use crate::model::policy::{Key, Policy, POLICY_XATTR};
use crate::model::policy_request::{Answer, PolicyRequest};
use crate::physical::{self, Edit, StrictChange};
use core::any::Any;

impl Logical {
    /// Fails unless the node's `write-quorum` is met.
    #[inline]
    fn admit(&self, node: &Node) -> Result {
        match self.selected.setting(node, Key::WriteQuorum)? {
            ..=1 => Ok(()),
            needed => self.selected.coordinator()?.safety.require_quorum(needed, false),
        }
    }

    /// The same for an entry's directory, and for its file if it has one.
    #[inline]
    fn admit_entry(&self, (dir, name): (&Node, &[u8])) -> Result {
        let used = self.groups.first().is_some_and(|it| it.replica.uses(Key::WriteQuorum));
        let file = used.then(|| self.selected.lookup(dir, name).ok()).flatten();
        file.map_or(Ok(()), |file| self.admit(&file)).and_then(|()| self.admit(dir))
    }

    /// Makes a change optimistically, or through Paxos if its files are strict.
    #[inline]
    fn either<T>(
        &self,
        optimistically: impl Fn() -> Result<T>,
        strictly: impl Fn(&Coordinator) -> Result<T>,
    ) -> Result<T> {
        for _ in 0..TRIES {
            match optimistically() {
                Err(Error::EREMOTE) => {}
                outcome => return outcome,
            }
            match strictly(self.selected.coordinator()?) {
                Err(Error::EREMOTE) => {}
                outcome => return outcome,
            }
        }
        Err(Error::EBUSY)
    }

    fn change_xattr(
        &self,
        node: &Node,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result {
        self.either(
            || match value {
                Some(value) => self.selected.set_xattr(node, name, value, mode),
                None => self.selected.remove_xattr(node, name),
            },
            |coordinator| {
                coordinator
                    .change(&StrictChange::SetXattr(inode(node)?, name, value, mode))
                    .map(drop)
            },
        )
    }

    /// A policy that is set as an xattr replaces the old one, and a refusal's reason is logged.
    #[inline(never)]
    fn change_policy_xattr(&self, node: &Node, text: Option<&[u8]>, mode: XattrMode) -> Result {
        match (self.selected.xattr(node, POLICY_XATTR), mode) {
            (Ok(_), XattrMode::Create) => return Err(Error::EEXIST),
            (Err(error), XattrMode::Replace) => return Err(error),
            _ => {}
        }
        self.replace_policy(node, text.unwrap_or_default(), false).map_err(|refusal| {
            log(format_args!("a policy is refused: {}", refusal.message));
            refusal.error
        })
    }

    /// With `amending`, the settings that `text` does not name stay.
    #[inline(never)]
    fn replace_policy(&self, node: &Node, text: &[u8], amending: bool) -> Result<(), Refusal> {
        let coordinator = self.selected.coordinator().map_err(|_| Error::EOPNOTSUPP)?;
        coordinator.replica().check_first_class()?;
        if !matches!(inode(node)?.kind(), Kind::Regular | Kind::Directory) {
            return Err(refusal!(EINVAL, "only a regular file or a directory can have a policy"));
        }
        let no_majority = |error| {
            match error {
            Error::EHOSTDOWN => refusal!(EHOSTDOWN, "the policy of a strict file can change only where a majority of replicas can be reached"),
            error => error.into(),
        }
        };
        self.confirm(node).map_err(no_majority)?;
        let policies = self.policy(node)?;
        let [old, above] = &*policies;
        let mut new = if amending { *old } else { Policy::default() };
        new.amend(text)?;
        let becomes_strict = coordinator.policies.check_policy([old, &new, above])?;
        let text = Text::of(format_args!("{new}")).whole()?;
        match new.is_empty() {
            _ if becomes_strict => coordinator.policies.make_strict(inode(node)?, text.as_bytes()),
            _ if new == *old && amending => Ok(()),
            empty => {
                let value = (!empty).then(|| text.as_bytes());
                self.change_xattr(node, POLICY_XATTR, value, XattrMode::Any).map_err(no_majority)
            }
        }
    }

    #[inline(never)]
    fn set_attributes_strictly(
        &self,
        coordinator: &Coordinator,
        node: &Node,
        change: &AttributeChange,
    ) -> Result {
        if change.is_stamped() {
            let modified = change.modified.filter(|_| change.size.is_none());
            let stamped = AttributeChange { size: None, accessed: None, modified, ..*change };
            coordinator.change(&StrictChange::SetAttributes(inode(node)?, &stamped))?;
        }
        if let Some(size) = change.size {
            coordinator
                .change(&StrictChange::Edit(inode(node)?, Edit::Resize(size, change.modified)))?;
        }
        // An access time is one replica's own, so it may go with the inode.
        let accessed = AttributeChange { accessed: change.accessed, ..Default::default() };
        let _ = change.accessed.map(|_| self.selected.set_attributes(node, &accessed));
        Ok(())
    }

    #[inline]
    fn check_not_running(&self, node: &Node) -> Result {
        self.sharing.as_ref().map_or(Ok(()), |sharing| sharing.check_not_running(node))
    }

    fn open_optimistically(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        self.selected.with_contents(node, || match self.selected.open(node, request) {
            Err(Error::ENODATA) => ReadThroughFile::open(&self.selected, node, request),
            outcome => outcome,
        })
    }

    fn terms(&self, node: &Node) -> Result<Terms> {
        let quorum = self.selected.setting(node, Key::WriteQuorum)?.try_into().unwrap_or(u16::MAX);
        let safety = self.selected.setting(node, Key::WriteSafety)? > 0;
        Ok(Terms { quorum: if quorum > 1 { quorum } else { 0 }, safety })
    }
}

impl dyn Layer + '_ {
    /// The means to pin and evict, if a logical layer is over a local replica.
    pub fn contents(&self) -> Option<Contents<'_>> {
        self.topmost::<Logical>()?.contents()
    }

    /// What remote users hold of the local replica's files, if the stack serves them.
    pub fn sharing(&self) -> Option<&Arc<Sharing>> {
        let logical = self.topmost::<Logical>()?;
        logical.sharing.as_ref().or_else(|| logical.selected.sharing())
    }
}

impl Layer for Logical {
    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }

    fn peer(&self) -> &dyn Peer {
        self
    }

    fn policies(&self) -> &dyn Policies {
        self
    }

    fn remote_users(&self) -> Option<&dyn RemoteUsers> {
        match &self.sharing {
            Some(sharing) => Some(sharing),
            None => self.selected.remote_users(),
        }
    }

    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.selected)
    }

    /// Gives a newer version that is known to be on its way a moment to arrive.
    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        if let Some(coordinator) = self.selected.coordinator_for(dir)? {
            return self.look_up_strictly(coordinator, dir, name);
        }
        let node = self.selected.lookup(dir, name)?;
        match (&node, self.groups.first()) {
            (Node::Stored(inode), Some(group))
                if inode.kind() == Kind::Regular && group.await_new_version(inode)? =>
            {
                self.selected.lookup(dir, name)
            }
            _ => Ok(node),
        }
    }

    fn lookup_entry(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        self.confirm(dir).and_then(|()| self.selected.lookup_entry(dir, name))
    }

    fn read_dir(&self, dir: &Node, position: u64, sink: EntrySink<'_>) -> Result<u64> {
        if position == 0 {
            self.confirm(dir)?;
        }
        self.selected.read_dir(dir, position, sink)
    }

    fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node> {
        self.admit(dir)?;
        self.either(
            || self.selected.create(dir, name, new),
            |coordinator| {
                let id = coordinator.change(&StrictChange::Create((inode(dir)?, name), new))?.file;
                physical::inode_of(coordinator.replica(), id)?
                    .map(Node::Stored)
                    .ok_or(Error::ESTALE)
            },
        )
    }

    fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result {
        self.admit(node).and_then(|()| self.admit(dir))?;
        self.either(
            || self.selected.link(node, dir, name),
            |coordinator| {
                coordinator.change(&StrictChange::Link(inode(node)?, (inode(dir)?, name))).map(drop)
            },
        )
    }

    fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result {
        self.admit_entry((dir, name))?;
        self.either(
            || self.selected.remove(dir, name, directory, expected),
            |coordinator| {
                coordinator
                    .change(&StrictChange::Remove((inode(dir)?, name), directory, expected))
                    .map(drop)
            },
        )
    }

    fn rename(
        &self,
        from: (&Node, &[u8]),
        to: (&Node, &[u8]),
        mode: RenameMode,
        expected: &[Expected; 2],
    ) -> Result {
        self.admit_entry(from).and_then(|()| self.admit_entry(to))?;
        self.either(
            || self.selected.rename(from, to, mode, expected),
            |coordinator| {
                let (from, to) = ((inode(from.0)?, from.1), (inode(to.0)?, to.1));
                coordinator.change(&StrictChange::Rename(from, to, mode, expected)).map(drop)
            },
        )
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        if change.size.is_some() {
            self.check_not_running(node)?;
        }
        if change.is_stamped() || change.size.is_some() {
            self.admit(node)?;
        }
        self.either(
            || self.selected.with_contents(node, || self.selected.set_attributes(node, change)),
            |coordinator| self.set_attributes_strictly(coordinator, node, change),
        )
    }

    fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        if name == POLICY_XATTR && !self.groups.is_empty() {
            return self.change_policy_xattr(node, Some(value), mode);
        }
        self.admit(node).and_then(|()| self.change_xattr(node, name, Some(value), mode))
    }

    fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result {
        if name == POLICY_XATTR && !self.groups.is_empty() {
            return self.change_policy_xattr(node, None, XattrMode::Replace);
        }
        self.admit(node).and_then(|()| self.change_xattr(node, name, None, XattrMode::Any))
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        if request.writable {
            self.check_not_running(node)?;
        }
        let terms = if request.writable { self.terms(node)? } else { Terms::default() };
        if terms.quorum > 0 {
            self.selected.coordinator()?.safety.require_quorum(terms.quorum.into(), false)?;
        }
        self.either(
            || {
                if inode(node).is_ok_and(|it| it.kind() == Kind::Regular)
                    && self.selected.coordinator_for(node)?.is_some()
                {
                    return Err(Error::EREMOTE);
                }
                GuardedFile::wrap(self.open_optimistically(node, request)?, terms, &self.selected)
            },
            |coordinator| {
                StrictFile::open(&self.selected, coordinator, inode(node)?, request, terms)
            },
        )
    }

    fn describe(&self, node: &Node) -> Result<Description> {
        let mut found = self.selected.describe(node)?;
        found.strict |= self.selected.coordinator_for(node)?.is_some();
        if found.strict && found.attributes.kind == Kind::Regular {
            found.node.incarnation = STRICT_INCARNATION;
        }
        Ok(found)
    }
}

impl Policies for Logical {
    fn policies_below(&self) -> Option<&dyn Policies> {
        Some(self.selected.policies())
    }

    fn secure(&self, node: &Node) -> Result {
        self.selected.secure(node)
    }

    fn is_strict(&self, node: &Node) -> Result<bool> {
        match self.groups.first() {
            Some(_) => Ok(self.selected.coordinator_for(node)?.is_some()),
            None => self.selected.policies().is_strict(node),
        }
    }

    fn confirm(&self, node: &Node) -> Result {
        self.selected.coordinator_for(node)?.map_or(Ok(()), |it| it.proposer.confirm())
    }

    fn set_policy(&self, node: &Node, text: &[u8]) -> Result<(), Refusal> {
        match self.groups.first() {
            Some(_) => self.replace_policy(node, text, true),
            None => self.selected.policies().set_policy(node, text),
        }
    }

    fn lock_node(&self, node: &Node, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        let (Node::Stored(inode), Some(coordinator)) = (node, self.selected.coordinator.as_deref())
        else {
            return self.selected.policies().lock_node(node, lock, action);
        };
        let lock = Lock { file: physical::adopt_or_recall(coordinator.replica(), inode)?, ..*lock };
        coordinator.locks.lock(inode, &lock, action)
    }
}

impl Peer for Logical {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.selected.peer())
    }

    fn progress(&self, asker: ReplicaId) -> Result<Progress> {
        match self.group() {
            Ok(group) => group.progress_for(asker),
            Err(_) => self.selected.peer().progress(asker),
        }
    }

    fn notify(&self, notification: &Notification) -> Result {
        self.group()?.notified(notification)
    }

    fn policy_request(
        &self,
        host: &HostKey,
        policy_request: &PolicyRequest,
    ) -> Result<Box<Answer>> {
        self.selected.coordinator().map_err(|_| Error::EOPNOTSUPP)?.answer(host, policy_request)
    }
}
