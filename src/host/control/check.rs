// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The command `check`; see Documentation/reference/stores.md.

use crate::base::error::Result;
use crate::base::text::{Escaped, OrDash, Refusal, Text};
use crate::host::faults::advice;
use crate::host::volumes::Volume;
use crate::logical::Scrub;
use crate::physical::{self, Finding};

/// More findings than this are only counted.
const MAX_LISTED: u64 = 10_000;

#[inline(never)]
pub(super) fn check(volume: &Volume, repair: bool, reply: &mut Text) -> Result<(), Refusal> {
    let mut count = 0;
    let mut list = |Finding { flaw, path, host }: Finding<'_>| {
        count += 1;
        match count {
            ..=MAX_LISTED => reply.line(format_args!(
                "{} {} {}",
                flaw.word(),
                OrDash(path.map(Escaped)),
                OrDash(host)
            )),
            _ => Ok(()),
        }
    };
    let files = physical::audit(&volume.replica, repair, &mut list)?;
    let mut scrub_peers = volume.logical.group()?.scrub_peers()?;
    Scrub::run(&volume.replica, &mut scrub_peers)?.conclude(repair, &mut list)?;
    count += list_faults(volume, reply)?;
    for scrub_peer in &scrub_peers {
        let word = if scrub_peer.layer.is_some() { "compared" } else { "unreached" };
        reply.line(format_args!("{word} - {}", scrub_peer.host))?;
    }
    Ok(reply.line(format_args!("total {files} {count}"))?)
}

/// Returns how many there are.
#[inline(never)]
fn list_faults(volume: &Volume, reply: &mut Text) -> Result<u64> {
    let faults = volume.replica.faults.list()?;
    for fault in &faults {
        let (path, advice) = (OrDash(fault.path.as_deref().map(Escaped)), advice(fault)?);
        reply.line(format_args!("stuck {path} - {}", Escaped(advice.as_bytes())))?;
    }
    Ok(faults.len() as u64)
}
