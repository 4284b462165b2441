// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The resolver `newest`: the version that was modified last is kept.

use std::cmp::Ordering;
use std::io::Read;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;

use super::limit::Limit;
use super::versions::{Verdict, Version, Versions};

const CHUNK: u64 = 1 << 16;

pub fn choose<'a>(versions: &'a Versions<'a>, limit: &Limit<'_>) -> Result<Verdict<'a>> {
    let mut best = &versions.plain;
    for version in versions.all().skip(1) {
        if compare(version, best, limit)?.is_gt() {
            best = version;
        }
    }
    Ok(Verdict::Keep(best))
}

/// Ties go by size and then by contents: hosts that chose differently would remove both versions.
fn compare(a: &Version<'_>, b: &Version<'_>, limit: &Limit<'_>) -> Result<Ordering> {
    let rank =
        |it: &Version<'_>| (it.metadata.mtime(), it.metadata.mtime_nsec(), it.metadata.len());
    let mut order = rank(a).cmp(&rank(b));
    let (mut a, mut b) = (a.contents()?, b.contents()?);
    while order.is_eq() {
        limit.check()?;
        let (mut left, mut right) = (Vec::new(), Vec::new());
        a.by_ref().take(CHUNK).read_to_end(&mut left)?;
        if b.by_ref().take(CHUNK).read_to_end(&mut right)? == 0 {
            break;
        }
        order = left.cmp(&right);
    }
    Ok(order)
}
