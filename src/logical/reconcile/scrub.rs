// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Compares a replica's contents with those that others hold under the same versions.

use crate::api::layer::{Layer, Peer};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Arc, Map, Vec};
use crate::model::exchange::{Digest, NewVersion, Piece, Want, REPLY_BUDGET, SEGMENT};
use crate::model::ids::{Dot, FileId, Label};
use crate::model::record::Record;
use crate::physical::{self, Finding, FindingSink, Flaw, Replica, Shadow};
use crate::transport::is_lost;
use core::mem::take;

const BATCH: usize = 256;

/// Another replica, to compare with.
pub struct ScrubPeer {
    pub host: Label,
    /// `None` if it cannot be reached, or no longer.
    pub layer: Option<Arc<dyn Layer>>,
}

/// Who has other contents of one version.
#[derive(Default)]
struct Mismatch {
    /// Indexes of the replicas that differ. If this one is `outvoted`, the first is in the
    /// majority.
    scrub_peers: Vec<usize>,
    outvoted: bool,
}

pub struct Scrub<'a> {
    replica: &'a Replica,
    scrub_peers: &'a mut [ScrubPeer],
    found: Map<(FileId, Dot), Mismatch>,
}

type Digests = Vec<Option<Digest>>;

fn all_digests(wants: &[Want], ask: &dyn Fn(&[Want]) -> Result<Digests>) -> Result<Digests> {
    let mut digests = Vec::new();
    while let Some(rest @ [_, ..]) = wants.get(digests.len()..) {
        let more = Some(ask(rest)?).filter(|it| (1..=rest.len()).contains(&it.len()));
        digests.extend_from_slice(&more.ok_or(Error::EPROTO)?)?;
    }
    Ok(digests)
}

impl<'a> Scrub<'a> {
    /// Reads all that the replica holds, here and at each of the other replicas.
    #[inline(never)]
    pub fn run(replica: &'a Replica, scrub_peers: &'a mut [ScrubPeer]) -> Result<Scrub<'a>> {
        let mut scrub = Scrub { replica, scrub_peers, found: Map::new() };
        // What changes meanwhile is logged again, and would keep this going for ever.
        let (mut wants, mut position, end) =
            (Vec::new(), 0, replica.progress(&replica.host.key)?.head.counter);
        let mut bytes = 0;
        while scrub.scrub_peers.iter().any(|it| it.layer.is_some()) {
            let next = physical::next_version(replica, position)?.filter(|it| it.0 <= end);
            let Some((at, NewVersion { id, version }, size)) = next else { break };
            for offset in (0..size.max(1)).step_by(SEGMENT as usize) {
                wants.push(Want { offset, ..Want::whole(id, version) })?;
                bytes += (size - offset).min(SEGMENT);
                if wants.len() == BATCH {
                    scrub.compare(&take(&mut wants), take(&mut bytes))?;
                }
            }
            position = at;
        }
        scrub.compare(&wants, bytes).map(|()| scrub)
    }

    fn compare(&mut self, wants: &[Want], bytes: u64) -> Result {
        let replica = self.replica;
        let ours = all_digests(wants, &|wants| {
            replica.check_alive().and_then(|()| physical::digests(replica, wants))
        })?;
        let mut theirs = Vec::new();
        for scrub_peer in self.scrub_peers.iter_mut() {
            match scrub_peer
                .layer
                .as_ref()
                .map(|layer| all_digests(wants, &|wants| layer.peer().digest(wants)))
            {
                Some(Ok(digests)) => theirs.push(digests)?,
                Some(Err(error @ (Error::EINTR | Error::ENOMEM))) => return Err(error),
                _ => {
                    scrub_peer.layer = None;
                    theirs.push(Vec::new())?;
                }
            }
        }
        replica.stats.bytes_checked.add(bytes);
        for (index, (want, &own)) in
            wants.iter().zip(ours.iter()).enumerate().filter(|(_, it)| it.1.is_some())
        {
            let votes = || theirs.iter().map(|digests| digests.get(index).copied().flatten());
            let count = |digest| votes().filter(|&it| it == digest).count();
            for (number, digest) in votes().enumerate().filter(|&(_, it)| it.is_some() && it != own)
            {
                let mut dissent = self.found.remove(&(want.id, want.version)).unwrap_or_default();
                let leads = !dissent.outvoted && count(digest) > count(own) + 1;
                if leads || !dissent.scrub_peers.contains(&number) {
                    dissent.scrub_peers.retain(|&other| other != number);
                    dissent
                        .scrub_peers
                        .insert(if leads { 0 } else { dissent.scrub_peers.len() }, number)?;
                }
                dissent.outvoted |= leads;
                self.found.insert((want.id, want.version), dissent)?;
            }
        }
        Ok(())
    }

    /// Tells of each difference. With `repair`, all the contents become versions of a conflict.
    #[inline(never)]
    pub fn conclude(self, repair: bool, sink: FindingSink<'_>) -> Result {
        for (&(id, version), dissent) in self.found.iter() {
            let wanted = NewVersion { id, version };
            let Some((record, path)) = physical::locate_version(self.replica, wanted)? else {
                continue;
            };
            let mut others = Vec::new();
            for scrub_peer in
                dissent.scrub_peers.iter().filter_map(|&number| self.scrub_peers.get(number))
            {
                sink(Finding {
                    flaw: Flaw::Differs,
                    path: Some(&path),
                    host: Some(scrub_peer.host),
                })?;
                if let Some(layer) = scrub_peer.layer.as_ref().filter(|_| repair) {
                    fetch(self.replica, layer.peer(), &record)?
                        .into_iter()
                        .try_for_each(|it| others.push(it))?;
                }
            }
            // A new version would replace contents that have not been kept. The next check tells.
            if repair && others.len() == dissent.scrub_peers.len() {
                physical::keep_all(self.replica, wanted, others, dissent.outvoted)
                    .unless(Error::EBUSY)?;
            }
        }
        Ok(())
    }
}

/// `None` if the source no longer has the version, or cannot be reached.
#[inline(never)]
fn fetch(replica: &Replica, source: &dyn Peer, record: &Record) -> Result<Option<Shadow>> {
    let mut want = Want::whole(record.mark.id, record.mark.version_dot());
    let (mut shadow, mut whole) = (physical::new_shadow(replica, record)?, None);
    while whole.is_none() {
        let asked = want;
        let outcome = source.fetch(&[asked], REPLY_BUDGET, &mut |piece| match piece {
            Piece::Data { offset, bytes } if offset >= want.offset && whole.is_none() => {
                want.offset = offset.saturating_add(bytes.len() as u64);
                shadow.write(offset, bytes)
            }
            Piece::End { size } if whole.replace(true).is_none() => shadow.finish(size),
            Piece::Gone if whole.replace(false).is_none() => Ok(()),
            _ => Err(Error::EPROTO),
        });
        match outcome {
            Err(error) if is_lost(error) => return Ok(None),
            Ok(()) if whole.is_none() && want.offset == asked.offset => return Err(Error::EPROTO),
            outcome => outcome?,
        }
    }
    Ok(Some(shadow).filter(|_| whole == Some(true)))
}
