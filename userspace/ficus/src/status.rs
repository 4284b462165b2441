// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus status`.

mod faults;

use std::path::Path;

use anyhow::{ensure, Result};
use console::Color;
use ficus_common::name::Name;
use ficus_common::report::{self, Attached, Counter, Remote, Replica, Short};
use ficus_common::runtime;
use ficus_common::text;
use ficus_common::voltab::Voltab;
use ficus_trust::twins::{Twins, CURE};
use serde_json::{json, Value};

use crate::output::{self, count};
use crate::owner::Missing;
use crate::{live, mounts};
use faults::Faults;

struct Status {
    volume: Attached,
    /// This host, as the volume knows it.
    host: Option<String>,
    /// The others have given up this host's replica.
    forgotten: bool,
    /// Every replica but this one.
    others: Vec<Replica>,
    shortage: Shortage,
    missing: Missing,
    faults: Faults,
    /// The hosts with a replica whose key two running hosts have, and what is known of those.
    twins: Vec<(String, Twins)>,
}

/// The files that too few replicas store.
#[derive(Default)]
struct Shortage {
    files: u64,
    /// Some of them, for root.
    examples: Vec<Short>,
}

impl Shortage {
    const MAX_EXAMPLES: usize = 5;

    fn of(volume: &Name, counters: &[Counter], short: &[Short]) -> Self {
        let counter =
            counters.iter().find(|it| it.volume == *volume && it.name == "under_replicated");
        let examples = short.iter().filter(|it| it.volume == *volume).take(Self::MAX_EXAMPLES);
        Self { files: counter.map_or(0, |it| it.value), examples: examples.cloned().collect() }
    }

    fn lines(&self) -> impl Iterator<Item = String> + '_ {
        let total =
            (self.files > 0).then(|| format!("  {} under-replicated", count(self.files, "file")));
        total.into_iter().chain(self.examples.iter().map(|it| {
            format!("    {}: {} of {} copies", text::show(&it.path), it.copies, it.wanted)
        }))
    }
}

fn host_of(replica: &Replica) -> &str {
    replica.host.as_deref().unwrap_or(&replica.id)
}

pub fn is_away(replica: &Replica) -> bool {
    matches!(replica.state.as_str(), "unreachable" | "silent")
}

impl Status {
    fn new(volume: Attached, replicas: &[Replica], twins: &[Twins]) -> Self {
        let rows = replicas.iter().filter(|row| row.volume == volume.name).cloned();
        let twins = rows.clone().filter(|row| row.state != "forgotten").filter_map(|row| {
            Some((host_of(&row).to_owned(), twins.iter().find(|it| it.key == row.key)?.clone()))
        });
        let twins = twins.collect();
        let (mut own, others): (Vec<_>, _) = rows.partition(|row| row.id == volume.replica);
        let forgotten = own.iter().any(|row| row.state == "forgotten");
        Self {
            volume,
            host: own.pop().and_then(|row| row.host),
            forgotten,
            others,
            shortage: Shortage::default(),
            missing: Missing::default(),
            faults: Faults::default(),
            twins,
        }
    }

    /// Changes that are not published yet are in no peer's count, but no peer has them either.
    fn matches(&self, replica: &Replica) -> bool {
        let pending = [replica.incoming, replica.outgoing, replica.stalled];
        replica.state == "in-sync"
            && !self.forgotten
            && pending.iter().all(|number| number.unwrap_or(0) == 0)
            && self.volume.unpublished == 0
            && self.volume.unadopted == 0
            && self.volume.error.is_none()
    }

    fn live(&self) -> impl Iterator<Item = &Replica> {
        self.others.iter().filter(|replica| replica.state != "forgotten")
    }

    fn in_sync(&self) -> bool {
        self.twins.is_empty()
            && self.faults.is_empty()
            && self.live().next().is_some()
            && self.live().all(|replica| self.matches(replica))
    }

    fn headline(&self) -> String {
        let waiting: Vec<_> = self.live().filter(|r| !self.matches(r)).map(host_of).collect();
        if self.forgotten {
            "this host's replica has been forgotten, and no longer replicates".to_owned()
        } else if let Some(error) = &self.volume.error {
            format!("cannot publish changes ({error}); check the store's disk and dmesg")
        } else if let Some((host, _)) = self.twins.first() {
            format!("two hosts are running as {host}, and only one of them replicates")
        } else if let Some(stuck) = self.faults.headline() {
            stuck
        } else if self.in_sync() {
            "in sync".to_owned()
        } else if waiting.is_empty() {
            "this host has the only replica".to_owned()
        } else {
            format!("waiting for {}", waiting.join(", "))
        }
    }

