// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The layer operations of a [`Logical`]. Most go to the selected replica once the file's policy
//! allows; that refuses a change to a strict file with `EREMOTE`, and it becomes a motion.

use super::paxos::Proposer;
use super::strict::TRIES;
use super::{Contents, Logical, Sharing};
use crate::api::layer::{
    Description, Expected, File, Layer, Node, OpenRequest, STRICT_INCARNATION,
};
use crate::base::error::{Error, Result};
use crate::base::platform::{log, Arc, Box, Inode, InodeOps};
use crate::base::posix::{AttributeChange, EntrySink, Kind, NewFile, RenameMode, XattrMode};
use crate::base::text::{refusal, Refusal, Text};
use crate::model::exchange::Notification;
use crate::model::ids::HostKey;
use crate::model::locks::{Lock, LockAction};
use crate::model::policy::{Key, Policy, POLICY_XATTR};
use crate::model::policy_request::{Answer, PolicyRequest};
use crate::physical::{Edit, Intent, Terms};
use core::sync::atomic::Ordering::SeqCst;

fn inode(node: &Node) -> Result<&Inode> {
    match node {
        Node::Stored(inode) => Ok(inode),
        _ => Err(Error::EXDEV),
    }
}

impl Logical {
    /// Layers that were stacked by hand have none, and so cannot keep a policy that needs one.
    fn proposer(&self) -> Result<&Proposer> {
        self.proposer.as_deref().ok_or(Error::EREMOTE)
    }

    #[inline]
    fn setting(&self, node: &Node, key: Key) -> Result<u64> {
        match (node, self.groups.first()) {
            (Node::Stored(inode), Some(group)) => group.replica.setting(inode, key),
            _ => Ok(Policy::default().get(key)),
        }
    }

    /// Fails unless the node's `write-quorum` is met.
    #[inline]
    fn admit(&self, node: &Node) -> Result {
        match self.setting(node, Key::WriteQuorum)? {
            ..=1 => Ok(()),
            needed => self.proposer()?.require_quorum(needed, false),
        }
    }

    /// The same for an entry's directory, and for its file if it has one.
    #[inline]
    fn admit_entry(&self, (dir, name): (&Node, &[u8])) -> Result {
        let used = self.groups.first().is_some_and(|it| it.replica.uses(Key::WriteQuorum));
        let file = used.then(|| self.selected.lookup(dir, name).ok()).flatten();
        file.map_or(Ok(()), |file| self.admit(&file)).and_then(|()| self.admit(dir))
    }

