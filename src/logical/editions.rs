// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lets a program ask for one replica's copy of a file, or for one version, by name:
//! `NAME;replica=HOST` and `NAME;version=VERSION`, where no real file is called that.

use super::neighbours::{hosts_of, Neighbours};
use crate::error::{Error, Result, Unless};
use crate::layer::{Description, File, Layer, Node, OpenRequest, RemoteNode};
use crate::platform::{share, Arc, Vec};
use crate::posix::{Attributes, Kind};
use crate::replication::ids::{Dot, Label};
use crate::replication::roster::Member;
use crate::text::split_at_last;
use crate::transport::Client;

/// A regular file on one other host. It can only be read.
pub struct Edition {
    client: Arc<Client>,
    node: RemoteNode,
    /// The version that was asked for, if one was.
    version: Option<Dot>,
}

impl Edition {
    /// Unlike that of the file under its own name, which it must not be taken for.
    pub fn key(&self) -> (u64, u64) {
        let (first, second) = Node::Remote(self.node).key();
        (!first ^ self.version.map_or(0, |version| version.counter), second)
    }
}

#[derive(Clone, Copy)]
enum Wish {
    Replica(Label),
    Version(Dot),
}

impl Wish {
    fn parse(name: &[u8]) -> Option<(&[u8], Wish)> {
        let (plain, suffix) = split_at_last(name, b';').filter(|(plain, _)| !plain.is_empty())?;
        match split_at_last(suffix, b'=')? {
            (b"replica", host) => Some((plain, Wish::Replica(Label::new(host)?))),
            (b"version", version) => Some((plain, Wish::Version(Dot::parse(version)?))),
            _ => None,
        }
    }
}

/// Whether what a name stands for can change with no change to the tree, and so is never cached.
pub fn asks_for_edition(name: &[u8]) -> bool {
    Wish::parse(name).is_some()
}

fn is_version(found: &Description, version: Option<Dot>) -> bool {
    version.is_none_or(|version| found.settled && found.version == version)
}

/// Told of a replica, and what it has of a file if it has anything. Returns true to end the visits.
type Visit<'a> =
    &'a mut dyn FnMut(&Member, Option<&Description>, Option<&Arc<Client>>) -> Result<bool>;

pub struct Editions {
    below: Arc<dyn Layer>,
    neighbours: Neighbours,
}

impl Editions {
    pub fn over(below: Arc<dyn Layer>, neighbours: Neighbours) -> Editions {
        Editions { below, neighbours }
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
    fn grant(&self, node: Node, wish: Wish) -> Result<Node> {
        let (host, version) = match wish {
            _ if self.below.attributes(&node)?.kind != Kind::Regular => return Err(Error::ENOENT),
            Wish::Replica(host) => (Some(host), None),
            Wish::Version(version) => (None, Some(version)),
        };
        let (mut granted, mut answers) = (None, 0);
        self.survey(&node, host, &mut |_, found, client| {
            answers += 1;
            let found =
                found.filter(|it| is_version(it, version) && it.attributes.kind == Kind::Regular);
            granted = match (found, client) {
                (None, _) => None,
                (Some(_), None) => Some(node.clone()),
                (Some(found), Some(client)) => Some(Node::Edition(share(Edition {
                    client: client.clone(),
                    node: found.node,
                    version,
                })?)),
            };
            Ok(granted.is_some())
        })?;
        let roster = self.below.roster()?;
        let asked =
            roster.active().filter(|it| host.is_none_or(|host| host == it.host.name)).count();
        granted.ok_or(if answers < asked { Error::EHOSTDOWN } else { Error::ENOENT })
    }

    /// The layer that has the node, and the node as that knows it.
    fn home<'a>(
        &'a self,
        node: &'a Node,
        remote: &'a mut Option<Node>,
    ) -> (&'a dyn Layer, &'a Node) {
        match node {
            Node::Edition(edition) => (&*edition.client, remote.insert(Node::Remote(edition.node))),
            _ => (&*self.below, node),
        }
    }
}

impl Layer for Editions {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.below)
    }

    fn editions(&self) -> Option<&Editions> {
        Some(self)
    }

    fn forget_cached(&self, node: &Node, name: Option<&[u8]>) {
        let mut remote = None;
        let (layer, node) = self.home(node, &mut remote);
        layer.forget_cached(node, name);
    }

    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        match self.below.lookup(dir, name) {
            Err(Error::ENOENT) => {
                let (plain, wish) = Wish::parse(name).ok_or(Error::ENOENT)?;
                self.grant(self.below.lookup(dir, plain)?, wish)
            }
            found => found,
        }
    }

    fn attributes(&self, node: &Node) -> Result<Attributes> {
        let Node::Edition(edition) = node else { return self.below.attributes(node) };
        let found = edition.client.attributes(&Node::Remote(edition.node))?;
        // Programs that compare files take equal numbers for proof of equal contents.
        Ok(Attributes { number: edition.key().0.wrapping_add(edition.key().1), ..found })
    }

    fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        let mut remote = None;
        let (layer, node) = self.home(node, &mut remote);
        layer.xattr(node, name)
    }

    fn xattr_names(&self, node: &Node) -> Result<Vec<u8>> {
        let mut remote = None;
        let (layer, node) = self.home(node, &mut remote);
        layer.xattr_names(node)
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        match node {
            Node::Edition(_) if request.writable => Err(Error::EROFS),
            Node::Edition(edition) => {
                let opened = edition.client.open_as(edition.node, request, None)?;
                is_version(&opened.description, edition.version)
                    .then(|| File::Remote(opened))
                    .ok_or(Error::ESTALE)
            }
            _ => self.below.open(node, request),
        }
    }

    fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        match file {
            File::Remote(opened) => opened.read(offset, buffer),
            _ => self.below.read(file, offset, buffer),
        }
    }

    fn sync_file(&self, file: &File, data_only: bool) -> Result {
        match file {
            File::Remote(opened) => opened.sync(data_only),
            _ => self.below.sync_file(file, data_only),
        }
    }
}
