// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The example of a layer that changes names, data and sizes. It is not encryption: it has no key,
//! and anyone can undo it.
//!
//! It has the shape of an encrypting layer. Each name, link target and byte is stored in another
//! form, a file is longer below than above, and names that it did not make are hidden.

mod data;
mod names;

use super::{Built, LayerType};
use crate::api::layer::{Description, Expected, File, Layer, Node, OpenRequest};
use crate::base::error::Result;
use crate::base::platform::{share, Arc, Vec};
use crate::base::posix::{
    AttributeChange, Attributes, Entry, EntrySink, Kind, NewFile, RenameMode, NAME_MAX,
};
use crate::model::graft::Target;
use data::{shown_size, stored_size, ScrambledFile};
use names::{decode, decode_into, encode, rotated};

pub const TYPE: LayerType = LayerType {
    name: c"ficus_scramble",
    build: |_, below| Ok(Built { layer: share(Scramble { below })?, rows: None }),
    table: None,
};

struct Scramble {
    below: Arc<dyn Layer>,
}

fn shown(attributes: Attributes) -> Attributes {
    match attributes.kind {
        Kind::Regular => Attributes { size: shown_size(attributes.size), ..attributes },
        _ => attributes,
    }
}

impl Layer for Scramble {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.below)
    }

    // A layer that changes data has these.

    fn changes_data(&self) -> bool {
        true
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        let file = self.below.open(node, &OpenRequest { eager: false, ..*request })?;
        Ok(share(ScrambledFile::new(file, self.below.clone(), node.clone()))?)
    }

    // One that changes sizes has these.

    fn attributes(&self, node: &Node) -> Result<Attributes> {
        self.below.attributes(node).map(shown)
    }

    fn trusted_attributes(&self, node: &Node) -> Result<Attributes> {
        self.below.trusted_attributes(node).map(shown)
    }

    fn describe(&self, node: &Node) -> Result<Description> {
        self.below.describe(node).map(|it| Description { attributes: shown(it.attributes), ..it })
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        let size = change.size.map(stored_size).transpose()?;
        self.below.set_attributes(node, &AttributeChange { size, ..*change })
    }

    // One that changes names has the rest.

    fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        self.below.lookup(dir, &encode(name)?)
    }

    fn lookup_entry(&self, dir: &Node, name: &[u8]) -> Result<Node> {
        self.below.lookup_entry(dir, &encode(name)?)
    }

    fn is_special_name(&self, name: &[u8]) -> bool {
        encode(name).ok().is_none_or(|name| self.below.is_special_name(&name))
    }

    fn forget_cached(&self, node: &Node, name: Option<&[u8]>) {
        if let Ok(name) = name.map(encode).transpose() {
            self.below.forget_cached(node, name.as_deref());
        }
    }

    fn read_dir(&self, dir: &Node, mut position: u64, sink: EntrySink<'_>) -> Result<u64> {
        let mut buffer = Vec::new();
        buffer.resize(NAME_MAX, 0)?;
        loop {
            let (mut hidden, mut offered) = (false, false);
            position = self.below.read_dir(dir, position, &mut |entry| {
                let name = decode_into(entry.name, &mut buffer);
                (hidden, offered) = (hidden || name.is_none(), offered || name.is_some());
                name.is_none_or(|name| sink(Entry { name, ..entry }))
            })?;
            // A stretch of hidden names alone would pass for the end of the directory.
            if offered || !hidden {
                return Ok(position);
            }
        }
    }

    fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node> {
        self.below.create(dir, &encode(name)?, &NewFile { target: &rotated(new.target)?, ..*new })
    }

    fn read_link(&self, node: &Node) -> Result<Vec<u8>> {
        rotated(&self.below.read_link(node)?)
    }

    fn create_graft(&self, dir: &Node, name: &[u8], target: &Target) -> Result<Node> {
        self.below.create_graft(dir, &encode(name)?, target)
    }

    fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result {
        self.below.link(node, dir, &encode(name)?)
    }

    fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result {
        self.below.remove(dir, &encode(name)?, directory, expected)
    }

    fn rename(
        &self,
        from: (&Node, &[u8]),
        to: (&Node, &[u8]),
        mode: RenameMode,
        expected: &[Expected; 2],
    ) -> Result {
        self.below.rename((from.0, &encode(from.1)?), (to.0, &encode(to.1)?), mode, expected)
    }

    fn place(&self, dir: &Node) -> Result<(Node, Vec<u8>)> {
        let (parent, name) = self.below.place(dir)?;
        Ok((parent, decode(&name)?))
    }

    fn shown_name(&self, dir: &Node, stored: &[u8]) -> Result<Vec<u8>> {
        decode(&self.below.shown_name(dir, stored)?)
    }
}
