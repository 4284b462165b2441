// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The maps of users and groups, and the owners that have no account here.

use std::collections::BTreeSet;

use ficus_common::owners::Maps;
use ficus_common::report;

use super::{fine, warning, Findings};
use crate::output::count;
use crate::owner::Missing;

pub fn examine(findings: &mut Findings) {
    match Maps::load_good_lines() {
        Ok((maps, faults)) if faults.is_empty() => {
            findings.add("owners", fine(count(maps.entries().count() as u64, "map")))
        }
        Ok((_, faults)) => faults.into_iter().for_each(|fault| findings.add("owners", Err(fault))),
        Err(error) => findings.add("owners", Err(error)),
    }
    // The module's own check reports why there are none.
    let owners = report::owners().unwrap_or_default();
    for volume in owners.iter().map(|it| &it.theirs.volume).collect::<BTreeSet<_>>() {
        if let Some(advice) = Missing::of(volume, &owners).advice() {
            findings.add(format!("owners of {volume}"), warning(advice));
        }
    }
}