    fn color(&self) -> Color {
        match self.in_sync() {
            _ if self.forgotten || self.volume.error.is_some() || !self.twins.is_empty() => {
                Color::Red
            }
            _ if !self.faults.is_empty() => Color::Red,
            true => Color::Green,
            false => Color::Yellow,
        }
    }

    /// A skeletal replica has a change without its contents, which is no second copy.
    fn keepers(&self) -> impl Iterator<Item = &Replica> {
        self.live().filter(|replica| !replica.skeletal && !self.forgotten)
    }

    /// The most changes that may be on no other host; `None` if no other has said what it has.
    fn only_here(&self) -> Option<u64> {
        let unsent = match self.volume.access.as_str() {
            "second-class" => self.volume.unadopted,
            _ => self.keepers().filter_map(|replica| replica.outgoing).min()?,
        };
        Some(unsent.saturating_add(self.volume.unpublished))
    }

    /// Whether the host can be switched off or lost, where the headline does not say.
    fn safety(&self) -> Option<String> {
        let keeper = self.keepers().find(|replica| self.matches(replica));
        match (keeper, self.only_here()) {
            _ if self.live().next().is_none() => None,
            (Some(_), _) if self.in_sync() => None,
            (Some(keeper), _) => {
                Some(format!("  nothing is only on this host: {} has it all", host_of(keeper)))
            }
            (None, Some(0)) => None,
            (None, Some(number)) => {
                Some(format!("  {} may be only on this host", count(number, "change")))
            }
            (None, None) if self.keepers().next().is_none() => Some(
                "  the other replicas are skeletal, so contents may be only on this host".into(),
            ),
            (None, None) => Some("  recent changes may be only on this host".into()),
        }
    }

    fn describe(&self, replica: &Replica) -> String {
        let mut parts = vec![match replica.state.as_str() {
            "forgotten" => return "forgotten".to_owned(),
            "in-sync" if self.matches(replica) => "up to date".to_owned(),
            "in-sync" => "syncing".to_owned(),
            "silent" => "not answering".to_owned(),
            state => state.to_owned(),
        }];
        if replica.skeletal {
            parts.push("skeletal".to_owned());
        }
        for (number, noun, rest) in [
            (replica.incoming, "change", "to receive"),
            (replica.outgoing, "change", "to send"),
            (replica.stalled, "file", "held up"),
        ] {
            parts.extend(number.filter(|&n| n > 0).map(|n| format!("{} {rest}", count(n, noun))));
        }
        if is_away(replica) || (!self.matches(replica) && replica.heard >= Some(10)) {
            parts.push(match replica.heard {
                Some(seconds) => format!("last heard {} ago", output::span(seconds)),
                None => "not heard since this replica was attached".to_owned(),
            });
        }
        parts.extend(replica.error.iter().map(|error| format!("last error {error}")));
        parts.join(", ")
    }

    /// A host that has rejoined is not forgotten, though its earlier replica is.
    fn is_superseded(&self, replica: &Replica) -> bool {
        let mut present = self.live().map(|live| &live.host).chain([&self.host]);
        replica.state == "forgotten" && present.any(|host| *host == replica.host)
    }

    fn how_to_rejoin(&self) -> String {
        let Attached { name, store, .. } = &self.volume;
        let from = self.live().next().map_or("HOST", host_of);
        format!(
            "  to rejoin, keeping the changes made here: unmount it, then run \
             `ficus replica add {name} {} --from {from}`",
            output::shell_word(store)
        )
    }

    fn holders(&self) -> impl Iterator<Item = &Replica> {
        self.live().filter(|replica| replica.holds)
    }

