// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out the operations of another host's users.

use super::client_session::{ClientSession, Kept, Visit};
use super::message::{get_new_file, get_offset, put_outcome, Operation, CLAIM_BIT, MAX_DATA};
use crate::api::layer::{
    File, FileEvent, Layer, Node, OpenRequest, RemoteNode, Usage, UseClaim, STRICT_INCARNATION,
};
use crate::api::rights::{Rights, EXECUTE, READ, WRITE};
use crate::base::codec::{copy_of, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{share, Arc, Vec};
use crate::base::posix::{AttributeChange, Attributes, RenameMode, NAME_MAX, XATTR_MAX};
use crate::base::text::{Refusal, Text};
use crate::model::ids::VolumeId;
use crate::model::policy::POLICY_XATTR;
use crate::physical;

const ENTRIES_PER_REPLY: usize = 512;
/// The largest file that is sent with the reply to its open.
const MAX_PREVIEW: u64 = 64 << 10;

pub(super) struct FileCall<'c, 'i> {
    pub(super) layer: &'c dyn Layer,
    pub(super) volume: VolumeId,
    pub(super) client_session: &'c ClientSession,
    /// The request's, which becomes the handle of a file that it opens.
    pub(super) number: u64,
    pub(super) rights: Rights<'c>,
    pub(super) input: &'c mut Decoder<'i>,
    pub(super) out: &'c mut Encoder,
}

impl<'i> FileCall<'_, 'i> {
    fn node(&mut self) -> Result<Node> {
        let wanted = self.input.get()?;
        self.resolve(wanted)
    }

    /// The same, after the file has been brought up to date.
    fn confirmed(&mut self) -> Result<Node> {
        let wanted = self.input.get()?;
        let node = self.resolve(wanted)?;
        match self.layer.policies().is_strict(&node)? {
            true => self.layer.policies().confirm(&node).and_then(|()| self.resolve(wanted)),
            false => Ok(node),
        }
    }

    /// A file that has been removed or replaced is still there for a host that has it open.
    #[inline(never)]
    pub(super) fn resolve(&self, wanted: RemoteNode) -> Result<Node> {
        let replica = self.layer.identity()?.replica;
        match self.layer.find(wanted.id).unless(Error::ESTALE)? {
            Some(node)
                if [0, STRICT_INCARNATION, node.incarnation(replica)]
                    .contains(&wanted.incarnation) =>
            {
                Ok(node)
            }
            _ => self
                .client_session
                .find(self.volume, wanted, false)
                .map(|it| it.node.clone())
                .ok_or(Error::ESTALE),
        }
    }

    fn visit(&mut self, writing: bool) -> Result<Arc<Visit>> {
        let visit = self.client_session.get(self.volume, self.input.get()?)?;
        match writing {
            true if !visit.writable => Err(Error::EACCES),
            true => self.rights.drop_privileges(&visit.node).map(|()| visit),
            false => Ok(visit),
        }
    }

    fn claim(&self, node: &Node, usage: Usage) -> Result<Option<UseClaim>> {
        self.layer.remote_users().map(|users| users.claim(self.layer, node, usage)).transpose()
    }

    fn xattr_name(&mut self) -> Result<&'i [u8]> {
        let name = self.input.blob()?;
        (matches!(name.len(), 1..=NAME_MAX) && !name.contains(&0))
            .then_some(name)
            .ok_or(Error::ERANGE)
    }

    #[inline(never)]
    fn describe(&mut self, node: &Node) -> Result {
        self.layer.describe(node)?.put(self.out)
    }

    /// Tells this host's mounts of a change.
    fn report(&self, event: FileEvent, node: &Node, entry: Option<(&Node, &[u8])>) {
        self.layer
            .replica()
            .iter()
            .for_each(|replica| physical::report_change(replica, event, node, entry));
    }

    #[inline(never)]
    pub(super) fn run(&mut self, operation: Operation) -> Result {
        let layer = self.layer;
        match operation {
            Operation::Lookup => {
                let dir = self.node()?;
                self.rights.require(&dir, EXECUTE)?;
                let node = layer.lookup(&dir, self.input.blob()?)?;
                self.describe(&node)
            }
            Operation::ReadDir => self.read_dir(),
            Operation::Describe => self.confirmed().and_then(|node| self.describe(&node)),
            Operation::Secure => layer.policies().secure(&self.node()?),
            Operation::Policy | Operation::SetPolicy => self.policy(operation.writes()),
            Operation::Append => {
                let visit = self.visit(true)?;
                let end = visit.file.append(self.input.blob()?)?;
                self.report(FileEvent::Written, &visit.node, None);
                end.put(self.out).and_then(|()| self.describe(&visit.node))
            }
            Operation::FirstLock | Operation::Lock | Operation::ReclaimLocks => {
                self.lock(operation)
            }
            Operation::ReadLink => layer.read_link(&self.node()?)?.put(self.out),
            Operation::GraftTarget => layer.graft_target(&self.node()?)?.put(self.out),
            Operation::Place => {
                let (dir, name) = layer.place(&self.node()?)?;
                self.rights.require(&dir, READ)?;
                self.describe(&dir).and_then(|()| name.put(self.out))
            }
            Operation::Open | Operation::OpenToWrite => self.open(operation.writes()),
            Operation::Read => self.read(),
            Operation::Write => {
                let visit = self.visit(true)?;
                visit.file.write(get_offset(self.input)?, self.input.blob()?)?;
                self.report(FileEvent::Written, &visit.node, None);
                self.describe(&visit.node)
            }
            Operation::Allocate => {
                let (visit, mode) = (self.visit(true)?, self.input.get()?);
                visit.file.allocate(mode, get_offset(self.input)?, get_offset(self.input)?)?;
                self.report(FileEvent::Written, &visit.node, None);
                self.describe(&visit.node)
            }
            Operation::Sync => layer.sync(self.input.get()?),
            Operation::SyncFile => {
                let visit = self.visit(false)?;
                visit.file.sync(self.input.get()?)?;
                layer.policies().secure(&visit.node)?;
                // This is how the other host ends its writes, when a file is closed.
                if visit.writable {
                    self.report(FileEvent::Closed, &visit.node, None);
                }
                Ok(())
            }
            Operation::Space => layer.space()?.put(self.out),
            Operation::SetAttributes => self.set_attributes(),
            Operation::Xattr
            | Operation::XattrNames
            | Operation::SetXattr
            | Operation::RemoveXattr => self.xattrs(operation),
            _ => self.change_names(operation),
        }
    }

    #[inline(never)]
    fn change_names(&mut self, operation: Operation) -> Result {
        let (layer, node) = (self.layer, self.node()?);
        if operation == Operation::Link {
            let dir = self.node()?;
            self.rights.require(&dir, WRITE | EXECUTE)?;
            let name = self.input.blob()?;
            layer.link(&node, &dir, name)?;
            self.report(FileEvent::Created, &node, Some((&dir, name)));
            return Ok(());
        }
        let (dir, name) = (node, self.input.blob()?);
        match operation {
            Operation::Create => {
                let mut new = get_new_file(self.input)?;
                self.rights.create(&dir, &mut new)?;
                let node = layer.create(&dir, name, &new)?;
                self.report(FileEvent::Created, &node, Some((&dir, name)));
                self.describe(&node)
            }
            Operation::CreateGraft if self.rights.is_trusted() => {
                let point = layer.create_graft(&dir, name, &self.input.get()?)?;
                self.report(FileEvent::Created, &point, Some((&dir, name)));
                self.describe(&point)
            }
            Operation::CreateGraft => Err(Error::EPERM),
            Operation::Remove => self.remove(&dir, name),
            Operation::Rename => self.rename(&dir, name),
            _ => Err(Error::EOPNOTSUPP),
        }
    }

    #[inline(never)]
    fn remove(&mut self, dir: &Node, name: &[u8]) -> Result {
        let (directory, mut expected) = (self.input.get()?, self.input.get()?);
        self.rights.take((dir, name), false, &mut expected)?;
        let node = self.layer.lookup(dir, name)?;
        self.layer.remove(dir, name, directory, &expected)?;
        self.report(FileEvent::Removed, &node, Some((dir, name)));
        Ok(())
    }

    #[inline(never)]
    fn rename(&mut self, dir: &Node, name: &[u8]) -> Result {
        let (new_dir, new_name, mode) = (self.node()?, self.input.blob()?, self.input.get()?);
        let (from, to) = ((dir, name), (&new_dir, new_name));
        let mut expected = [self.input.get()?, self.input.get()?];
        let (crosses, exchange) = (dir.key() != new_dir.key(), mode == RenameMode::Exchange);
        self.rights.take(from, crosses, &mut expected[0])?;
        self.rights.take(to, crosses && exchange, &mut expected[1])?;
        self.layer.rename(from, to, mode, &expected)?;
        for (from, to) in [(from, to), (to, from)].into_iter().take(if exchange { 2 } else { 1 }) {
            if let Ok(node) = self.layer.lookup(to.0, to.1) {
                self.report(FileEvent::MovedFrom, &node, Some(from));
                self.report(FileEvent::MovedTo, &node, Some(to));
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn policy(&mut self, setting: bool) -> Result {
        let node = self.node()?;
        if !setting {
            let mut texts = self
                .layer
                .policies()
                .policy(&node)?
                .map(|it| Text::of(format_args!("{it}")))
                .into_iter();
            return texts.try_for_each(|text| self.out.blob(text.whole()?.as_bytes()));
        }
        let text = self.input.blob()?;
        let allowed = self.rights.change_xattr(&node, POLICY_XATTR, false).map_err(Refusal::from);
        put_outcome(allowed.and_then(|()| self.layer.policies().set_policy(&node, text)), self.out)
    }

    #[inline(never)]
    fn xattrs(&mut self, operation: Operation) -> Result {
        let (layer, node) = (self.layer, self.node()?);
        if operation == Operation::XattrNames {
            let (all, mut shown) = (layer.xattr_names(&node)?, Vec::new());
            let mut names =
                all.split_inclusive(|&byte| byte == 0).filter(|it| self.rights.sees_xattr(it));
            names.try_for_each(|name| shown.extend_from_slice(name))?;
            return shown.put(self.out);
        }
        let name = self.xattr_name()?;
        if operation == Operation::Xattr {
            self.rights.read_xattr(&node, name)?;
            return layer.xattr(&node, name)?.put(self.out);
        }
        self.rights.change_xattr(&node, name, operation == Operation::RemoveXattr)?;
        if operation == Operation::RemoveXattr {
            layer.remove_xattr(&node, name)?;
        } else {
            let value =
                Some(self.input.blob()?).filter(|it| it.len() <= XATTR_MAX).ok_or(Error::E2BIG)?;
            layer.set_xattr(&node, name, value, self.input.get()?)?;
        }
        self.report(FileEvent::Altered, &node, None);
        Ok(())
    }

    #[inline(never)]
    fn open(&mut self, writable: bool) -> Result {
        let (node, truncating, unlinked) = (self.node()?, self.input.get()?, self.input.get()?);
        let (eager, executing): (bool, _) = (self.input.get()?, self.input.get()?);
        self.rights.open(&node, writable)?;
        let request =
            OpenRequest { writable, truncating, unlinked, executing, ..OpenRequest::default() };
        let claim = |usage| self.claim(&node, usage);
        let usage = Some(request.usage()).filter(|&usage| usage != Usage::Reading);
        let (exclusive, _reading) = (usage.map_or(Ok(None), claim)?, claim(Usage::Reading)?);
        let file = self.layer.open(&node, &request)?;
        let found = self.layer.describe(&node)?;
        let wanted = eager
            && !writable
            && found.settled
            && !found.strict
            && found.attributes.size <= MAX_PREVIEW;
        let preview = wanted.then(|| self.preview(&node, &file, &found.attributes)).flatten();
        self.number.put(self.out)?;
        found.put(self.out)?;
        preview.put(self.out)?;
        let visit = share(Visit { known_as: found.node, node, file, writable, _reading })?;
        self.client_session.keep(self.number, self.volume, Kept::File(visit))?;
        let Some(_claim) = exclusive else { return Ok(()) };
        self.client_session
            .keep(self.number ^ CLAIM_BIT, self.volume, Kept::Claim { _claim })
            .inspect_err(|_| self.client_session.release(self.number))
    }

    /// The contents, if the file is still `as_found` once they have been read.
    #[inline(never)]
    fn preview(&self, node: &Node, file: &File, as_found: &Attributes) -> Option<Vec<u8>> {
        let mut contents = Vec::new();
        contents.resize(as_found.size as usize, 0).ok()?;
        let (length, now) = (file.read(0, &mut contents).ok()?, self.layer.attributes(node).ok()?);
        (length == contents.len() && (now.size, now.changed) == (as_found.size, as_found.changed))
            .then_some(contents)
    }

    #[inline(never)]
    fn read_dir(&mut self) -> Result {
        let (dir, position) = (self.node()?, self.input.get()?);
        self.rights.require(&dir, READ)?;
        let (mut names, mut outcome, mut more) = (Vec::new(), Ok(()), false);
        let next = self.layer.read_dir(&dir, position, &mut |entry| {
            more = names.len() >= ENTRIES_PER_REPLY;
            if !more && !matches!(entry.name, b"." | b"..") {
                outcome = copy_of(entry.name).and_then(|name| names.push(name));
            }
            !more && outcome.is_ok()
        })?;
        outcome?;
        // Listing a strict directory has brought it up to date, once for all its entries.
        let finder =
            self.layer.below().filter(|_| self.layer.policies().is_strict(&dir) == Ok(true));
        let finder = finder.unwrap_or(self.layer);
        for name in &names {
            let found = finder.lookup(&dir, name).and_then(|node| self.layer.describe(&node));
            if let Some(found) = found.unless(Error::ENOENT).unless(Error::ESTALE)?.flatten() {
                true.put(self.out)?;
                name.put(self.out)?;
                found.put(self.out)?;
            }
        }
        false.put(self.out)?;
        more.then_some(next).put(self.out)
    }

    fn read(&mut self) -> Result {
        let (visit, offset) = (self.visit(false)?, get_offset(self.input)?);
        let mut data = Vec::new();
        data.resize(self.input.get::<usize>()?.min(MAX_DATA), 0)?;
        let length = visit.file.read(offset, &mut data)?;
        data.truncate(length);
        data.put(self.out)
    }

    #[inline(never)]
    fn set_attributes(&mut self) -> Result {
        let (wanted, mut change): (RemoteNode, AttributeChange) =
            (self.input.get()?, self.input.get()?);
        let sound = change.permissions.is_none_or(|permissions| permissions <= 0o7777)
            && change.size.is_none_or(|size| size <= i64::MAX as u64)
            && change.uid.max(change.gid) != Some(u32::MAX);
        if !sound {
            return Err(Error::EINVAL);
        }
        let node = self.resolve(wanted)?;
        let is_writer = || self.client_session.find(self.volume, wanted, true).is_some();
        self.rights.set_attributes(&node, &mut change, &is_writer)?;
        let _claim = match change.size {
            Some(_) => self.claim(&node, Usage::Writing)?,
            None => None,
        };
        self.layer.set_attributes(&node, &change)?;
        self.report(
            if change.size.is_some() { FileEvent::Written } else { FileEvent::Altered },
            &node,
            None,
        );
        self.describe(&node)
    }
}
