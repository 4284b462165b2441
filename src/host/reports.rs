// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The tables of /proc/ficus; see Documentation/proc.md.

use super::volumes::Volume;
use super::{snapshot, Host};
use crate::error::{Error, Result, Unless};
use crate::platform::now_ms;
use crate::replication::roster::Access;
use crate::text::{Escaped, OrDash, Text};
use core::sync::atomic::Ordering::SeqCst;

pub struct Report {
    pub name: &'static str,
    /// Only root may read it.
    pub private: bool,
    columns: &'static str,
    rows: Rows,
}

enum Rows {
    OfEachVolume(fn(&Volume, &mut Text) -> Result),
    OfHost(fn(&Host, &mut Text) -> Result),
    None,
}

const fn report(name: &'static str, columns: &'static str, rows: Rows) -> Report {
    Report { name, private: false, columns, rows }
}

pub const REPORTS: &[Report] = &[
    report(
        "volumes",
        "name id store replica access mounts unpublished conflicts removed error",
        Rows::OfEachVolume(volumes),
    ),
    report(
        "replicas",
        "volume replica host state incoming outgoing stalled heard error holds",
        Rows::OfEachVolume(replicas),
    ),
    report("shares", "volume host key access", Rows::OfEachVolume(shares)),
    report("peers", "host key direction age sent received", Rows::OfHost(peers)),
    report("grafts", "volume path replica host", Rows::None),
    report("stats", "volume counter value", Rows::OfEachVolume(stats)),
    Report {
        private: true,
        ..report("conflicts", "volume kind path original", Rows::OfEachVolume(conflicts))
    },
];

impl Host {
    pub fn report(&self, report: &Report) -> Result<Text> {
        let mut text = Text::default();
        text.line(format_args!("# {}", report.columns))?;
        match report.rows {
            Rows::OfEachVolume(rows) => {
                for volume in &self.volumes.all()? {
                    // One that is being detached has no rows.
                    rows(volume, &mut text).unless(Error::ENODEV)?;
                }
            }
            Rows::OfHost(rows) => rows(self, &mut text)?,
            Rows::None => {}
        }
        Ok(text)
    }
}

fn volumes(volume: &Volume, text: &mut Text) -> Result {
    let (identity, summary) = (volume.replica.identity, volume.replica.summary()?);
    text.line(format_args!(
        "{} {} {} {} {} {} {} {} {} {}",
        identity.name,
        identity.volume,
        Escaped(&volume.replica.path),
        identity.replica,
        if summary.read_only { Access::ReadOnly } else { Access::ReadWrite }.word(),
        volume.replica.mounts.count(),
        summary.unpublished,
        summary.conflicts,
        summary.removed,
        OrDash(summary.fault),
    ))
}

fn replicas(volume: &Volume, text: &mut Text) -> Result {
    for member in volume.replica.roster()?.members() {
        let standing = volume.logical.group()?.standing(member)?;
        text.line(format_args!(
            "{} {} {} {} {} {} {} {} {} {}",
            volume.name(),
            member.replica,
            member.host.name,
            standing.state.word(),
            OrDash(standing.incoming),
            OrDash(standing.outgoing),
            OrDash(standing.stalled),
            OrDash(standing.heard_seconds),
            OrDash(standing.error),
            if volume.replica.is_held_by(member)? { "yes" } else { "no" },
        ))?;
    }
    Ok(())
}

fn shares(volume: &Volume, text: &mut Text) -> Result {
    for grant in
        volume.replica.roster()?.grants().iter().filter(|grant| grant.access != Access::None)
    {
        text.line(format_args!(
            "{} {} {} {}",
            volume.name(),
            grant.host.name,
            grant.host.key,
            grant.access.word()
        ))?;
    }
    Ok(())
}

fn peers(host: &Host, text: &mut Text) -> Result {
    for connection in snapshot(&host.routes)?.iter().filter_map(|route| route.connection()) {
        text.line(format_args!(
            "{} {} {} {} {} {}",
            connection.peer.name,
            connection.peer.key,
            if connection.dialed { "dialed" } else { "accepted" },
            now_ms().saturating_sub(connection.since) / 1000,
            connection.sent.load(SeqCst),
            connection.received.load(SeqCst),
        ))?;
    }
    Ok(())
}

fn stats(volume: &Volume, text: &mut Text) -> Result {
    let cached = ("new_versions", volume.logical.group()?.cached_versions() as u64);
    let mut counters = volume.replica.stats.all().chain([cached]);
    counters.try_for_each(|(counter, value)| {
        text.line(format_args!("{} {counter} {value}", volume.name()))
    })
}

fn conflicts(volume: &Volume, text: &mut Text) -> Result {
    volume
        .replica
        .list_conflicts(None, &mut |row| text.line(format_args!("{} {row}", volume.name())))
}
