// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps what a mount has cached true to the layers, while peers change the volume.

use super::{Key, Node, Usage};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Vec};
use crate::model::locks::Lock;

/// What a mount asks, to know how far it can trust its caches.
pub trait Coherence: Send + Sync {
    /// Where unhandled operations go.
    fn coherence_below(&self) -> Option<&dyn Coherence> {
        None
    }

    /// Names and attributes learnt after reading this value hold for as long as it stays the
    /// same, apart from the changes made through the same mount. It never sleeps. Over a local
    /// replica it must be that replica's.
    fn generation(&self) -> u64 {
        self.coherence_below().map_or(0, Coherence::generation)
    }

    /// Whether a request would be answered soon. It waits a second at most.
    fn is_prompt(&self) -> bool {
        self.coherence_below().is_none_or(Coherence::is_prompt)
    }

    /// Fails with `EIO` while a lock at a server is lost, and its owner has not let go. It is for
    /// reads and writes that a cache would answer.
    fn check_fence(&self) -> Result {
        self.coherence_below().map_or(Ok(()), Coherence::check_fence)
    }

    /// How often that state has begun or ended. Writes that were cached before the last change
    /// must not be sent.
    fn fence_changes(&self) -> u64 {
        self.coherence_below().map_or(0, Coherence::fence_changes)
    }

    /// Says that a mount counted by [`Coherence::add_mount`] is going. Its watcher is not called
    /// again.
    fn remove_mount(&self, watcher: &dyn Watcher) {
        self.coherence_below().iter().for_each(|below| below.remove_mount(watcher));
    }

    pass_through! { coherence_below:
        /// Counts a mount that shows this layer and caches what it sees.
        fn add_mount(&self, watcher: Arc<dyn Watcher>) -> Result;
    }
}

/// Follows a file of a local replica from one version's node to the next.
pub trait Handles: Send + Sync {
    /// What the file is known by on this host, through all its versions and across restarts: a
    /// generation, and its inode number.
    fn handle(&self, node: &Node) -> Result<Key>;
    /// The node that has taken over `handle` from `node`, if one has; `ESTALE` if that is gone too.
    /// For a directory, the one that it was merged into.
    fn successor(&self, node: &Node, handle: Key) -> Result<Option<Node>>;
    /// Whether the contents of `new` start with all those of `old`, as far as they are here.
    fn extends(&self, old: &Node, new: &Node) -> Result<bool>;
    /// The file with a handle that came from outside, or `ESTALE`.
    fn find_handle(&self, handle: Key) -> Result<Node>;
}

/// What has happened to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileEvent {
    /// It has gained the entry.
    Created,
    /// It has lost the entry.
    Removed,
    /// It has left the entry. The next notice says where it has gone.
    MovedFrom,
    MovedTo,
    /// Its attributes have changed.
    Altered,
    /// It has been written, and may be again.
    Written,
    /// Its writer has finished.
    Closed,
    /// It has other contents, whole.
    Replaced,
}

/// A change that was not made through the mount that is told of it.
pub struct Notice {
    pub event: FileEvent,
    pub node: Node,
    /// The directory, and the name as the replica stores it. The root has none.
    pub entry: Option<(Node, Vec<u8>)>,
}

/// A mount, which caches nodes. It may call the layer.
pub trait Watcher: Send + Sync {
    fn changed(&self, notice: &Notice);

    /// The file with this [`Handles::handle`] has no name left; holding it only keeps its space
    /// from being freed.
    fn unlinked(&self, handle: Key);
    /// The file with this handle has changed its size through another mount.
    fn resized(&self, _handle: Key) {}
    /// Whether any version of the file with this handle is open.
    fn has_open(&self, handle: Key) -> bool;
    /// Says whether a remote user may so use the file. Fails with `ETXTBSY` where one would write
    /// what the other runs, and with `EINPROGRESS` until a lease has been given up, which this asks
    /// for.
    fn admit(&self, handle: Key, usage: Usage) -> Result;
    /// A lock of one of its users that keeps a remote user from having `wanted`.
    fn lock_in_way(&self, handle: Key, wanted: &Lock) -> Option<Lock>;
}
