// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus status`.

use std::path::Path;

use anyhow::{ensure, Result};
use ficus_common::name::Name;
use ficus_common::report::{self, Attached, Replica};
use ficus_common::text;
use ficus_common::voltab::Voltab;
use serde_json::{json, Value};

use crate::mounts;
use crate::output::{self, count};

struct Status {
    volume: Attached,
    /// This host, as the volume knows it.
    host: Option<String>,
    /// The replicas on other hosts.
    others: Vec<Replica>,
}

fn ago(seconds: u64) -> String {
    match seconds {
        0..120 => count(seconds, "second"),
        120..7200 => count(seconds / 60, "minute"),
        7200..172_800 => count(seconds / 3600, "hour"),
        _ => count(seconds / 86_400, "day"),
    }
}

fn host_of(replica: &Replica) -> &str {
    replica.host.as_deref().unwrap_or(&replica.id)
}

impl Status {
    /// Changes that are not published yet are in no peer's count, but no peer has them either.
    fn matches(&self, replica: &Replica) -> bool {
        let pending = [replica.incoming, replica.outgoing, replica.stalled];
        replica.state == "in-sync"
            && pending.iter().all(|number| number.unwrap_or(0) == 0)
            && self.volume.unpublished == 0
            && self.volume.error.is_none()
    }

    fn live(&self) -> impl Iterator<Item = &Replica> {
        self.others.iter().filter(|replica| replica.state != "forgotten")
    }

    fn in_sync(&self) -> bool {
        self.live().next().is_some() && self.live().all(|replica| self.matches(replica))
    }

    fn headline(&self) -> String {
        let waiting: Vec<_> = self.live().filter(|r| !self.matches(r)).map(host_of).collect();
        if let Some(error) = &self.volume.error {
            format!("cannot publish changes ({error}); check the store's disk and dmesg")
        } else if self.in_sync() {
            "in sync".to_owned()
        } else if waiting.is_empty() {
            "this host has the only replica".to_owned()
        } else {
            format!("waiting for {}", waiting.join(", "))
        }
    }

    fn describe(&self, replica: &Replica) -> String {
        let mut parts = vec![match replica.state.as_str() {
            "forgotten" => return "forgotten".to_owned(),
            "in-sync" if self.matches(replica) => "up to date".to_owned(),
            "in-sync" => "syncing".to_owned(),
            state => state.to_owned(),
        }];
        for (number, noun, rest) in [
            (replica.incoming, "change", "to receive"),
            (replica.outgoing, "change", "to send"),
            (replica.stalled, "file", "held up"),
        ] {
            parts.extend(number.filter(|&n| n > 0).map(|n| format!("{} {rest}", count(n, noun))));
        }
        if replica.state == "unreachable" {
            parts.push(match replica.heard {
                Some(seconds) => format!("last heard {} ago", ago(seconds)),
                None => "not heard since this replica was attached".to_owned(),
            });
        }
        parts.extend(replica.error.iter().map(|error| format!("last error {error}")));
        parts.join(", ")
    }

    fn lines(&self) -> Vec<String> {
        let volume = &self.volume;
        let access = if volume.access == "ro" { ", read-only" } else { "" };
        let mut lines = vec![
            format!("{}: {}", volume.name, self.headline()),
            format!("  stored in {}{access}", text::show(&volume.store)),
        ];
        lines.extend(self.others.iter().map(|r| format!("  {}: {}", host_of(r), self.describe(r))));
        for (number, noun, rest) in [
            (volume.unpublished, "changed file", " not yet offered to peers"),
            (volume.conflicts, "conflict", "; see `ficus conflicts`"),
            (volume.removed, "removed file", " awaiting reclamation"),
        ] {
            if number > 0 {
                lines.push(format!("  {}{rest}", count(number, noun)));
            }
        }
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
            "conflicts": volume.conflicts,
            "removed": volume.removed,
            "error": volume.error,
            "replicas": replicas.collect::<Value>(),
        });
        output::set_path(&mut item, "store", &volume.store);
        item
    }
}

