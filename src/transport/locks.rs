// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Requests about locks, on both sides. A handle stands for one owner's locks on one file.

use super::client_session::Kept;
use super::files::FileCall;
use super::line::Handle;
use super::message::Operation;
use super::Client;
use crate::api::layer::{LockOwner, RemoteNode, RemoteUsers};
use crate::base::codec::{Coded, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::Arc;
use crate::model::locks::{Lock, LockAction, Locks, MAX_LOCKS};
use crate::model::roster::Access;

impl Client {
    /// Tests or takes a lock for an owner that has none on the file. It returns a handle if it has
    /// taken one, and one that is in the way. `token` is what to reclaim the owner's locks by.
    pub fn first_lock(
        &self,
        node: RemoteNode,
        token: u64,
        lock: &Lock,
        action: LockAction,
    ) -> Result<(Option<Handle>, Option<Lock>)> {
        let arguments = |out: &mut Encoder| {
            node.put(out)?;
            token.put(out)?;
            lock.put(out)?;
            action.put(out)
        };
        let (number, rival): (Option<u64>, Option<Lock>) =
            self.line.call(Operation::FirstLock, &arguments, |it| Ok((it.get()?, it.get()?)))?;
        let handle = number.map(|number| Handle { line: self.line.clone(), number });
        let is_taken = action == LockAction::Take && rival.is_none();
        (handle.is_some() == is_taken).then_some((handle, rival)).ok_or(Error::EPROTO)
    }

    /// Fails with `ENOLCK` unless nobody else has had any of them since they were taken.
    pub fn reclaim_locks(&self, token: u64, locks: &Locks) -> Result<Handle> {
        let number = self
            .line
            .ask(Operation::ReclaimLocks, &|out| token.put(out).and_then(|()| locks.put(out)))?;
        Ok(Handle { line: self.line.clone(), number })
    }

    /// Empties the cache, so that the next lookups go to the server.
    pub fn forget_all(&self) {
        self.line.cache.clear();
    }
}

impl Handle {
    /// Returns a lock that is in the way.
    pub fn lock(&self, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        self.line.ask(Operation::Lock, &|out| {
            self.number.put(out).and_then(|()| lock.put(out)).and_then(|()| action.put(out))
        })
    }
}

fn check(lock: &Lock) -> Result {
    (lock.first <= lock.last).then_some(()).ok_or(Error::EINVAL)
}

impl<'c> FileCall<'c, '_> {
    fn users(&self) -> Result<&'c dyn RemoteUsers> {
        self.layer.remote_users().ok_or(Error::ENOLCK)
    }

    #[inline(never)]
    fn new_holder(&mut self) -> Result<Arc<dyn LockOwner>> {
        let (wanted, host): (RemoteNode, _) = (self.input.get()?, self.client_session.host);
        // A lock is on the file, whichever version of it the other host has open.
        let node = self.resolve(RemoteNode::any(wanted.id)).or_else(|_| self.resolve(wanted))?;
        if self.client_session.find(self.volume, wanted, false).is_none() {
            self.rights.open(&node, false)?;
        }
        let holder = self.users()?.lock_owner(self.layer, &node, host, self.input.get()?)?;
        // Taking a strict lock is a change to every replica.
        let replica = self.layer.replica().ok_or(Error::ENOLCK)?;
        match holder.is_strict() && replica.with_roster(|it| it.access(&host))? <= Access::ReadOnly
        {
            true => Err(Error::ENOLCK),
            false => Ok(holder),
        }
    }

    fn act(&mut self, holder: &dyn LockOwner) -> Result<(LockAction, Option<Lock>)> {
        let (lock, action) = (self.input.get()?, self.input.get()?);
        check(&lock)?;
        Ok((action, holder.act(&lock, action)?))
    }

    fn keep(&self, holder: Arc<dyn LockOwner>) -> Result<u64> {
        self.client_session.keep(self.number, self.volume, Kept::Locks(holder))?;
        Ok(self.number)
    }

    #[inline(never)]
    pub(super) fn lock(&mut self, operation: Operation) -> Result {
        if operation == Operation::Lock {
            let holder = self.client_session.lock_holder(self.volume, self.input.get()?)?;
            return self.act(&*holder)?.1.put(self.out);
        }
        // Whichever user comes first reclaims for all, so no rights are checked again.
        if operation == Operation::ReclaimLocks {
            let (token, claimed): (u64, Locks) = (self.input.get()?, self.input.get()?);
            if claimed.0.len() > MAX_LOCKS {
                return Err(Error::ENOLCK);
            }
            claimed.0.iter().try_for_each(check)?;
            let holder = self.users()?.reclaim(self.client_session.host, token, &claimed)?;
            return self.keep(holder)?.put(self.out);
        }
        let holder = self.new_holder()?;
        let (action, rival) = self.act(&*holder)?;
        let is_taken = action == LockAction::Take && rival.is_none();
        is_taken.then(|| self.keep(holder)).transpose()?.put(self.out)?;
        rival.put(self.out)
    }
}
