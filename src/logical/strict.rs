// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Open strict files, and lookups in strict directories.

use super::paxos::Coordinator;
use super::selected::Selected;
use super::Logical;
use crate::api::layer::{DataPath, File, FileOps, Node, OpenRequest, Terms};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{share, Inode, Mutex, Rank};
use crate::base::posix::{AttributeChange, KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE};
use crate::model::ids::FileId;
use crate::model::locks::{Lock, LockAction};
use crate::model::paxos::MAX_AMENDED;
use crate::physical::{self, Edit, StrictChange};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// How often to start again when a file is evicted, replaced or given another policy between two
/// steps.
pub(super) const TRIES: usize = 8;

/// An open strict file of a local replica. It keeps nothing open below, since that
/// would stop reconciliation from bringing the file up to date.
pub(super) struct StrictFile {
    selected: Selected,
    id: FileId,
    /// The inode that it had when last used.
    latest: Mutex<Inode>,
    writable: bool,
    /// What it held before this open's first change has been kept, if that is wanted.
    has_written: AtomicBool,
    terms: Terms,
    /// It has changes for which `write-safety` has not been met yet.
    unsecured: AtomicBool,
}

impl Logical {
    #[inline(never)]
    pub(super) fn look_up_strictly(
        &self,
        coordinator: &Coordinator,
        dir: &Node,
        name: &[u8],
    ) -> Result<Node> {
        for _ in 0..TRIES {
            let arrivals = physical::arrivals(coordinator.replica())?;
            coordinator.proposer.confirm()?;
            let acceptor = physical::lock_acceptor(coordinator.replica());
            let (position, found) = (acceptor.position(), self.selected.lookup(dir, name));
            drop(acceptor);
            // Reconciliation may have brought half of a later change, between whose steps the name
            // is missing.
            if found.is_ok() || physical::arrivals(coordinator.replica())? == arrivals {
                return found;
            }
            coordinator.proposer.confirm()?;
            if physical::lock_acceptor(coordinator.replica()).position() == position {
                return found;
            }
        }
        self.selected.lookup(dir, name)
    }
}

impl StrictFile {
    #[inline(never)]
    pub(super) fn open(
        selected: &Selected,
        coordinator: &Coordinator,
        inode: &Inode,
        request: &OpenRequest<'_>,
        terms: Terms,
    ) -> Result<File> {
        if request.writable {
            coordinator.replica().check_first_class()?;
        }
        let checked = physical::rights_stamp(coordinator.replica(), inode)?;
        physical::check_adopted(coordinator.replica(), inode)
            .and_then(|()| coordinator.proposer.confirm())?;
        if physical::rights_stamp(coordinator.replica(), inode)? != checked {
            return Err(Error::ESTALE);
        }
        let file = share(StrictFile {
            selected: selected.clone(),
            id: physical::adopt_or_recall(coordinator.replica(), inode)?,
            latest: Mutex::new(inode.clone(), Rank::Leaf)?,
            writable: request.writable,
            has_written: AtomicBool::new(false),
            terms,
            unsecured: AtomicBool::new(request.truncating),
        })?;
        match file.present()? {
            (_, false) if !request.unlinked => Err(Error::ESTALE),
            // A mapping cannot wait for the contents.
            (inode, _) if !request.truncating && coordinator.replica().is_absent(&inode)? => {
                selected.fetch(&inode).unless(Error::ESTALE)?;
                Ok(file)
            }
            _ => Ok(file),
        }
    }

    /// The inode that holds the file now, and whether that has a name.
    fn present(&self) -> Result<(Inode, bool)> {
        match physical::inode_of(self.selected.coordinator()?.replica(), self.id)? {
            Some(inode) => {
                let _earlier = core::mem::replace(&mut *self.latest.lock(), inode.clone());
                Ok((inode, true))
            }
            None => Ok((self.latest.lock().clone(), false)),
        }
    }

    /// Appends if there is no `offset`. Returns where the data ends.
    #[inline(never)]
    fn write_or_append(&self, mut offset: Option<u64>, data: &[u8]) -> Result<u64> {
        let mut end = offset.unwrap_or(0);
        for chunk in data.chunks(MAX_AMENDED) {
            end = self.edit(Edit::Write(offset, chunk))?;
            offset = offset.map(|_| end);
        }
        Ok(end)
    }

