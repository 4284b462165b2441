// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Directories of another host. Each is read whole and put in the order of its names' hashes, so
//! that a position in it means the same on every replica.

use super::line::Line;
use super::message::Operation;
use crate::api::layer::RemoteNode;
use crate::base::codec::{checksum, copy_of, Coded, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Map, Mutex, Rank, Vec};
use crate::base::posix::{is_file_name, Entry, EntrySink, Kind};
use crate::model::ids::FileId;

const END: u64 = i64::MAX as u64;
const MAX_ENTRIES: usize = 1 << 22;
/// The listings that are kept for readers who have not come to their ends.
const KEPT: usize = 8;

struct Listed {
    position: u64,
    name: Vec<u8>,
    number: u64,
    kind: Kind,
}

type Listing = Arc<Vec<Listed>>;

pub(super) struct Listings(Mutex<Vec<(FileId, Listing)>>);

impl Listings {
    pub(super) fn new() -> Result<Listings> {
        Mutex::new(Vec::new(), Rank::Leaf).map(Listings)
    }

    pub(super) fn read(
        &self,
        line: &Line,
        dir: RemoteNode,
        position: u64,
        sink: EntrySink<'_>,
    ) -> Result<u64> {
        let kept = self.0.lock().iter().find(|it| it.0 == dir.id).map(|it| it.1.clone());
        let listing = match kept {
            _ if position >= END => return Ok(END),
            Some(listing) if position > 0 => listing,
            _ => fetch(line, dir)?,
        };
        let mut rest = listing.iter().skip(listing.partition_point(|it| it.position < position));
        let refused = rest.find(|&&Listed { position, ref name, number, kind }| {
            !sink(Entry { name, number, kind: Some(kind), position })
        });
        let mut kept = self.0.lock();
        kept.retain(|it| it.0 != dir.id);
        if refused.is_some() && kept.insert(0, (dir.id, listing.clone())).is_ok() {
            kept.truncate(KEPT);
        }
        Ok(refused.map_or(END, |it| it.position))
    }
}

/// Fills the cache with the entries of `dir`. If that fails, they are looked up one by one.
pub(super) fn refresh(line: &Line, dir: RemoteNode) {
    let _ = fetch(line, dir);
}

#[inline(never)]
fn fetch(line: &Line, dir: RemoteNode) -> Result<Listing> {
    let (era, began) = (line.cache.era(), now_ms());
    let (mut entries, mut count): (Map<u64, Listed>, usize) = (Map::new(), 0);
    // The mount knows the number of `..`.
    for (position, name) in [(0, &b"."[..]), (1, b"..")] {
        let (name, number) = (copy_of(name)?, dir.number());
        entries.insert(position, Listed { position, name, number, kind: Kind::Directory })?;
    }
    let mut from = Some(0u64);
    while let Some(start) = from {
        let ticket = line.cache.ticket(false);
        let arguments = |out: &mut Encoder| dir.put(out).and_then(|()| start.put(out));
        from = line.call(Operation::ReadDir, &arguments, |input| {
            while input.get()? {
                let (name, found) = (input.blob()?, line.description(input)?);
                if !is_file_name(name) {
                    return Err(Error::EPROTO);
                }
                line.cache.remember(ticket, &found, Some((dir.id, name)));
                let mut position = (checksum(name) >> 2).max(2);
                while entries.get(&position).is_some_and(|it| *it.name != *name) {
                    (position, count) = (position + 1, count + 1);
                }
                let (number, kind) = (found.attributes.number, found.attributes.kind);
                entries
                    .insert(position, Listed { position, name: copy_of(name)?, number, kind })?;
                count += 1;
            }
            input.get()
        })?;
        // Replies count too, so that even empty ones cannot go on for ever.
        count += 64;
        if count > 2 * MAX_ENTRIES {
            return Err(Error::EOVERFLOW);
        }
    }
    let without_dots = entries.len().saturating_sub(2);
    line.walks.note_listing(dir.id, without_dots, era, now_ms().saturating_sub(began));
    let mut listing = Vec::with_capacity(entries.len())?;
    while let Some((_, listed)) = entries.pop_first() {
        listing.push(listed)?;
    }
    share(listing)
}
