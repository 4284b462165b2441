// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus metrics`: the module's reports in Prometheus's text format.

use std::collections::BTreeMap;

use anyhow::Result;
use ficus_common::report::{self, Attached, Counter, Replica};
use ficus_common::voltab::Voltab;
use serde_json::{json, Value};

use crate::{output, peer, status};

type Labels = Vec<(&'static str, String)>;

/// Each family's help and samples, by name. A name that ends in `_total` is a counter's.
#[derive(Default)]
struct Metrics(BTreeMap<String, (String, Vec<(Labels, u64)>)>);

fn kind(name: &str) -> &'static str {
    if name.ends_with("_total") {
        "counter"
    } else {
        "gauge"
    }
}

impl Metrics {
    /// What is not known has no sample.
    fn add(&mut self, name: &str, help: &str, labels: &Labels, value: impl Into<Option<u64>>) {
        if let Some(value) = value.into() {
            let family = self.0.entry(format!("ficus_{name}"));
            family.or_insert((help.to_owned(), Vec::new())).1.push((labels.clone(), value));
        }
    }

    fn flag(&mut self, name: &str, help: &str, labels: &Labels, value: bool) {
        self.add(name, help, labels, u64::from(value));
    }

    fn add_volume(&mut self, it: &Attached, replicas: &[Replica]) {
        let labels = &vec![("volume", it.name.to_string())];
        let in_sync = status::is_in_sync(it, replicas);
        self.flag("volume_in_sync", "Whether ficus status says in sync.", labels, in_sync);
        self.flag("volume_fault", "Whether a fault holds up changes.", labels, it.error.is_some());
        self.flag("volume_read_only", "Whether it is read-only here.", labels, it.access == "ro");
        for (name, help, value) in [
            ("volume_mounts", "Mounts that show the volume.", it.mounts),
            ("volume_unpublished_files", "Changed files not yet offered.", it.unpublished),
            ("volume_unadopted_files", "Changed files that await adoption.", it.unadopted),
            ("volume_conflicts", "Files kept as conflicts or orphans.", it.conflicts),
            ("volume_tombstones", "Removals that await reclamation.", it.removed),
            ("volume_retained_bytes", "Removed files that are still kept.", it.retained),
        ] {
            self.add(name, help, labels, value);
        }
    }

    fn add_replica(&mut self, it: &Replica) {
        let host = it.host.clone().unwrap_or_default();
        let labels =
            &vec![("volume", it.volume.to_string()), ("host", host), ("replica", it.id.clone())];
        self.flag("replica_reachable", "Whether it answers.", labels, !status::is_away(it));
        self.flag(
            "replica_holds_tombstones",
            "Whether reclamation waits for it.",
            labels,
            it.holds,
        );
        for (name, help, value) in [
            ("replica_incoming_changes", "Its changes that are not merged here.", it.incoming),
            ("replica_outgoing_changes", "Changes here that it has not merged.", it.outgoing),
            ("replica_stalled_files", "Its files that cannot be taken yet.", it.stalled),
            ("replica_silence_seconds", "Time since it last answered.", it.heard),
        ] {
            self.add(name, help, labels, value);
        }
    }

    fn add_counter(&mut self, Counter { volume, name, value }: &Counter) {
        let metric = match name.as_str() {
            "new_versions" | "kept_versions" | "kept_bytes" | "under_replicated" => {
                format!("volume_{name}")
            }
            // The unit goes last.
            _ => match name.strip_prefix("bytes_") {
                Some(what) => format!("{what}_bytes_total"),
                None => format!("{name}_total"),
            },
        };
        let help = format!("The row {name} of /proc/ficus/stats.");
        self.add(&metric, &help, &vec![("volume", volume.to_string())], *value);
    }

    fn to_text(&self) -> String {
        let mut lines = Vec::new();
        for (name, (help, samples)) in &self.0 {
            lines
                .extend([format!("# HELP {name} {help}"), format!("# TYPE {name} {}", kind(name))]);
            for (labels, value) in samples {
                let pairs = labels.iter().map(|(label, text)| {
                    format!("{label}=\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
                });
                lines.push(format!("{name}{{{}}} {value}", pairs.collect::<Vec<_>>().join(",")));
            }
        }
        lines.join("\n")
    }

    fn to_json(&self) -> Value {
        let samples = self.0.iter().flat_map(|(name, (_, samples))| {
            samples.iter().map(move |(labels, value)| {
                let labels: BTreeMap<_, _> = labels.iter().cloned().collect();
                json!({"name": name, "type": kind(name), "labels": labels, "value": value})
            })
        });
        samples.collect()
    }
}

pub fn show(json: bool) -> Result<()> {
    let (replicas, volumes) = (report::confirmed_replicas(None)?, report::volumes()?);
    let mut metrics = Metrics::default();
    let version = vec![("version", env!("CARGO_PKG_VERSION").to_owned())];
    metrics.add("build_info", "The release of the ficus command.", &version, 1);

    // A bad table must not hide the rest.
    let warn = |error: &anyhow::Error| output::warn(&format!("{error:#}"));
    let voltab = Voltab::load().inspect_err(warn);
    let listed = voltab.iter().flat_map(Voltab::entries).map(|volume| (&volume.name, false));
    let attached: BTreeMap<_, _> =
        listed.chain(volumes.iter().map(|it| (&it.name, true))).collect();
    for (name, is_attached) in attached {
        let labels = vec![("volume", name.to_string())];
        metrics.flag("volume_attached", "Whether its store is open.", &labels, is_attached);
    }
    volumes.iter().for_each(|volume| metrics.add_volume(volume, &replicas));
    let others = replicas.iter().filter(|it| !matches!(it.state.as_str(), "local" | "forgotten"));
    others.for_each(|replica| metrics.add_replica(replica));
    report::stats()?.iter().for_each(|counter| metrics.add_counter(counter));
    for peer::Listed { peer, connection, .. } in peer::all().inspect_err(warn).unwrap_or_default() {
        let labels = &vec![("host", peer.host.to_string())];
        metrics.flag("peer_connected", "Whether it is connected.", labels, connection.is_some());
        let (sent, received) = connection.map(|row| (row.sent, row.received)).unzip();
        metrics.add("peer_sent_bytes_total", "Sent on this connection.", labels, sent);
        metrics.add("peer_received_bytes_total", "Received on this connection.", labels, received);
    }
    if json {
        output::json(&metrics.to_json())
    } else {
        output::line(&metrics.to_text())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_has_one_heading_and_what_is_not_known_has_no_sample() {
        let mut metrics = Metrics::default();
        for volume in ["a", "b"] {
            let (volume, name) = (volume.parse().unwrap(), "bytes_fetched".into());
            metrics.add_counter(&Counter { volume, name, value: 7 });
        }
        metrics.add("unknown", "Help.", &Vec::new(), None);
        let expected = [
            "# HELP ficus_fetched_bytes_total The row bytes_fetched of /proc/ficus/stats.",
            "# TYPE ficus_fetched_bytes_total counter",
            "ficus_fetched_bytes_total{volume=\"a\"} 7",
            "ficus_fetched_bytes_total{volume=\"b\"} 7",
        ];
        assert_eq!(metrics.to_text(), expected.join("\n"));
    }
}