/// The volumes that should be attached and are not. A bad voltab must not hide the rest.
fn detached(attached: &[Attached]) -> Vec<Name> {
    let Ok(voltab) = Voltab::load().inspect_err(|error| output::warn(&format!("{error:#}"))) else {
        return Vec::new();
    };
    let names = voltab.entries().map(|volume| volume.name.clone());
    names.filter(|name| attached.iter().all(|row| row.name != *name)).collect()
}

pub fn show(path: Option<&Path>, json: bool) -> Result<()> {
    let mut volumes = report::volumes()?;
    let mut absent = Vec::new();
    if let Some(path) = path {
        let name = mounts::containing(path)?.volume;
        volumes.retain(|row| row.name == name);
        ensure!(!volumes.is_empty(), "this host has no replica of {name}; ask a host that has one");
    } else {
        absent = detached(&volumes);
    }
    let replicas = report::replicas()?;
    let statuses = volumes.into_iter().map(|volume| {
        let rows = replicas.iter().filter(|row| row.volume == volume.name).cloned();
        let (mut local, others): (Vec<_>, _) = rows.partition(|row| row.state == "local");
        Status { volume, host: local.pop().and_then(|row| row.host), others }
    });
    if json {
        let absent = absent.iter().map(|name| {
            json!({"name": name.as_str(), "attached": false, "in_sync": false, "replicas": []})
        });
        return output::json(&statuses.map(|status| status.to_json()).chain(absent).collect());
    }
    let absent =
        absent.iter().map(|name| format!("{name}: detached; run `ficus volume attach {name}`"));
    let lines: Vec<_> = statuses.flat_map(|status| status.lines()).chain(absent).collect();
    if lines.is_empty() {
        return output::line(
            "no volumes; make one with `ficus volume create` or `ficus replica add`",
        );
    }
    output::line(&lines.join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settled() -> Status {
        let name: Name = "home".parse().unwrap();
        let replica = |host: &str, state: &str| Replica {
            volume: name.clone(),
            id: "2".into(),
            host: Some(host.into()),
            state: state.into(),
            incoming: Some(0),
            outgoing: Some(0),
            stalled: Some(0),
            heard: Some(600),
            error: None,
        };
        let others =
            vec![replica("b", "in-sync"), replica("c", "in-sync"), replica("d", "forgotten")];
        let volume = Attached {
            name,
            id: "f".into(),
            store: "/srv/home".into(),
            replica: "1".into(),
            access: "rw".into(),
            mounts: 1,
            unpublished: 0,
            conflicts: 0,
            removed: 0,
            error: None,
        };
        Status { volume, host: Some("a".into()), others }
    }

    #[test]
    fn in_sync_is_said_only_when_nothing_is_pending() {
        assert_eq!(settled().lines()[0], "home: in sync");
        let upsets: [fn(&mut Status); 8] = [
            |status| status.volume.unpublished = 1,
            |status| status.volume.error = Some("ENOSPC".into()),
            |status| status.others[0].incoming = Some(1),
            |status| status.others[0].outgoing = Some(1),
            |status| status.others[0].stalled = Some(1),
            |status| status.others[0].state = "unreachable".into(),
            |status| status.others[0].state = "a-later-state".into(),
            |status| status.others.clear(),
        ];
        for upset in upsets {
            let mut status = settled();
            upset(&mut status);
            assert!(!status.lines().concat().contains("in sync"), "{:?}", status.lines());
            assert_eq!(status.to_json()["in_sync"], false);
        }
    }

    #[test]
    fn an_absent_peer_is_named_with_what_it_lacks() {
        let mut status = settled();
        status.others[0].state = "unreachable".into();
        status.others[0].outgoing = Some(3);
        let lines = status.lines();
        assert_eq!(lines[0], "home: waiting for b");
        assert_eq!(lines[2], "  b: unreachable, 3 changes to send, last heard 10 minutes ago");
    }
}
