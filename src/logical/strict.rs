// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Open strict files, and looking at strict directories.

use super::paxos::Proposer;
use super::Logical;
use crate::api::layer::{File, Node, OpenRequest};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, Box, Inode, Mutex, Rank};
use crate::base::posix::{AttributeChange, KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE};
use crate::model::ids::FileId;
use crate::model::paxos::MAX_AMENDED;
use crate::physical::{Edit, Intent, Terms};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// A file can be evicted, replaced or given another policy between two steps, but not for ever.
pub(super) const TRIES: usize = 8;

/// It keeps nothing open below, which would stop reconciliation from bringing the file up to date.
pub struct StrictFile {
    pub(super) id: FileId,
    /// The inode that it had when last used.
    latest: Mutex<Inode>,
    writable: bool,
    /// What it held before this open's first change has been kept, if that is wanted.
    has_written: AtomicBool,
    pub(super) terms: Terms,
    pub(super) unsecured: AtomicBool,
}

impl Logical {
    /// The council, if the node is strict.
    pub(super) fn proposer_for(&self, node: &Node) -> Result<Option<&Proposer>> {
        match (node, self.proposer.as_deref()) {
            (Node::Stored(inode), Some(proposer)) if proposer.replica().is_strict(inode)? => {
                Ok(Some(proposer))
            }
            _ => Ok(None),
        }
    }

    #[inline(never)]
    pub(super) fn look_up_strictly(
        &self,
        proposer: &Proposer,
        dir: &Node,
        name: &[u8],
    ) -> Result<Node> {
        for _ in 0..TRIES {
            let arrivals = proposer.replica().arrivals()?;
            proposer.confirm()?;
            let acceptor = proposer.replica().acceptor();
            let (position, found) = (acceptor.position(), self.selected.lookup(dir, name));
            drop(acceptor);
            // Reconciliation may have brought half of a later change, between whose steps the name
            // is missing.
            if found.is_ok() || proposer.replica().arrivals()? == arrivals {
                return found;
            }
            proposer.confirm()?;
            if proposer.replica().acceptor().position() == position {
                return found;
            }
        }
        self.selected.lookup(dir, name)
    }

    #[inline(never)]
    pub(super) fn open_strictly(
        &self,
        proposer: &Proposer,
        inode: &Inode,
        request: &OpenRequest<'_>,
        terms: Terms,
    ) -> Result<Box<StrictFile>> {
        if request.writable {
            proposer.replica().check_first_class()?;
        }
        let checked = proposer.replica().rights_stamp(inode)?;
        proposer.replica().check_adopted(inode).and_then(|()| proposer.confirm())?;
        if proposer.replica().rights_stamp(inode)? != checked {
            return Err(Error::ESTALE);
        }
        let file = boxed(StrictFile {
            id: proposer.replica().adopt_or_recall(inode)?,
            latest: Mutex::new(inode.clone(), Rank::Leaf)?,
            writable: request.writable,
            has_written: AtomicBool::new(false),
            terms,
            unsecured: AtomicBool::new(request.truncating),
        })?;
        match self.present(&file)? {
            (_, false) if !request.unlinked => Err(Error::ESTALE),
            // A mapping cannot wait for the contents.
            (inode, _) if !request.truncating && proposer.replica().is_absent(&inode)? => {
                self.fetch(&inode).unless(Error::ESTALE).map(|_| file)
            }
            _ => Ok(file),
        }
    }

    /// The inode that holds the file now, and whether that has a name.
    pub(super) fn present(&self, file: &StrictFile) -> Result<(Inode, bool)> {
        match self.group()?.replica.inode_of(file.id)? {
            Some(inode) => {
                let _earlier = core::mem::replace(&mut *file.latest.lock(), inode.clone());
                Ok((inode, true))
            }
            None => Ok((file.latest.lock().clone(), false)),
        }
    }

    #[inline(never)]
    pub(super) fn read_strictly(
        &self,
        file: &StrictFile,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize> {
        let proposer = self.proposer_for(&Node::Stored(self.present(file)?.0))?;
        proposer.iter().try_for_each(|proposer| proposer.confirm())?;
        for _ in 0..TRIES {
            let acceptor = self.group()?.replica.acceptor();
            let (inode, _) = self.present(file)?;
            proposer.iter().try_for_each(|proposer| proposer.check_fence(&acceptor, &inode))?;
            let opened = self.selected.open(&Node::Stored(inode.clone()), &OpenRequest::default());
            if let Some(stored) = opened.unless(Error::ENODATA)? {
                return self.selected.read(&stored, offset, buffer);
            }
            drop(acceptor);
            self.fetch(&inode).unless(Error::ESTALE)?;
        }
        Err(Error::EHOSTDOWN)
    }

    /// Returns where the data ends.
    #[inline(never)]
    pub(super) fn write_strictly(
        &self,
        file: &StrictFile,
        mut offset: Option<u64>,
        data: &[u8],
    ) -> Result<u64> {
        let mut end = offset.unwrap_or(0);
        for chunk in data.chunks(MAX_AMENDED) {
            end = self.edit(file, Edit::Write(offset, chunk))?;
            offset = offset.map(|_| end);
        }
        Ok(end)
    }

    /// Space is not reserved, since other replicas could not be held to that.
    #[inline(never)]
    pub(super) fn allocate_strictly(
        &self,
        file: &StrictFile,
        mode: u32,
        offset: u64,
        length: u64,
    ) -> Result {
        match mode & !KEEP_SIZE {
            0 => {}
            _ if mode == PUNCH_HOLE || mode & !KEEP_SIZE == ZERO_RANGE => {
                self.edit(file, Edit::Punch(offset, length))?;
            }
            _ => return Err(Error::EOPNOTSUPP),
        }
        if mode & KEEP_SIZE == 0 {
            self.edit(file, Edit::Extend(offset.saturating_add(length)))?;
        }
        Ok(())
    }

    fn edit(&self, file: &StrictFile, edit: Edit<'_>) -> Result<u64> {
        let proposer = self.proposer.as_deref().filter(|_| file.writable).ok_or(Error::EBADF)?;
        proposer.require_quorum(file.terms.quorum.into(), true)?;
        file.unsecured.store(true, SeqCst);
        if !file.has_written.swap(true, SeqCst) {
            proposer.replica().keep_contents(&self.present(file)?.0)?;
        }
        for _ in 0..TRIES {
            let (inode, named) = self.present(file)?;
            let outcome = match self.edit_here(&Node::Stored(inode.clone()), named, edit) {
                Err(Error::EREMOTE) => {
                    proposer.change(&Intent::Edit(&inode, edit)).map(|it| it.end)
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
        let file: File = self.with_contents(node, || below.open(node, &request))?;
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
                return below.write(&file, offset, data).map(|()| offset + data.len() as u64);
            }
            Edit::Resize(new, modified) => resize(new, modified)?,
            Edit::Extend(new) if new > size => resize(new, None)?,
            Edit::Extend(_) => {}
            Edit::Punch(offset, length) => below.allocate(&file, PUNCH_HOLE, offset, length)?,
        }
        Ok(0)
    }
}