    fn reclamation(&self) -> Vec<String> {
        let Attached { name, removed, retained, .. } = &self.volume;
        if *removed == 0 {
            return Vec::new();
        }
        let mut line = format!(
            "  {} (about 100 bytes each) awaiting reclamation",
            count(*removed, "tombstone")
        );
        let holders: Vec<_> = self.holders().map(host_of).collect();
        if !holders.is_empty() {
            line += &format!(", held up by {}", holders.join(", "));
        }
        line += &match retained {
            0 => "; the removed files' space is free already".to_owned(),
            _ => format!(
                "; {} of removed files is kept until then, or until `ficus volume purge {name}`",
                output::size(*retained)
            ),
        };
        // Forgetting cannot be undone, so it is not suggested for a replica that answers.
        let absent = self.holders().filter(|replica| replica.state == "unreachable");
        let ways_out = absent.map(host_of).map(|host| {
            format!("  if {host} is gone for good, run `ficus replica forget {name} {host}`")
        });
        [line].into_iter().chain(ways_out).collect()
    }

    fn lines(&self) -> Vec<String> {
        let volume = &self.volume;
        let access = match volume.access.as_str() {
            "ro" => ", read-only",
            "second-class" => ", second-class",
            _ => "",
        };
        let contents = if volume.skeletal { ", skeletal" } else { "" };
        let mut lines = vec![
            format!("{}: {}", volume.name, output::paint(&self.headline(), self.color())),
            format!("  stored in {}{access}{contents}", text::show(&volume.store)),
        ];
        if self.forgotten {
            // What it knows of the others stopped being true when they stopped talking to it.
            lines.push(self.how_to_rejoin());
            return lines;
        }
        let shown = self.others.iter().filter(|replica| !self.is_superseded(replica));
        lines.extend(shown.map(|r| format!("  {}: {}", host_of(r), self.describe(r))));
        lines.extend(self.twins.iter().map(|(_, twins)| format!("  {}; {CURE}", twins.account)));
        lines.extend(self.faults.lines());
        lines.extend(self.safety());
        for (number, noun, rest) in [
            (volume.unpublished, "changed file", " not yet offered to peers"),
            (volume.unadopted, "changed file", " not yet adopted by a writable replica"),
            (volume.conflicts, "conflict", "; see `ficus conflicts`"),
        ] {
            if number > 0 {
                lines.push(format!("  {}{rest}", count(number, noun)));
            }
        }
        lines.extend(self.missing.advice().map(|advice| format!("  {advice}")));
        lines.extend(self.shortage.lines());
        lines.extend(self.reclamation());
        lines
    }

    fn to_json(&self) -> Value {
        let replicas = self.others.iter().map(|replica| {
            json!({
                "replica": replica.id,
                "host": replica.host,
                "state": replica.state,
                "in_sync": self.matches(replica),
                "incoming": replica.incoming,
                "outgoing": replica.outgoing,
                "stalled": replica.stalled,
                "heard": replica.heard,
                "error": replica.error,
                "holds": replica.holds,
                "skeletal": replica.skeletal,
            })
        });
        let volume = &self.volume;
        let mut item = json!({
            "name": volume.name.as_str(),
            "attached": true,
            "in_sync": self.in_sync(),
            "id": volume.id,
            "replica": volume.replica,
            "host": self.host,
            "access": volume.access,
            "unpublished": volume.unpublished,
            "unadopted": volume.unadopted,
            "only_here": self.only_here(),
            "conflicts": volume.conflicts,
            "removed": volume.removed,
            "retained": volume.retained,
            "under_replicated": self.shortage.files,
            "missing_owners": self.missing.to_json(),
            "skeletal": volume.skeletal,
            "held_by": self.holders().map(host_of).collect::<Value>(),
            "forgotten": self.forgotten,
            "twins": self.twins.iter().map(|(host, _)| host.as_str()).collect::<Value>(),
            "error": volume.error,
            "stuck": self.faults.to_json(),
            "replicas": replicas.collect::<Value>(),
        });
        output::set_path(&mut item, "store", &volume.store);
        item
    }
}

/// The volumes that should be attached and are not. A bad voltab must not hide the rest.
fn detached(attached: &[Attached], warnings: &mut Vec<String>) -> Vec<Name> {
    let Ok(voltab) = Voltab::load().inspect_err(|error| warnings.push(format!("{error:#}"))) else {
        return Vec::new();
    };
    let names = voltab.entries().map(|volume| volume.name.clone());
    names.filter(|name| attached.iter().all(|row| row.name != *name)).collect()
}

