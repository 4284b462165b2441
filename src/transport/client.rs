// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A layer whose operations are carried out on another host.

use super::line::{Handle, Line, Opened};
use super::listing::{self, Listings};
use super::message::{
    get_description, get_outcome, get_pieces, put_new_file, Operation, Welcome, CLAIM_BIT,
};
use super::owners::Translator;
use super::{cache, Early, Link};
use crate::api::layer::{
    Coherence, Description, Expected, File, Identity, Layer, Node, OpenRequest, Peer, PendingReply,
    Policies, Preview, RemoteNode, Usage, Watcher,
};
use crate::base::codec::{copy_of, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, now_ms, share, Arc, Box, Event, EventOps, Vec};
use crate::base::posix::{
    AttributeChange, Attributes, Credentials, EntrySink, NewFile, RenameMode, Space, XattrMode,
    NAME_MAX, TARGET_MAX, XATTR_MAX,
};
use crate::base::text::Refusal;
use crate::model::exchange::{
    Changes, ChangesRequest, Digest, Handover, NewVersion, Notification, PieceSink, Progress,
    Question, SumsRequest, Want,
};
use crate::model::graft::Target;
use crate::model::ids::{Dot, FileId, Label, ReplicaId, VolumeId, WriterId};
use crate::model::owners::renumber_xattr;
use crate::model::policy::Policy;
use crate::model::policy_request::PolicyRequest;
use crate::model::ranges::Ranges;
use crate::model::roster::{Member, Roster};

/// How often a server is asked whether a lease there has been given up.
const LEASE_POLL_MS: u64 = 50;

pub struct Client {
    pub(super) line: Arc<Line>,
    listings: Listings,
    pub welcome: Welcome,
}

fn put_entry(out: &mut Encoder, dir: &Node, name: &[u8]) -> Result {
    dir.remote()?.put(out)?;
    out.blob(name)
}

fn put_wants(out: &mut Encoder, wants: &[Want]) -> Result {
    wants.len().put(out)?;
    wants.iter().try_for_each(|want| want.put(out))
}

fn put_question(out: &mut Encoder, question: Question<'_>) -> Result {
    match question {
        Question::Changes(request) => request.put(out),
        Question::Fetch(wants, budget) => budget.put(out).and_then(|()| put_wants(out, wants)),
        Question::Sums(request) => request.put(out),
    }
}

fn bounded(input: &mut Decoder<'_>, limit: usize) -> Result<Vec<u8>> {
    copy_of(Some(input.blob()?).filter(|bytes| bytes.len() <= limit).ok_or(Error::EPROTO)?)
}

/// Makes a request again for as long as a lease at the server is being broken. Its kernel bounds
/// that.
#[inline(always)]
fn after_leases<T>(waits: bool, mut request: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match request() {
            Err(Error::EINPROGRESS) if waits => Event::new()?.wait(0, LEASE_POLL_MS)?,
            outcome => return outcome,
        }
    }
}

impl Client {
    /// For a volume that is known already; nothing is sent. See [`Link::call`] for `patience`.
    #[inline(never)]
    pub fn new(link: Arc<dyn Link>, target: &Target, patience: Option<u64>) -> Result<Arc<Client>> {
        let identity =
            Identity { volume: target.volume, name: target.name, replica: ReplicaId::default() };
        let welcome = Welcome {
            identity,
            writable: true,
            first_class: false,
            skeletal: false,
            squashes_root: false,
            epoch: WriterId::default(),
        };
        Client::welcomed(link, welcome, patience)
    }

    fn welcomed(
        link: Arc<dyn Link>,
        welcome: Welcome,
        patience: Option<u64>,
    ) -> Result<Arc<Client>> {
        let line = Line::new(
            link,
            Target { volume: welcome.identity.volume, name: welcome.identity.name },
            patience,
        )?;
        share(Client { line, listings: Listings::new()?, welcome })
    }

    /// Asks the host for its volume of this name; `ENODEV` if it has none for this host.
    #[inline(never)]
    pub fn locate(link: Arc<dyn Link>, name: Label, patience: Option<u64>) -> Result<Arc<Client>> {
        let line = Line::new(link.clone(), Target { volume: VolumeId::default(), name }, patience)?;
        let welcome: Welcome = line.ask(Operation::Identify, &|out| name.put(out))?;
        if welcome.identity.name != name {
            return Err(Error::EPROTO);
        }
        Client::welcomed(link, welcome, patience)
    }