    /// Makes a change in whichever way its files call for.
    #[inline]
    fn either<T>(
        &self,
        optimistically: impl Fn() -> Result<T>,
        strictly: impl Fn(&Proposer) -> Result<T>,
    ) -> Result<T> {
        for _ in 0..TRIES {
            match optimistically() {
                Err(Error::EREMOTE) => {}
                outcome => return outcome,
            }
            match strictly(self.proposer()?) {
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
            |proposer| {
                proposer.change(&Intent::SetXattr(inode(node)?, name, value, mode)).map(drop)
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
        let proposer = self.proposer().map_err(|_| Error::EOPNOTSUPP)?;
        proposer.replica().check_first_class()?;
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
        let becomes_strict = proposer.check_policy([old, &new, above])?;
        let text = Text::of(format_args!("{new}")).whole()?;
        match new.is_empty() {
            _ if becomes_strict => proposer.make_strict(inode(node)?, text.as_bytes()),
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
        proposer: &Proposer,
        node: &Node,
        change: &AttributeChange,
    ) -> Result {
        if change.is_stamped() {
            let modified = change.modified.filter(|_| change.size.is_none());
            let stamped = AttributeChange { size: None, accessed: None, modified, ..*change };
            proposer.change(&Intent::SetAttributes(inode(node)?, &stamped))?;
        }
        if let Some(size) = change.size {
            proposer.change(&Intent::Edit(inode(node)?, Edit::Resize(size, change.modified)))?;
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

    fn terms(&self, node: &Node) -> Result<Terms> {
        let quorum = self.setting(node, Key::WriteQuorum)?.try_into().unwrap_or(u16::MAX);
        let safety = self.setting(node, Key::WriteSafety)? > 0;
        Ok(Terms { quorum: if quorum > 1 { quorum } else { 0 }, safety })
    }
}

impl Layer for Logical {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.selected)
    }

    fn contents(&self) -> Option<Contents<'_>> {
        Some(Contents { group: self.groups.first()?, neighbours: self.neighbours.as_ref()? })
    }

    fn sharing(&self) -> Option<&Arc<Sharing>> {
        self.sharing.as_ref().or_else(|| self.selected.sharing())
    }

    fn is_strict(&self, node: &Node) -> Result<bool> {
        match self.groups.first() {
            Some(_) => Ok(self.proposer_for(node)?.is_some()),
            None => self.selected.is_strict(node),
        }
    }

    fn confirm(&self, node: &Node) -> Result {
        self.proposer_for(node)?.map_or(Ok(()), Proposer::confirm)
    }

    /// Gives a newer version that is known to be on its way a moment to arrive.
    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        if let Some(proposer) = self.proposer_for(dir)? {
            return self.look_up_strictly(proposer, dir, name);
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
            |proposer| {
                let id = proposer.change(&Intent::Create((inode(dir)?, name), new))?.file;
                proposer.replica().inode_of(id)?.map(Node::Stored).ok_or(Error::ESTALE)
            },
        )
    }

    fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result {
        self.admit(node).and_then(|()| self.admit(dir))?;
        self.either(
            || self.selected.link(node, dir, name),
            |proposer| proposer.change(&Intent::Link(inode(node)?, (inode(dir)?, name))).map(drop),
        )
    }

    fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result {
        self.admit_entry((dir, name))?;
        self.either(
            || self.selected.remove(dir, name, directory, expected),
            |proposer| {
                proposer.change(&Intent::Remove((inode(dir)?, name), directory, expected)).map(drop)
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
            |proposer| {
                let (from, to) = ((inode(from.0)?, from.1), (inode(to.0)?, to.1));
                proposer.change(&Intent::Rename(from, to, mode, expected)).map(drop)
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
            || self.with_contents(node, || self.selected.set_attributes(node, change)),
            |proposer| self.set_attributes_strictly(proposer, node, change),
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

    fn set_policy(&self, node: &Node, text: &[u8]) -> Result<(), Refusal> {
        match self.groups.first() {
            Some(_) => self.replace_policy(node, text, true),
            None => self.selected.set_policy(node, text),
        }
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        if request.writable {
            self.check_not_running(node)?;
        }
        let terms = if request.writable { self.terms(node)? } else { Terms::default() };
        if terms.quorum > 0 {
            self.proposer()?.require_quorum(terms.quorum.into(), false)?;
        }
        self.either(
            || {
                if inode(node).is_ok_and(|it| it.kind() == Kind::Regular)
                    && self.proposer_for(node)?.is_some()
                {
                    return Err(Error::EREMOTE);
                }
                let mut file = self.open_optimistically(node, request)?;
                if let File::Stored(stored) = &mut file {
                    stored.terms = terms;
                }
                Ok(file)
            },
            |proposer| self.open_strictly(proposer, inode(node)?, request, terms).map(File::Strict),
        )
    }

    fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        match file {
            File::Strict(file) => self.read_strictly(file, offset, buffer),
            File::ReadThrough(read_through) => {
                self.contents().ok_or(Error::EBADF)?.read_through(read_through, offset, buffer)
            }
            _ => self.selected.read(file, offset, buffer),
        }
    }

    fn admit_write(&self, file: &File) -> Result {
        match file {
            File::Stored(file) if file.terms.quorum > 0 => {
                self.proposer()?.require_quorum(file.terms.quorum.into(), true)
            }
            _ => Ok(()),
        }
    }

    fn write(&self, file: &File, offset: u64, data: &[u8]) -> Result {
        match file {
            File::Strict(file) => self.write_strictly(file, Some(offset), data).map(drop),
            _ => self.admit_write(file).and_then(|()| self.selected.write(file, offset, data)),
        }
    }

    fn append(&self, file: &File, data: &[u8]) -> Result<u64> {
        match file {
            File::Strict(file) => self.write_strictly(file, None, data),
            _ => self.admit_write(file).and_then(|()| self.selected.append(file, data)),
        }
    }

    fn allocate(&self, file: &File, mode: u32, offset: u64, length: u64) -> Result {
        match file {
            File::Strict(file) => self.allocate_strictly(file, mode, offset, length),
            _ => {
                self.admit_write(file)?;
                self.selected.allocate(file, mode, offset, length)
            }
        }
    }

    fn sync_file(&self, file: &File, data_only: bool) -> Result {
        let file = match file {
            File::Strict(file) => file,
            File::ReadThrough(_) => return Ok(()),
            _ => return self.selected.sync_file(file, data_only),
        };
        // What a motion wrote is stable on a majority already.
        let node = Node::Stored(self.present(file)?.0);
        match self.proposer_for(&node)? {
            Some(_) => Ok(()),
            None => self.selected.sync(true),
        }
    }

    fn secure(&self, node: &Node) -> Result {
        match self.setting(node, Key::WriteSafety)? {
            ..=1 => self.selected.secure(node),
            copies => {
                let size = self.selected.attributes(node)?.size;
                self.proposer()?.secure(inode(node)?, size, copies as usize - 1)
            }
        }
    }

    fn close(&self, node: &Node, file: &File) -> Result {
        // In this order, a peer's asking has already had the journal committed.
        let secure = || self.secure(node).and(self.sync_file(file, false));
        match file {
            File::Stored(stored) if stored.terms.safety => stored.if_changed(secure),
            File::Strict(strict) if strict.terms.safety && strict.unsecured.swap(false, SeqCst) => {
                secure().inspect_err(|_| strict.unsecured.store(true, SeqCst))
            }
            _ => Ok(()),
        }
    }

    fn lock(&self, file: &File, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        let File::Strict(file) = file else { return Err(Error::ENOLCK) };
        let lock = Lock { file: file.id, ..*lock };
        match action {
            _ if action.releases() => self.proposer()?.unlock(&lock).map(|()| None),
            _ => self.proposer()?.lock(&self.present(file)?.0, &lock, action),
        }
    }

    fn lock_node(&self, node: &Node, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        let (Node::Stored(inode), Some(proposer)) = (node, self.proposer.as_deref()) else {
            return self.selected.lock_node(node, lock, action);
        };
        let lock = Lock { file: proposer.replica().adopt_or_recall(inode)?, ..*lock };
        proposer.lock(inode, &lock, action)
    }

    fn describe(&self, node: &Node) -> Result<Description> {
        let mut found = self.selected.describe(node)?;
        found.strict |= self.proposer_for(node)?.is_some();
        if found.strict && found.attributes.kind == Kind::Regular {
            found.node.incarnation = STRICT_INCARNATION;
        }
        Ok(found)
    }

    fn notify(&self, notification: &Notification) -> Result {
        self.group()?.notified(notification)
    }

    fn policy_request(
        &self,
        host: &HostKey,
        policy_request: &PolicyRequest,
    ) -> Result<Box<Answer>> {
        self.proposer().map_err(|_| Error::EOPNOTSUPP)?.answer(host, policy_request)
    }
}
