// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lets a program ask for one replica's copy of a file, or for one version, by name:
//! `NAME;replica=HOST`, `NAME;version=VERSION`, and `NAME;3` for one that is kept here, where no
//! real file is called that.

use super::neighbours::{hosts_of, Neighbours};
use super::past::{caller_could_reach, versions_for_caller};
use crate::api::layer::{
    Description, Expected, File, Key, Layer, Node, OpenRequest, RemoteNode, VirtualNode,
};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{credentials, share, Arc, Vec};
use crate::base::posix::{AttributeChange, Attributes, Kind, XattrMode};
use crate::base::text::split_at_last;
use crate::model::ids::{Dot, Label};
use crate::model::roster::Member;
use crate::physical::{self, Kept, LocalFile, Replica};
use crate::transport::Client;
use core::any::Any;

/// A regular file that can only be read.
enum NamedCopy {
    RemoteCopy(RemoteCopy),
    Kept(Kept),
}

/// A file on one other host.
struct RemoteCopy {
    client: Arc<Client>,
    node: RemoteNode,
    /// The version that was asked for, if one was.
    version: Option<Dot>,
}

impl VirtualNode for NamedCopy {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn is_findable(&self) -> bool {
        matches!(self, NamedCopy::Kept(_))
    }

    /// It differs from the key of the same file under its own name.
    fn key(&self) -> Key {
        match self {
            NamedCopy::RemoteCopy(RemoteCopy { node, version, .. }) => {
                let (first, second) = Node::Remote(*node).key();
                (!first ^ version.map_or(0, |version| version.counter), second)
            }
            NamedCopy::Kept(kept) => kept.key(),
        }
    }
}

fn remote_copy(node: &Node) -> Option<&RemoteCopy> {
    match node.downcast()? {
        NamedCopy::RemoteCopy(remote_copy) => Some(remote_copy),
        NamedCopy::Kept(_) => None,
    }
}

fn kept(node: &Node) -> Option<&Kept> {
    match node.downcast()? {
        NamedCopy::Kept(kept) => Some(kept),
        NamedCopy::RemoteCopy(_) => None,
    }
}

/// Splits `NAME;3`. A number has one spelling.
fn parse_numbered(name: &[u8]) -> Option<(&[u8], u64)> {
    let (plain @ [_, ..], digits @ [b'1'..=b'9', ..]) = split_at_last(name, b';')? else {
        return None;
    };
    Some((plain, core::str::from_utf8(digits).ok()?.parse().ok()?))
}

fn refuse_named_copy(node: &Node) -> Result {
    node.downcast::<NamedCopy>().is_none().then_some(()).ok_or(Error::EROFS)
}

#[derive(Clone, Copy)]
enum Selector {
    Replica(Label),
    Version(Dot),
}

impl Selector {
    fn parse(name: &[u8]) -> Option<(&[u8], Selector)> {
        let (plain, suffix) = split_at_last(name, b';').filter(|(plain, _)| !plain.is_empty())?;
        match split_at_last(suffix, b'=')? {
            (b"replica", host) => Some((plain, Selector::Replica(Label::new(host)?))),
            (b"version", version) => Some((plain, Selector::Version(Dot::parse(version)?))),
            _ => None,
        }
    }
}

fn is_version(found: &Description, version: Option<Dot>) -> bool {
    version.is_none_or(|version| found.settled && found.version == version)
}

/// Told of a replica, and what it has of a file if it has anything. Returns true to end the visits.
type Visit<'a> =
    &'a mut dyn FnMut(&Member, Option<&Description>, Option<&Arc<Client>>) -> Result<bool>;

pub struct NamedCopies {
    below: Arc<dyn Layer>,
    neighbours: Neighbours,
}

impl NamedCopies {
    pub fn over(below: Arc<dyn Layer>, neighbours: Neighbours) -> NamedCopies {
        NamedCopies { below, neighbours }
    }

    /// Asks the replicas within reach, or `only` one, about a file: this host's first.
    #[inline(never)]
    pub fn survey(&self, node: &Node, only: Option<Label>, visit: Visit<'_>) -> Result {
        let (roster, here) = (self.below.roster()?, self.below.describe(node)?);
        let chosen = || roster.active().filter(|it| only.is_none_or(|only| only == it.host.name));
        let own = self.below.replica().map(|replica| replica.identity.replica);
        if let Some(member) = chosen().find(|it| Some(it.replica) == own) {
            if visit(member, Some(&here), None)? {
                return Ok(());
            }
        }
        let listed = hosts_of(chosen().filter(|it| Some(it.replica) != own))?;
        self.neighbours.ask(self.neighbours.among(&listed), &mut |host, link| {
            let client = Client::locate(link.clone(), roster.name, self.neighbours.patience())?;
            let replica = client.welcome.identity.replica;
            let member = chosen().find(|it| (it.replica, it.host.key) == (replica, host.key));
            let found = client.describe(&client.find(here.node.id)?).unless(Error::ESTALE)?;
            visit(member.ok_or(Error::ENODEV)?, found.as_ref(), Some(&client))
        })?;
        Ok(())
    }

    #[inline(never)]
    fn select(&self, node: Node, selector: Selector) -> Result<Node> {
        let (host, version) = match selector {
            _ if self.below.attributes(&node)?.kind != Kind::Regular => return Err(Error::ENOENT),
            Selector::Replica(host) => (Some(host), None),
            Selector::Version(version) => (None, Some(version)),
        };
        let (mut granted, mut answers) = (None, 0);
        self.survey(&node, host, &mut |_, found, client| {
            answers += 1;
            let found =
                found.filter(|it| is_version(it, version) && it.attributes.kind == Kind::Regular);
            granted = match (found, client) {
                (None, _) => None,
                (Some(_), None) => Some(node.clone()),
                (Some(found), Some(client)) => {
                    Some(Node::Virtual(share(NamedCopy::RemoteCopy(RemoteCopy {
                        client: client.clone(),
                        node: found.node,
                        version,
                    }))?))
                }
            };
            Ok(granted.is_some())
        })?;
        let roster = self.below.roster()?;
        let asked =
            roster.active().filter(|it| host.is_none_or(|host| host == it.host.name)).count();
        granted.ok_or(if answers < asked { Error::EHOSTDOWN } else { Error::ENOENT })
    }