    /// What the host says now; a grant can change.
    #[inline(never)]
    pub fn welcome_again(&self) -> Result<Welcome> {
        self.line.ask(Operation::Identify, &|out| self.welcome.identity.name.put(out))
    }

    pub fn carrier(&self) -> &dyn Link {
        &*self.line.link
    }

    /// Also tells whether the directory is worth listing again.
    #[inline(never)]
    fn look_up_there(&self, dir: &Node, name: &[u8]) -> Result<(RemoteNode, bool)> {
        let (line, parent) = (&self.line, dir.remote()?.id);
        let (ticket, began) = (line.cache.ticket(false), now_ms());
        let found = line
            .call(Operation::Lookup, &|out| put_entry(out, dir, name), |it| line.description(it))?;
        line.cache.remember(ticket, &found, Some((parent, name)));
        let took = now_ms().saturating_sub(began);
        Ok((found.node, !found.strict && line.walks.note_lookup(parent, line.cache.era(), took)))
    }

    /// Opens a file for `user`, or else for the calling process.
    #[inline(never)]
    pub fn open_as(
        &self,
        node: RemoteNode,
        request: &OpenRequest<'_>,
        user: Option<&Credentials>,
    ) -> Result<Opened> {
        let operation = if request.writable { Operation::OpenToWrite } else { Operation::Open };
        let arguments = |out: &mut Encoder| {
            node.put(out)?;
            request.truncating.put(out)?;
            request.unlinked.put(out)?;
            request.eager.put(out)?;
            request.executing.put(out)
        };
        let results = |input: &mut Decoder<'_>| {
            let keep = |number| Handle { line: self.line.clone(), number };
            // The handle comes first, so that the file is closed if the rest fails.
            let (handle, description) = (keep(input.get()?), self.line.description(input)?);
            let claim =
                (request.usage() != Usage::Reading).then(|| keep(handle.number ^ CLAIM_BIT));
            let mut opened = Opened { handle, claim, description, preview: None };
            if let Some(contents) = input.get()? {
                opened.preview =
                    Some(boxed(Preview { attributes: description.attributes, contents })?);
            }
            Ok(opened)
        };
        after_leases(!request.nonblocking, || {
            let ticket = self.line.cache.ticket(request.writable);
            let opened = self.line.call_as(operation, user, &arguments, results)?;
            self.line.cache.remember(ticket, &opened.description, None);
            Ok(opened)
        })
    }

    /// Sets attributes for `user`, or else for the calling process.
    pub fn set_attributes_as(
        &self,
        node: RemoteNode,
        change: &AttributeChange,
        user: Option<&Credentials>,
    ) -> Result<Description> {
        let change = Translator(&self.line).change(change)?;
        let arguments = |out: &mut Encoder| node.put(out).and_then(|()| change.put(out));
        after_leases(true, || {
            let ticket = self.line.cache.ticket(true);
            self.line
                .call_as(Operation::SetAttributes, user, &arguments, |it| self.line.description(it))
                .inspect(|found| self.line.cache.remember(ticket, found, None))
        })
    }

    /// Says that the volume's replicas have changed, in case the host has graft points for it.
    pub fn tell_relocated(&self) -> Result {
        let name = self.welcome.identity.name;
        self.line.link.post(&self.line.request(Operation::Relocated, None, &|out| name.put(out))?)
    }

    /// Has the host remove its replica. `EINPROGRESS` means to ask again.
    pub fn remove_replica(&self) -> Result<(), Refusal> {
        self.line.call(Operation::RemoveReplica, &|_| Ok(()), get_outcome)?
    }

    /// `None` if there is no room for it now. The reply is an `Answer`.
    #[inline(never)]
    pub fn begin_policy_request(&self, policy_request: &PolicyRequest) -> Result<Option<Early>> {
        let operation = if policy_request.ask.waits() {
            Operation::SlowPolicyRequest
        } else {
            Operation::PolicyRequest
        };
        let nobody = Credentials::default();
        let request =
            self.line.request(operation, Some(&nobody), &|out| policy_request.put(out))?;
        Ok(self.line.link.begin(&request).map(|awaited| Early { awaited, line: self.line.clone() }))
    }
}

impl Layer for Client {
    fn peer(&self) -> &dyn Peer {
        self
    }

    fn policies(&self) -> &dyn Policies {
        self
    }

    fn coherence(&self) -> &dyn Coherence {
        self
    }

    fn squashes_root(&self) -> bool {
        self.welcome.squashes_root
    }