    fn edit(&self, edit: Edit<'_>) -> Result<u64> {
        let coordinator =
            self.selected.coordinator.as_deref().filter(|_| self.writable).ok_or(Error::EBADF)?;
        coordinator.safety.require_quorum(self.terms.quorum.into(), true)?;
        self.unsecured.store(true, SeqCst);
        if !self.has_written.swap(true, SeqCst) {
            physical::keep_contents(coordinator.replica(), &self.present()?.0)?;
        }
        for _ in 0..TRIES {
            let (inode, named) = self.present()?;
            let outcome = match self.edit_here(&Node::Stored(inode.clone()), named, edit) {
                Err(Error::EREMOTE) => {
                    coordinator.change(&StrictChange::Edit(&inode, edit)).map(|it| it.end)
                }
                Err(Error::ESTALE) => continue,
                outcome => outcome,
            };
            if outcome != Err(Error::EREMOTE) {
                return outcome;
            }
        }
        Err(Error::EBUSY)
    }

    /// For a file that has been removed, or is strict no more.
    #[inline(never)]
    fn edit_here(&self, node: &Node, named: bool, edit: Edit<'_>) -> Result<u64> {
        let (below, request) = (
            &self.selected,
            OpenRequest { writable: true, unlinked: !named, ..OpenRequest::default() },
        );
        let file: File = self.selected.with_contents(node, || below.open(node, &request))?;
        let size = below.attributes(node)?.size;
        let resize = |size, modified| {
            below.set_attributes(
                node,
                &AttributeChange { size: Some(size), modified, ..Default::default() },
            )
        };
        match edit {
            Edit::Write(offset, data) => {
                let offset = offset.unwrap_or(size);
                return file.write(offset, data).map(|()| offset + data.len() as u64);
            }
            Edit::Resize(new, modified) => resize(new, modified)?,
            Edit::Extend(new) if new > size => resize(new, None)?,
            Edit::Extend(_) => {}
            Edit::Punch(offset, length) => file.allocate(PUNCH_HOLE, offset, length)?,
        }
        Ok(0)
    }
}

impl FileOps for StrictFile {
    fn path(&self) -> DataPath<'_> {
        DataPath::Direct
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn terms(&self) -> Terms {
        self.terms
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        self.write_or_append(Some(offset), data).map(drop)
    }

    fn append(&self, data: &[u8]) -> Result<u64> {
        self.write_or_append(None, data)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let coordinator = self.selected.coordinator_for(&Node::Stored(self.present()?.0))?;
        coordinator.iter().try_for_each(|coordinator| coordinator.proposer.confirm())?;
        for _ in 0..TRIES {
            let acceptor = physical::lock_acceptor(self.selected.coordinator()?.replica());
            let (inode, _) = self.present()?;
            coordinator
                .iter()
                .try_for_each(|coordinator| coordinator.locks.check_fence(&acceptor, &inode))?;
            let opened = self.selected.open(&Node::Stored(inode.clone()), &OpenRequest::default());
            if let Some(stored) = opened.unless(Error::ENODATA)? {
                return stored.read(offset, buffer);
            }
            drop(acceptor);
            self.selected.fetch(&inode).unless(Error::ESTALE)?;
        }
        Err(Error::EHOSTDOWN)
    }

    /// Space is not reserved, since other replicas could not be held to that.
    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        match mode & !KEEP_SIZE {
            0 => {}
            _ if mode == PUNCH_HOLE || mode & !KEEP_SIZE == ZERO_RANGE => {
                self.edit(Edit::Punch(offset, length))?;
            }
            _ => return Err(Error::EOPNOTSUPP),
        }
        if mode & KEEP_SIZE == 0 {
            self.edit(Edit::Extend(offset.saturating_add(length)))?;
        }
        Ok(())
    }

    /// What was written through Paxos is stable on a majority already.
    fn sync(&self, _data_only: bool) -> Result {
        match self.selected.coordinator_for(&Node::Stored(self.present()?.0))? {
            Some(_) => Ok(()),
            None => self.selected.sync(true),
        }
    }

    fn close(&self, node: &Node) -> Result {
        if !(self.terms.safety && self.unsecured.swap(false, SeqCst)) {
            return Ok(());
        }
        let outcome = self.selected.secure(node).and(self.sync(false));
        outcome.inspect_err(|_| self.unsecured.store(true, SeqCst))
    }

    fn lock(&self, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        let (coordinator, lock) = (self.selected.coordinator()?, Lock { file: self.id, ..*lock });
        match action.releases() {
            true => coordinator.locks.unlock(&lock).map(|()| None),
            false => coordinator.locks.lock(&self.present()?.0, &lock, action),
        }
    }
}
