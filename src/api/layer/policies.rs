// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Files' policies, and the operations that only some policies need.

use super::Node;
use crate::base::error::{Error, Result};
use crate::base::platform::Box;
use crate::base::text::Refusal;
use crate::model::locks::{Lock, LockAction};
use crate::model::policy::Policy;

pub trait Policies: Send + Sync {
    /// Where unhandled operations go.
    fn policies_below(&self) -> Option<&dyn Policies> {
        None
    }

    /// Whether the node has single-copy semantics. Nothing about it, or its entries, may be taken
    /// from a cache then. The answer holds for a generation.
    fn is_strict(&self, node: &Node) -> Result<bool> {
        self.policies_below().map_or(Ok(false), |below| below.is_strict(node))
    }

    /// Brings a strict node's attributes and xattrs up to date. Other operations do so themselves.
    fn confirm(&self, node: &Node) -> Result {
        self.policies_below().map_or(Ok(()), |below| below.confirm(node))
    }

    /// Waits until as many replicas as its `write-safety` asks have a file, or a directory's
    /// entries, on stable storage. It follows a sync.
    fn secure(&self, node: &Node) -> Result {
        self.policies_below().map_or(Ok(()), |below| below.secure(node))
    }

    pass_through! { policies_below:
        /// A file's own policy, and the one that it inherits.
        fn policy(&self, node: &Node) -> Result<Box<[Policy; 2]>>;
        /// Changes the settings that `text` names in a file's own policy.
        fn set_policy(&self, node: &Node, text: &[u8]) -> Result<(), Refusal>;
        /// Acts on a lock of a strict node for all hosts, or of a remote one at its server. Returns
        /// a lock that is in the way.
        fn lock_node(&self, node: &Node, lock: &Lock, action: LockAction) -> Result<Option<Lock>>;
    }
}