    fn forget_cached(&self, node: &Node, name: Option<&[u8]>) {
        let Ok(node) = node.remote() else { return };
        self.line.cache.forget(&node, name);
        if name.is_some() {
            self.line.walks.excuse_lookup(node.id);
        }
    }

    fn identity(&self) -> Result<Identity> {
        Ok(self.welcome.identity)
    }

    fn root(&self) -> Result<Node> {
        self.find(FileId::ROOT)
    }

    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        let parent = dir.remote()?;
        if let Some(node) = self.line.cache.entry(parent.id, name) {
            return Ok(Node::Remote(node));
        }
        let (node, is_walked) = self.look_up_there(dir, name)?;
        if is_walked {
            listing::refresh(&self.line, parent);
        }
        Ok(Node::Remote(node))
    }

    fn read_dir(&self, dir: &Node, position: u64, sink: EntrySink<'_>) -> Result<u64> {
        self.listings.read(&self.line, dir.remote()?, position, sink)
    }

    fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node> {
        let new = &NewFile { owner: Translator(&self.line).owner_there(new.owner)?, ..*new };
        let arguments =
            |out: &mut Encoder| put_entry(out, dir, name).and_then(|()| put_new_file(new, out));
        Ok(Node::Remote(self.line.learn(Operation::Create, &arguments)?.node))
    }

    fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result {
        self.line.ask(Operation::Link, &|out| {
            node.remote()?.put(out).and_then(|()| put_entry(out, dir, name))
        })
    }

    fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result {
        self.line.ask(Operation::Remove, &|out| {
            put_entry(out, dir, name)?;
            directory.put(out)?;
            expected.put(out)
        })
    }

    fn rename(
        &self,
        from: (&Node, &[u8]),
        to: (&Node, &[u8]),
        mode: RenameMode,
        expected: &[Expected; 2],
    ) -> Result {
        self.line.ask(Operation::Rename, &|out| {
            put_entry(out, from.0, from.1)?;
            put_entry(out, to.0, to.1)?;
            mode.put(out)?;
            expected.iter().try_for_each(|it| it.put(out))
        })
    }

    fn attributes(&self, node: &Node) -> Result<Attributes> {
        Ok(self.describe(node)?.attributes)
    }

    fn trusted_attributes(&self, node: &Node) -> Result<Attributes> {
        match self.welcome.first_class && self.welcome_again()?.first_class {
            true => self.attributes(node),
            false => Err(Error::EACCES),
        }
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        self.set_attributes_as(node.remote()?, change, None).map(drop)
    }

    fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        self.line.call(Operation::ReadLink, &|out| node.remote()?.put(out), |input| {
            bounded(input, TARGET_MAX)
        })
    }

    fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        if !self.describe(node)?.has_xattrs {
            return Err(Error::ENODATA);
        }
        let mut value =
            self.line.call(Operation::Xattr, &|out| put_entry(out, node, name), |input| {
                bounded(input, XATTR_MAX)
            })?;
        renumber_xattr(name, &mut value, &mut |class, id| Translator(&self.line).here(class, id))?;
        Ok(value)
    }

    fn xattr_names(&self, node: &Node) -> Result<Vec<u8>> {
        if !self.describe(node)?.has_xattrs {
            return Ok(Vec::new());
        }
        self.line.call(Operation::XattrNames, &|out| node.remote()?.put(out), |input| {
            bounded(input, XATTR_MAX)
        })
    }

    fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        let mut value = copy_of(value)?;
        renumber_xattr(name, &mut value, &mut |class, id| Translator(&self.line).there(class, id))?;
        self.line.ask(Operation::SetXattr, &|out| {
            put_entry(out, node, name)?;
            out.blob(&value)?;
            mode.put(out)
        })
    }

    fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result {
        self.line.ask(Operation::RemoveXattr, &|out| put_entry(out, node, name))
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        self.open_as(node.remote()?, request, None)?.into_file()
    }

    fn sync(&self, data: bool) -> Result {
        self.line.ask(Operation::Sync, &|out| data.put(out))
    }

    fn space(&self) -> Result<Space> {
        self.line.ask(Operation::Space, &|_| Ok(()))
    }

    fn graft_target(&self, node: &Node) -> Result<Option<Target>> {
        match self.describe(node)?.is_graft {
            true => self.line.ask(Operation::GraftTarget, &|out| node.remote()?.put(out)),
            false => Ok(None),
        }
    }

    fn create_graft(&self, dir: &Node, name: &[u8], target: &Target) -> Result<Node> {
        let arguments =
            |out: &mut Encoder| put_entry(out, dir, name).and_then(|()| target.put(out));
        Ok(Node::Remote(self.line.learn(Operation::CreateGraft, &arguments)?.node))
    }

    fn describe(&self, node: &Node) -> Result<Description> {
        let node = node.remote()?;
        match self.line.cache.file(&node) {
            Some(found) => Ok(found),
            None => self.line.learn(Operation::Describe, &|out| node.put(out)),
        }
    }

    fn find(&self, id: FileId) -> Result<Node> {
        Ok(Node::Remote(RemoteNode::any(id)))
    }

    fn place(&self, dir: &Node) -> Result<(Node, Vec<u8>)> {
        self.line.call(Operation::Place, &|out| dir.remote()?.put(out), |input| {
            Ok((Node::Remote(get_description(input)?.node), bounded(input, NAME_MAX)?))
        })
    }

    fn roster(&self) -> Result<Roster> {
        // Merging sorts it, whatever the peer sent.
        let mut roster = Roster::new(self.welcome.identity.volume, self.welcome.identity.name);
        roster.merge(&self.line.ask(Operation::Roster, &|_| Ok(()))?)?;
        Ok(roster)
    }
}