fn remote_lines(Remote { volume, host, .. }: &Remote, missing: Missing) -> Vec<String> {
    let headline = match host {
        Some(host) => format!("{volume}: not stored here; using the replica on {host}"),
        None => format!("{volume}: not stored here, and no replica is answering"),
    };
    [headline].into_iter().chain(missing.advice().map(|advice| format!("  {advice}"))).collect()
}

fn remote_json(remote: &Remote, missing: Missing) -> Value {
    json!({
        "name": remote.volume.as_str(),
        "attached": false,
        "in_sync": false,
        "id": remote.id,
        "missing_owners": missing.to_json(),
        "using": remote.host.as_ref().map(|host| json!({"host": host, "replica": remote.replica})),
        "replicas": [],
    })
}

pub fn is_in_sync(volume: &Attached, replicas: &[Replica]) -> bool {
    Status::new(volume.clone(), replicas, &Twins::recent()).in_sync()
}

pub fn show(path: Option<&Path>, watch: bool, json: bool) -> Result<()> {
    let chosen = path.map(mounts::entered).transpose()?.map(|mount| mount.volume);
    if watch {
        return live::show(!json, || {
            let mut lines = Vec::new();
            let report = compose(chosen.as_ref(), json, &mut lines)?;
            lines.insert(0, report);
            Ok(if json { lines.swap_remove(0) } else { lines.join("\n") })
        });
    }
    let mut warnings = Vec::new();
    let report = compose(chosen.as_ref(), json, &mut warnings)?;
    warnings.iter().for_each(|warning| output::warn(warning));
    output::line(&report)
}

fn compose(chosen: Option<&Name>, json: bool, warnings: &mut Vec<String>) -> Result<String> {
    // This may wait, so all else is read afterwards.
    let (replicas, twins) = (report::confirmed_replicas(chosen)?, Twins::recent());
    let (mut volumes, mut remotes) = (report::volumes()?, report::remotes()?);
    remotes.retain(|remote| volumes.iter().all(|row| row.id != remote.id));
    let mut absent = Vec::new();
    if let Some(name) = chosen {
        volumes.retain(|row| row.name == *name);
        remotes.retain(|row| row.volume == *name);
        let known = !volumes.is_empty() || !remotes.is_empty();
        ensure!(known, "this host has no replica of {name}; ask a host that has one");
    } else {
        absent = detached(&volumes, warnings);
    }
    let unshown = twins.iter().filter(|twins| replicas.iter().all(|it| it.key != twins.key));
    warnings.extend(unshown.map(|twins| format!("{}; {CURE}", twins.account)));
    let (counters, short) = (report::stats()?, report::short().unwrap_or_default());
    let (owners, faults) = (report::owners().unwrap_or_default(), report::faults()?);
    let remotes = remotes.iter().map(|remote| (remote, Missing::of(&remote.volume, &owners)));
    let statuses = volumes.into_iter().map(|volume| Status {
        shortage: Shortage::of(&volume.name, &counters, &short),
        missing: Missing::of(&volume.name, &owners),
        faults: Faults::of(&volume.name, &faults),
        ..Status::new(volume, &replicas, &twins)
    });
    if json {
        let absent = absent.iter().map(|name| {
            json!({"name": name.as_str(), "attached": false, "in_sync": false, "replicas": []})
        });
        let remotes = remotes.map(|(remote, missing)| remote_json(remote, missing));
        let items = statuses.map(|status| status.to_json()).chain(remotes);
        return Ok(output::render(&items.chain(absent).collect()));
    }
    // An ordinary user cannot tell.
    if matches!(runtime::daemon_runs(), Ok(false)) && replicas.iter().any(|it| it.state != "local")
    {
        warnings.push(
            "ficus-graftd is not running, so no lost connection is made again; start it".into(),
        );
    }
    let absent =
        absent.iter().map(|name| format!("{name}: detached; run `ficus volume attach {name}`"));
    let remotes = remotes.flat_map(|(remote, missing)| remote_lines(remote, missing));
    let lines = statuses.flat_map(|status| status.lines()).chain(remotes);
    let lines: Vec<_> = lines.chain(absent).collect();
    if lines.is_empty() {
        return Ok("no volumes; make one with `ficus volume create` or `ficus join`".into());
    }
    Ok(lines.join("\n"))
}

#[cfg(test)]
mod tests;
