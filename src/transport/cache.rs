// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Caches a server's recent replies about names and attributes.

use crate::api::layer::{Description, RemoteNode};
use crate::base::codec::{checksum, copy_of};
use crate::base::error::Result;
use crate::base::platform::{now_ms, Map, Mutex, Rank, Vec};
use crate::model::ids::FileId;

/// How long, at most, names and attributes are trusted.
pub(super) const CACHE_MS: u64 = 1000;
pub(super) const CAPACITY: usize = 4096;

/// Changes each time that cached replies expire.
pub fn generation() -> u64 {
    now_ms() / CACHE_MS
}

/// Taken before a request. Its reply is kept only if nothing has happened since.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Ticket {
    generation: u64,
    changes: u64,
}

/// Changes whenever the cache is emptied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Era(Ticket, u64);

#[derive(Default)]
struct Known {
    ticket: Ticket,
    overflows: u64,
    files: Map<RemoteNode, Description>,
    names: Map<(FileId, u64), (Vec<u8>, RemoteNode)>,
}

pub(super) struct Cache(Mutex<Known>);

impl Cache {
    pub(super) fn new() -> Result<Cache> {
        Mutex::new(Known::default(), Rank::Leaf).map(Cache)
    }

    fn with<T>(&self, look: impl FnOnce(&mut Known) -> T) -> T {
        let (mut known, generation) = (self.0.lock(), generation());
        if known.ticket.generation != generation {
            *known = Known { ticket: Ticket { generation, ..known.ticket }, ..Known::default() };
        }
        look(&mut known)
    }

    /// With `changing`, the request's own change does not count against it.
    pub(super) fn ticket(&self, changing: bool) -> Ticket {
        self.with(|known| Ticket {
            changes: known.ticket.changes + u64::from(changing),
            ..known.ticket
        })
    }

    pub(super) fn era(&self) -> Era {
        self.with(|known| Era(known.ticket, known.overflows))
    }

    pub(super) fn clear(&self) {
        self.with(|known| {
            let changes = known.ticket.changes + 1;
            *known = Known { ticket: Ticket { changes, ..known.ticket }, ..Known::default() };
        });
    }

    /// A full cache starts afresh, since a walk needs only what it has heard last.
    pub(super) fn remember(
        &self,
        ticket: Ticket,
        found: &Description,
        entry: Option<(FileId, &[u8])>,
    ) {
        let _ = self.with(|known| -> Result {
            known.files.remove(&found.node);
            if known.ticket != ticket {
                return Ok(());
            }
            if known.files.len().max(known.names.len()) >= CAPACITY {
                *known = Known { ticket, overflows: known.overflows + 1, ..Known::default() };
            }
            known.files.insert(found.node, *found)?;
            entry.filter(|_| !found.strict).map_or(Ok(()), |(dir, name)| {
                known.names.insert((dir, checksum(name)), (copy_of(name)?, found.node))
            })
        });
    }

    /// Of a strict file, only that it is strict is remembered.
    pub(super) fn file(&self, node: &RemoteNode) -> Option<Description> {
        self.with(|known| known.files.get(node).filter(|it| !it.strict).copied())
    }

    pub(super) fn is_strict(&self, node: &RemoteNode) -> Option<bool> {
        self.with(|known| known.files.get(node).map(|it| it.strict))
    }

    pub(super) fn entry(&self, dir: FileId, name: &[u8]) -> Option<RemoteNode> {
        self.with(|known| {
            known.names.get(&(dir, checksum(name))).filter(|it| *it.0 == *name).map(|it| it.1)
        })
    }

    pub(super) fn forget(&self, node: &RemoteNode, name: Option<&[u8]>) {
        self.with(|known| match name {
            Some(name) => drop(known.names.remove(&(node.id, checksum(name)))),
            None => drop(known.files.remove(node)),
        });
    }
}