impl Coherence for Client {
    fn generation(&self) -> u64 {
        cache::generation()
    }

    fn add_mount(&self, _: Arc<dyn Watcher>) -> Result {
        Ok(())
    }
}

impl Policies for Client {
    fn is_strict(&self, node: &Node) -> Result<bool> {
        match node {
            Node::Remote(node) => self
                .line
                .cache
                .is_strict(node)
                .map_or_else(|| Ok(self.describe(&Node::Remote(*node))?.strict), Ok),
            _ => Ok(false),
        }
    }

    fn policy(&self, node: &Node) -> Result<Box<[Policy; 2]>> {
        self.line.call(Operation::Policy, &|out| node.remote()?.put(out), |input| {
            boxed([Policy::read(input.blob()?), Policy::read(input.blob()?)])
        })
    }

    fn set_policy(&self, node: &Node, text: &[u8]) -> Result<(), Refusal> {
        self.line.call(Operation::SetPolicy, &|out| put_entry(out, node, text), get_outcome)?
    }

    /// Syncing a file has done it already.
    fn secure(&self, node: &Node) -> Result {
        match node.remote() {
            Ok(dir) if dir.incarnation == 0 => {
                self.line.ask(Operation::Secure, &|out| dir.put(out))
            }
            _ => Ok(()),
        }
    }
}

impl Peer for Client {
    fn is_reachable(&self) -> bool {
        self.line.link.is_up()
    }

    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        self.line.ask(Operation::Changes, &|out| request.put(out))
    }

    fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result {
        let arguments = |out: &mut Encoder| put_question(out, Question::Fetch(wants, budget));
        self.line.call(Operation::Fetch, &arguments, |input| get_pieces(input, sink))
    }

    fn changed_since(&self, new: NewVersion, base: Dot) -> Result<Ranges> {
        self.line.ask(Operation::ChangedSince, &|out| new.put(out).and_then(|()| base.put(out)))
    }

    fn sums(&self, request: &SumsRequest) -> Result<Option<Vec<Digest>>> {
        self.line.ask(Operation::Sums, &|out| request.put(out))
    }

    fn ask_early(&self, question: Question<'_>) -> Option<Box<dyn PendingReply>> {
        let operation = match question {
            Question::Changes(_) => Operation::Changes,
            Question::Fetch(..) => Operation::Fetch,
            Question::Sums(_) => Operation::Sums,
        };
        let request =
            self.line.request(operation, None, &|out| put_question(out, question)).ok()?;
        let early = Early { awaited: self.line.link.begin(&request)?, line: self.line.clone() };
        Some(boxed(early).ok()?)
    }

    fn digest(&self, wants: &[Want]) -> Result<Vec<Option<Digest>>> {
        self.line.ask(Operation::Digest, &|out| put_wants(out, wants))
    }

    fn notify(&self, notification: &Notification) -> Result {
        self.line
            .link
            .post(&self.line.request(Operation::Notify, None, &|out| notification.put(out))?)
    }

    fn progress(&self, asker: ReplicaId) -> Result<Progress> {
        self.line.ask(Operation::Progress, &|out| asker.put(out))
    }

    fn vouch(&self, handover: &Handover) -> Result<Vec<bool>> {
        self.line.ask(Operation::Vouch, &|out| handover.put(out))
    }

    fn forget_asker(&self, asker: Member) -> Result {
        self.line.ask(Operation::ForgetAsker, &|out| asker.put(out))
    }
}
