// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `conflicts=block`: as in the papers, a file with a conflict cannot be opened until it is settled.

use crate::error::{Error, Result};
use crate::layer::{File, Layer, Node, OpenRequest};
use crate::platform::Arc;
use crate::posix::AttributeChange;

pub struct Blocking(pub Arc<dyn Layer>);

impl Blocking {
    fn check(&self, node: &Node) -> Result {
        match (node, self.0.replica()) {
            (Node::Stored(inode), Some(replica)) if replica.is_contested(inode)? => {
                Err(Error::EBUSY)
            }
            _ => Ok(()),
        }
    }
}

impl Layer for Blocking {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.0)
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        self.check(node)?;
        self.0.open(node, request)
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        if change.size.is_some() {
            self.check(node)?;
        }
        self.0.set_attributes(node, change)
    }
}
