// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A user's view of a layer: operations by path, and a picture of the whole tree.

use crate::api::layer::{Expected, File, Layer, Node, OpenRequest};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::Inode;
use crate::base::posix::{AttributeChange, Kind, NewFile, Owner, RenameMode, Time, XattrMode};
use crate::logical::Tally;
use crate::model::graft::Target;
use crate::model::ids::{Dot, FileId};
use crate::physical;
use std::collections::BTreeMap;
use std::sync::Arc;

/// What absent contents read as, followed by their version.
pub const ABSENT: &str = "absent ";
/// Where a picture has a graft point's volume, among its xattrs.
pub const GRAFT: &str = "graft";
pub const ORPHANS: &str = ".ficus/orphans";

/// All that must be the same of one path on every replica.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileState {
    pub kind: Kind,
    /// The data, or a link's target.
    pub contents: String,
    pub permissions: u16,
    pub owner: Owner,
    /// `None` for a directory, whose time changes on each host when its entries do.
    pub modified: Option<Time>,
    pub xattrs: BTreeMap<String, String>,
    /// The first path of the same inode.
    pub first_link: String,
}

pub type TreeState = BTreeMap<String, FileState>;

#[derive(Clone)]
pub struct User(pub Arc<dyn Layer>);

pub fn join(dir: &str, name: &str) -> String {
    if dir.is_empty() {
        name.into()
    } else {
        format!("{dir}/{name}")
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

impl User {
    pub fn node(&self, path: &str) -> Result<Node> {
        let mut parts = path.split('/').filter(|part| !part.is_empty());
        parts.try_fold(self.0.root()?, |dir, name| self.0.lookup(&dir, name.as_bytes()))
    }

    pub fn id(&self, path: &str) -> FileId {
        self.0.describe(&self.node(path).unwrap()).unwrap().node.id
    }

    fn entry<'p>(&self, path: &'p str) -> Result<(Node, &'p [u8])> {
        let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
        Ok((self.node(dir)?, name.as_bytes()))
    }

    pub fn make(&self, path: &str, kind: Kind, target: &str) -> Result<Node> {
        let (dir, name) = self.entry(path)?;
        let permissions = if kind == Kind::Directory { 0o755 } else { 0o644 };
        self.0.create(
            &dir,
            name,
            &NewFile { permissions, target: target.as_bytes(), ..NewFile::private(kind) },
        )
    }

    /// As `O_TMPFILE` does.
    pub fn make_unnamed(&self) -> Result<(Node, File)> {
        let new = NewFile { permissions: 0o644, ..NewFile::private(Kind::Regular) };
        let node = self.0.create_unnamed(&self.0.root()?, &new)?;
        let request = OpenRequest { writable: true, unlinked: true, ..OpenRequest::default() };
        self.0.open(&node, &request).map(|file| (node, file))
    }

    pub fn name(&self, node: &Node, path: &str) -> Result {
        let (dir, name) = self.entry(path)?;
        self.0.link(node, &dir, name)
    }

    pub fn mkdir(&self, path: &str) -> Result {
        self.make(path, Kind::Directory, "").map(drop)
    }

    pub fn open(&self, node: &Node, writable: bool) -> Result<File> {
        self.0.open(node, &OpenRequest { writable, ..OpenRequest::default() })
    }

    /// Creates the file, or empties it, and writes it.
    pub fn write(&self, path: &str, contents: &str) -> Result {
        let node = self
            .node(path)
            .unless(Error::ENOENT)?
            .map_or_else(|| self.make(path, Kind::Regular, ""), Ok)?;
        let file = self.0.open(
            &node,
            &OpenRequest { writable: true, truncating: true, ..OpenRequest::default() },
        )?;
        self.0.set_attributes(
            &node,
            &AttributeChange { size: Some(0), ..AttributeChange::default() },
        )?;
        file.write(0, contents.as_bytes())
    }

    pub fn contents(&self, node: &Node) -> Result<String> {
        // Opening comes first, since it finishes a patch that has failed.
        let file = self.open(node, false).unless(Error::ENODATA)?;
        let mut data = vec![0; self.0.attributes(node)?.size as usize];
        let Some(file) = file else {
            // One that is being emptied is flagged until that is recorded.
            return Ok(if data.is_empty() {
                String::new()
            } else {
                format!("{ABSENT}{}", self.version(node)?)
            });
        };
        file.read(0, &mut data)?;
        Ok(text(&data))
    }

    fn version(&self, node: &Node) -> Result<Dot> {
        let (Node::Stored(inode), Some(replica)) = (node, self.0.replica()) else {
            return Err(Error::EXDEV);
        };
        match inode.mark() {
            Some((_, mark)) => Ok(mark.version_dot()),
            None => {
                Ok(physical::version_of(replica, inode)?.map(|it| it.version).unwrap_or_default())
            }
        }
    }

    /// Whether the contents are on this host.
    pub fn holds(&self, path: &str) -> bool {
        !self.0.describe(&self.node(path).unwrap()).unwrap().absent
    }

    pub fn pin(&self, path: &str) -> Result<Tally> {
        self.0.contents().unwrap().pin(&self.inode(path)?)
    }

    pub fn evict(&self, path: &str) -> Result<Tally> {
        self.0.contents().unwrap().evict(&self.inode(path)?)
    }

    fn inode(&self, path: &str) -> Result<Inode> {
        let Node::Stored(inode) = self.node(path)? else { return Err(Error::EXDEV) };
        Ok(inode)
    }

    pub fn graft(&self, path: &str, target: &Target) -> Result {
        let (dir, name) = self.entry(path)?;
        self.0.create_graft(&dir, name, target).map(drop)
    }

    pub fn read(&self, path: &str) -> Result<String> {
        self.contents(&self.node(path)?)
    }

    pub fn modified(&self, path: &str) -> Result<Time> {
        Ok(self.0.attributes(&self.node(path)?)?.modified)
    }

    pub fn remove(&self, path: &str) -> Result {
        let (dir, name) = self.entry(path)?;
        self.0.remove(
            &dir,
            name,
            self.0.attributes(&self.node(path)?)?.kind == Kind::Directory,
            &Expected::Anything,
        )
    }

    pub fn rename_with(&self, from: &str, to: &str, mode: RenameMode) -> Result {
        let (from, to) = (self.entry(from)?, self.entry(to)?);
        self.0.rename((&from.0, from.1), (&to.0, to.1), mode, &[Expected::Anything; 2])
    }

    pub fn rename(&self, from: &str, to: &str) -> Result {
        self.rename_with(from, to, RenameMode::Replace)
    }

    pub fn link(&self, from: &str, to: &str) -> Result {
        self.name(&self.node(from)?, to)
    }

    pub fn chmod(&self, path: &str, permissions: u16) -> Result {
        self.0.set_attributes(
            &self.node(path)?,
            &AttributeChange { permissions: Some(permissions), ..AttributeChange::default() },
        )
    }

    pub fn set_xattr(&self, path: &str, name: &str, value: &str) -> Result {
        self.0.set_xattr(&self.node(path)?, name.as_bytes(), value.as_bytes(), XattrMode::Any)
    }

    pub fn list(&self, dir: &Node) -> Result<Vec<String>> {
        let (mut names, mut position) = (Vec::new(), 0);
        loop {
            let before = names.len();
            position = self.0.read_dir(dir, position, &mut |entry| {
                names.push(text(entry.name));
                true
            })?;
            if names.len() == before {
                names.retain(|name| name != "." && name != "..");
                names.sort();
                return Ok(names);
            }
        }
    }

    /// Every path, the root's and the orphanage's included, parents first.
    pub fn walk(&self) -> Result<Vec<(String, Node, Kind)>> {
        let mut found = vec![
            (String::new(), self.0.root()?, Kind::Directory),
            (ORPHANS.into(), self.node(ORPHANS)?, Kind::Directory),
        ];
        let mut next = 0;
        while let Some((path, dir, kind)) = found.get(next).cloned() {
            next += 1;
            for name in if kind == Kind::Directory { self.list(&dir)? } else { Vec::new() } {
                let node = self.0.lookup(&dir, name.as_bytes())?;
                let kind = self.0.attributes(&node)?.kind;
                found.push((join(&path, &name), node, kind));
            }
        }
        Ok(found)
    }

    pub fn tree_state(&self) -> Result<TreeState> {
        let (mut tree_state, mut first_links) = (TreeState::new(), BTreeMap::new());
        for (path, node, kind) in self.walk()? {
            let attributes = self.0.attributes(&node)?;
            let mut xattrs = BTreeMap::new();
            for name in
                self.0.xattr_names(&node)?.split(|&byte| byte == 0).filter(|name| !name.is_empty())
            {
                xattrs.insert(text(name), text(&self.0.xattr(&node, name)?));
            }
            if let Some(target) = self.0.graft_target(&node)? {
                xattrs.insert(GRAFT.into(), target.volume.to_string());
            }
            let contents = match kind {
                Kind::Regular => self.contents(&node)?,
                Kind::Symlink => text(&self.0.read_link(&node)?),
                _ => String::new(),
            };
            let first_link =
                first_links.entry(attributes.number).or_insert_with(|| path.clone()).clone();
            let (permissions, owner) = (attributes.permissions, attributes.owner);
            let modified = (kind != Kind::Directory).then_some(attributes.modified);
            tree_state.insert(
                path,
                FileState { kind, contents, permissions, owner, modified, xattrs, first_link },
            );
        }
        Ok(tree_state)
    }
}
