// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The tables, and each volume's store.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{bail, ensure, Result};
use ficus_common::control;
use ficus_common::report::{self, Attached};
use ficus_common::resolvers::Rules;
use ficus_common::runtime::Holds;
use ficus_common::text::show;
use ficus_common::voltab::{Voltab, Volume};
use nix::sys::statvfs::{statvfs, FsFlags};

use super::{fine, warning, Findings, Verdict};
use crate::output::{count, size};
use crate::{mounts, store};

/// A disk with less than this part of it free is nearly full.
const NEARLY_FULL: u64 = 50;

pub fn examine(findings: &mut Findings) {
    findings.add("resolvers", Rules::load().and_then(|it| fine(count(it.0.len() as u64, "rule"))));
    let voltab = match Voltab::load() {
        Ok(voltab) => voltab,
        Err(error) => return findings.add("voltab", Err(error)),
    };
    findings.add("voltab", fine(count(voltab.entries().count() as u64, "volume")));
    // The module's own check reports why there are none.
    let attached = report::volumes().unwrap_or_default();
    for volume in voltab.entries() {
        let row = attached.iter().find(|row| row.name == volume.name);
        findings.add(format!("store of {}", volume.name), disk(volume, row.is_some()));
        if control::module_is_loaded() {
            let state = row.map_or_else(|| detached(volume), replica);
            findings.add(format!("volume {}", volume.name), state);
        }
    }
    for row in attached.iter().filter(|row| voltab.get(&row.name).is_none()) {
        let text = "it will not be attached after a reboot; add it to /etc/voltab";
        findings.add(format!("volume {}", row.name), warning(text));
    }
}

fn disk(Volume { store, auto, .. }: &Volume, is_attached: bool) -> Result<Verdict> {
    let shown = show(store);
    let is_covered = is_attached && mounts::containing(store).is_ok();
    if !is_covered && !store.join(".ficus/volume").exists() {
        let text = format!("there is none in {shown}; mount its disk, or mend /etc/voltab");
        return if *auto { bail!(text) } else { warning(text) };
    }
    ensure!(is_covered || store::is_on_ext4(store)?, "{shown} is not on ext4; move it there");
    let space = statvfs(store)?;
    ensure!(
        is_covered || !space.flags().contains(FsFlags::ST_RDONLY),
        "{shown} is on a read-only file system; look at dmesg, and check and remount it"
    );
    let free = size(space.blocks_available().saturating_mul(space.fragment_size()));
    if space.blocks_available() < space.blocks() / NEARLY_FULL {
        return warning(format!("only {free} is free for {shown}; make room"));
    }
    if !is_covered && is_open_to_users(store) {
        return warning(format!(
            "users can reach {shown} without a mount; keep it under a directory of mode 700"
        ));
    }
    fine(format!("{shown}, with {free} free"))
}

fn is_open_to_users(store: &Path) -> bool {
    store
        .ancestors()
        .all(|dir| dir.metadata().is_ok_and(|it| it.uid() != 0 || it.mode() & 0o011 != 0))
}

fn detached(Volume { name, auto, .. }: &Volume) -> Result<Verdict> {
    if !auto {
        return fine("attached on demand");
    }
    ensure!(
        Holds::open()?.contains(name),
        "it is not attached; `ficus volume attach {name}` says why"
    );
    warning(format!("it was detached, and does not replicate; run `ficus volume attach {name}`"))
}

fn replica(Attached { name, replica, error, conflicts, .. }: &Attached) -> Result<Verdict> {
    let mut replicas = report::replicas()?;
    replicas.retain(|row| row.volume == *name);
    ensure!(
        !replicas.iter().any(|row| row.id == *replica && row.state == "forgotten"),
        "this host's replica has been forgotten; `ficus status` says how to rejoin"
    );
    if let Some(error) = error {
        bail!("changes cannot be published ({error}); check the store's disk and dmesg");
    }
    replicas.retain(|row| row.state != "forgotten");
    if *conflicts > 0 {
        return warning(format!("{}; see `ficus conflicts`", count(*conflicts, "conflict")));
    }
    let absent = replicas.iter().filter(|row| row.state == "unreachable");
    let absent: Vec<_> = absent.filter_map(|row| row.host.as_deref()).collect();
    match (replicas.len() as u64, absent.join(", ")) {
        (0 | 1, _) => {
            warning(format!("this is its only replica; add one with `ficus invite {name}`"))
        }
        (number, absent) if absent.is_empty() => fine(count(number, "replica") + ", all in reach"),
        (_, absent) => warning(format!("no replica answers on {absent}; run `ficus doctor` there")),
    }
}