    fn local(&self) -> Result<&Arc<Replica>> {
        self.below.replica().ok_or(Error::ESTALE)
    }

    /// The kept version that `name` stands for. One that is closed to the caller does not exist.
    #[inline(never)]
    fn numbered(&self, dir: &Node, name: &[u8]) -> Result<Kept> {
        let (Some((plain, number)), Some(replica), Node::Stored(dir)) =
            (parse_numbered(name), self.below.replica(), dir)
        else {
            return Err(Error::ENOENT);
        };
        versions_for_caller(replica, dir, plain, Some(number))?.pop().ok_or(Error::ENOENT)
    }

    /// The layer that has the node, and the node as that knows it.
    fn home<'a>(
        &'a self,
        node: &'a Node,
        remote: &'a mut Option<Node>,
    ) -> (&'a dyn Layer, &'a Node) {
        match remote_copy(node) {
            Some(named_copy) => (&*named_copy.client, remote.insert(Node::Remote(named_copy.node))),
            None => (&*self.below, node),
        }
    }
}

impl dyn Layer + '_ {
    /// The means to ask each replica about a file, if the stack has them.
    pub fn named_copies(&self) -> Option<&NamedCopies> {
        self.topmost()
    }
}

impl Layer for NamedCopies {
    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }

    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.below)
    }

    fn is_special_name(&self, name: &[u8]) -> bool {
        Selector::parse(name).is_some()
            || parse_numbered(name).is_some()
            || self.below.is_special_name(name)
    }

    fn find_virtual(&self, key: Key) -> Result<Node> {
        Ok(Node::Virtual(share(NamedCopy::Kept(physical::find_kept(self.local()?, key)?))?))
    }

    fn forget_cached(&self, node: &Node, name: Option<&[u8]>) {
        let mut remote = None;
        let (layer, node) = self.home(node, &mut remote);
        layer.forget_cached(node, name);
    }

    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        match self.below.lookup(dir, name) {
            Err(Error::ENOENT) => match Selector::parse(name) {
                Some((plain, selector)) => self.select(self.below.lookup(dir, plain)?, selector),
                None => Ok(Node::Virtual(share(NamedCopy::Kept(self.numbered(dir, name)?))?)),
            },
            found => found,
        }
    }

    /// A kept version's owner may drop it from this replica.
    fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result {
        if parse_numbered(name).is_none()
            || self.below.lookup(dir, name).unless(Error::ENOENT)?.is_some()
        {
            return self.below.remove(dir, name, directory, expected);
        }
        let (kept, replica) = (self.numbered(dir, name)?, self.local()?);
        match [0, kept.attributes(replica)?.owner.uid].contains(&credentials()?.owner.uid) {
            true => kept.discard(replica),
            false => Err(Error::EPERM),
        }
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        refuse_named_copy(node).and_then(|()| self.below.set_attributes(node, change))
    }

    fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        refuse_named_copy(node).and_then(|()| self.below.set_xattr(node, name, value, mode))
    }

    fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result {
        refuse_named_copy(node).and_then(|()| self.below.remove_xattr(node, name))
    }

    fn attributes(&self, node: &Node) -> Result<Attributes> {
        if let Some(kept) = kept(node) {
            return kept.attributes(self.local()?);
        }
        let Some(named_copy) = remote_copy(node) else { return self.below.attributes(node) };
        let found = named_copy.client.attributes(&Node::Remote(named_copy.node))?;
        // Programs that compare files take equal numbers for proof of equal contents.
        Ok(Attributes { number: node.key().0.wrapping_add(node.key().1), ..found })
    }

    /// Any replica may answer for a named copy, trusted or not.
    fn trusted_attributes(&self, node: &Node) -> Result<Attributes> {
        match (remote_copy(node), kept(node)) {
            (Some(_), _) => Err(Error::EACCES),
            (_, Some(_)) => self.attributes(node),
            _ => self.below.trusted_attributes(node),
        }
    }

    fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        if let Some(kept) = kept(node) {
            return kept.xattr(self.local()?, name);
        }
        let mut remote = None;
        let (layer, node) = self.home(node, &mut remote);
        layer.xattr(node, name)
    }

    fn xattr_names(&self, node: &Node) -> Result<Vec<u8>> {
        if let Some(kept) = kept(node) {
            return kept.xattr_names(self.local()?);
        }
        let mut remote = None;
        let (layer, node) = self.home(node, &mut remote);
        layer.xattr_names(node)
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        match (remote_copy(node), kept(node)) {
            // It may have been found by a handle, with no lookup.
            (_, Some(kept)) if !caller_could_reach(kept)? => Err(Error::EACCES),
            (_, Some(kept)) => LocalFile::share(self.local()?, kept.open(self.local()?, request)?),
            (Some(_), _) if request.writable => Err(Error::EROFS),
            (Some(named_copy), _) => {
                let opened = named_copy.client.open_as(named_copy.node, request, None)?;
                is_version(&opened.description, named_copy.version)
                    .then_some(opened)
                    .ok_or(Error::ESTALE)?
                    .into_file()
            }
            _ => self.below.open(node, request),
        }
    }
}
