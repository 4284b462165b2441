// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The tables of /proc/ficus; see Documentation/reference/proc.md.

use super::grafts::Origin;
use super::surveyor::Survey;
use super::volumes::Volume;
use super::{faults, Host};
use crate::base::codec::checksum;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{now_ms, now_ns, share, Arc, Vec};
use crate::base::text::{Escaped, OrDash, Text};
use crate::layers::{LayerType, TYPES};
use crate::logical::{Shortfall, Standing};
use crate::model::ids::Label;
use crate::model::roster::{Access, Member};
use crate::physical;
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
    /// For rows of which some columns need the volume's disk.
    Surveyed(fn(&Host, &Arc<Volume>, &mut Text) -> Result),
    OfHost(fn(&Host, &mut Text) -> Result),
    OfLayers(&'static LayerType),
    /// It is told whether root is reading.
    ForReader(fn(&Host, bool, &mut Text) -> Result),
}

const fn report(name: &'static str, columns: &'static str, rows: Rows) -> Report {
    Report { name, private: false, columns, rows }
}

pub const REPORTS: &[Report] = &[
    report(
        "volumes",
        "name id store replica access mounts unpublished conflicts removed error contents retained send receive unadopted",
        Rows::Surveyed(volumes),
    ),
    report(
        "replicas",
        "volume replica host state incoming outgoing stalled heard error holds contents key",
        Rows::Surveyed(replicas),
    ),
    report("shares", "volume host key access root grant", Rows::OfEachVolume(shares)),
    report("peers", "host key direction age sent received", Rows::OfHost(peers)),
    report("grafts", "volume path replica host", Rows::ForReader(grafts)),
    report("remotes", "volume id replica host", Rows::OfHost(remotes)),
    Report { private: true, ..report("ignored", "volume pattern", Rows::OfEachVolume(ignored)) },
    Report { private: true, ..report("short", "volume path copies wanted", Rows::Surveyed(short)) },
    report("owners", "volume class owner number state", Rows::OfEachVolume(owners)),
    report("stats", "volume counter value", Rows::OfEachVolume(stats)),
    report("faults", "volume file action error path advice", Rows::ForReader(faults::report)),
    report("opening", "volume files", Rows::OfHost(opening)),
    Report {
        private: true,
        ..report("conflicts", "volume kind path original", Rows::Surveyed(conflicts))
    },
];

static LAYER_REPORTS: [Option<Report>; TYPES.len()] = {
    let (mut all, mut index) = ([const { None }; TYPES.len()], 0);
    while index < TYPES.len() {
        if let Some(table) = &TYPES[index].table {
            all[index] = Some(report(table.name, table.columns, Rows::OfLayers(TYPES[index])));
        }
        index += 1;
    }
    all
};

/// The host's own tables, and those of the optional layers.
pub fn reports() -> impl Iterator<Item = &'static Report> {
    REPORTS.iter().chain(LAYER_REPORTS.iter().flatten())
}

impl Report {
    pub fn read(&self, host: &Host, for_root: bool) -> Result<Text> {
        let mut text = Text::default();
        text.line(format_args!("# {}", self.columns))?;
        match self.rows {
            Rows::OfEachVolume(rows) => {
                for volume in &host.volumes.all()? {
                    // One that is being detached has no rows.
                    rows(volume, &mut text).unless(Error::ENODEV)?;
                }
            }
            Rows::Surveyed(rows) => {
                for volume in &host.volumes.all()? {
                    rows(host, volume, &mut text).unless(Error::ENODEV)?;
                }
            }
            Rows::OfHost(rows) => rows(host, &mut text)?,
            Rows::OfLayers(kind) => host.stacks.layers.report(kind, &mut text)?,
            Rows::ForReader(rows) => rows(host, for_root, &mut text)?,
        }
        Ok(text)
    }
}

/// The rows of `replicas`, in which none is in sync but by its answer to this call.
#[inline(never)]
pub(super) fn confirm(
    host: &Host,
    name: Option<Label>,
    milliseconds: u64,
    reply: &mut Text,
) -> Result {
    let (since, deadline) = (now_ns(), now_ms().saturating_add(milliseconds));
    let mut volumes = host.volumes.all()?;
    volumes.retain(|volume| name.is_none_or(|name| name == volume.name()));
    // All are asked before any is waited for.
    for is_final in [false, true] {
        for volume in &volumes {
            let deadline = if is_final { deadline } else { 0 };
            let standing = |member: &Member| {
                volume.logical.group()?.confirmed_standing(member, since, deadline)
            };
            let found = standings(volume, &standing).unless(Error::ENODEV)?;
            if let Some(found) = found.filter(|_| is_final) {
                replica_rows(host, volume, found, reply).unless(Error::ENODEV)?;
            }
        }
    }
    Ok(())
}

/// Adds the rows that `write` gives. If they `need_disk`, it is called with a survey; and again
/// without one if the disk does not answer.
#[inline(never)]
fn survey(
    host: &Host,
    volume: &Arc<Volume>,
    need_disk: bool,
    text: &mut Text,
    write: impl Fn(&Volume, Option<&Survey>, &mut Text) -> Result + Clone + Send + 'static,
) -> Result {
    if need_disk {
        let (shared, write) = (volume.clone(), write.clone());
        let read = move |survey: &Survey, text: &mut Text| write(&shared, Some(survey), text);
        if let Some(rows) = host.surveyor.read(volume.target().volume, read)? {
            return text.append(&rows);
        }
    }
    write(volume, None, text)
}

fn replica_rows(
    host: &Host,
    volume: &Arc<Volume>,
    standings: Standings,
    text: &mut Text,
) -> Result {
    let need_disk = volume.replica.summary()?.removed > 0
        || standings.iter().any(|(_, standing)| standing.unsent_from.is_some());
    let standings = share(standings)?;
    survey(host, volume, need_disk, text, move |volume, survey, text| {
        standings.iter().try_for_each(|(member, it)| replica_row(volume, member, it, survey, text))
    })
}

fn contents(member: &Member) -> &'static str {
    if member.skeletal {
        "skeletal"
    } else {
        "full"
    }
}

fn volumes(host: &Host, volume: &Arc<Volume>, text: &mut Text) -> Result {
    survey(host, volume, volume.replica.is_second_class(), text, volume_row)
}

fn volume_row(volume: &Volume, survey: Option<&Survey>, text: &mut Text) -> Result {
    // A failing disk must not hide the row that tells of it.
    let unadopted = survey.and_then(|_| physical::unadopted(&volume.replica).ok());
    let (identity, summary) = (volume.replica.identity, volume.replica.summary()?);
    text.line(format_args!(
        "{} {} {} {} {} {} {} {} {} {} {} {} {} {} {}",
        identity.name,
        identity.volume,
        Escaped(&volume.replica.path),
        identity.replica,
        volume.replica.access().word(),
        volume.replica.mounts.count(),
        summary.unpublished,
        summary.conflicts,
        summary.removed,
        OrDash(summary.fault),
        contents(&volume.replica.member()),
        summary.retained,
        OrDash(volume.replica.outgoing.rate()),
        OrDash(volume.replica.incoming.rate()),
        unadopted.unwrap_or(volume.replica.is_second_class().into()),
    ))
}

fn replicas(host: &Host, volume: &Arc<Volume>, text: &mut Text) -> Result {
    let group = volume.logical.group()?;
    replica_rows(host, volume, standings(volume, &|member| group.standing(member))?, text)
}

type Standings = Vec<(Member, Standing)>;

fn standings(volume: &Volume, of: &dyn Fn(&Member) -> Result<Standing>) -> Result<Standings> {
    let mut standings = Vec::new();
    for member in volume.replica.roster()?.members() {
        standings.push((*member, of(member)?))?;
    }
    Ok(standings)
}

fn replica_row(
    volume: &Volume,
    member: &Member,
    standing: &Standing,
    survey: Option<&Survey>,
    text: &mut Text,
) -> Result {
    let outgoing = match standing.unsent_from.filter(|_| survey.is_some()) {
        Some(cursor) => Some(volume.replica.entries_after(cursor)?),
        None => standing.outgoing,
    };
    let holds = survey.is_some() && physical::is_held_by(&volume.replica, member)?;
    survey.into_iter().for_each(Survey::advance);
    text.line(format_args!(
        "{} {} {} {} {} {} {} {} {} {} {} {}",
        volume.name(),
        member.replica,
        member.host.name,
        standing.state.word(),
        OrDash(standing.incoming),
        OrDash(outgoing),
        OrDash(standing.stalled),
        OrDash(standing.heard_seconds),
        OrDash(standing.error),
        if holds { "yes" } else { "no" },
        contents(member),
        member.host.key,
    ))
}

fn shares(volume: &Volume, text: &mut Text) -> Result {
    for grant in
        volume.replica.roster()?.grants().iter().filter(|grant| grant.access != Access::None)
    {
        // These stay the same when the grant moves to its host's next key.
        let origin = Text::of(format_args!(
            "{} {} {}",
            volume.target().volume,
            grant.host.name,
            grant.stamp
        ))
        .whole()?;
        text.line(format_args!(
            "{} {} {} {} {} {:016x}",
            volume.name(),
            grant.host.name,
            grant.host.key,
            grant.access.word(),
            if grant.root { "trusted" } else { "squashed" },
            checksum(origin.as_bytes()),
        ))?;
    }
    Ok(())
}

fn owners(volume: &Volume, text: &mut Text) -> Result {
    physical::list_owners(&volume.replica)?.iter().try_for_each(|row| {
        let (class, owner) = (row.class.word(), Escaped(&row.spelling));
        let state = if row.missing { "missing" } else { "account" };
        text.line(format_args!("{} {class} {owner} {} {state}", volume.name(), row.local))
    })
}

fn peers(host: &Host, text: &mut Text) -> Result {
    for connection in host.routes.all()?.iter().filter_map(|route| route.connection()) {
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
    let (group, (versions, bytes)) = (volume.logical.group()?, volume.replica.history.totals());
    let mut counters = volume.replica.stats.all().chain([
        ("new_versions", group.cached_versions() as u64),
        ("kept_versions", versions),
        ("kept_bytes", bytes),
        ("under_replicated", group.short.count() as u64),
    ]);
    counters.try_for_each(|(counter, value)| {
        text.line(format_args!("{} {counter} {value}", volume.name()))
    })
}

fn opening(host: &Host, text: &mut Text) -> Result {
    let scans = host.volumes.reservations.scans()?;
    scans.iter().try_for_each(|(name, files)| text.line(format_args!("{name} {files}")))
}

/// Stands in for rows that cannot be read now.
fn note_stall(volume: &Volume, text: &mut Text) -> Result {
    text.line(format_args!("# {}: its disk is not answering", volume.name()))
}

fn short(host: &Host, volume: &Arc<Volume>, text: &mut Text) -> Result {
    const MAX_ROWS: usize = 1000;
    if volume.logical.group()?.short.count() == 0 {
        return Ok(());
    }
    survey(host, volume, true, text, |volume, survey, text| {
        let Some(survey) = survey else { return note_stall(volume, text) };
        for (id, Shortfall { copies, wanted }) in volume.logical.group()?.short.list(MAX_ROWS)? {
            if let Some(path) = physical::path_of_file(&volume.replica, id)? {
                text.line(format_args!("{} {} {copies} {wanted}", volume.name(), Escaped(&path)))?;
            }
            survey.advance();
        }
        Ok(())
    })
}

fn conflicts(host: &Host, volume: &Arc<Volume>, text: &mut Text) -> Result {
    if volume.replica.summary()?.conflicts == 0 {
        return Ok(());
    }
    survey(host, volume, true, text, |volume, survey, text| {
        let Some(survey) = survey else { return note_stall(volume, text) };
        physical::list_conflicts(&volume.replica, None, &mut |row| {
            survey.advance();
            text.line(format_args!("{} {row}", volume.name()))
        })
    })
}

/// A graft point may lie in a directory that is closed to the reader.
fn grafts(host: &Host, for_root: bool, text: &mut Text) -> Result {
    for graft in host.grafter.all()?.iter().filter(|graft| graft.mount.is_there()) {
        let (replica, host) = match &graft.origin {
            Origin::Local(replica, host) => Some((*replica, *host)),
            Origin::Remote(remote) => remote.selected(),
        }
        .unzip();
        text.line(format_args!(
            "{} {} {} {}",
            graft.name,
            OrDash(for_root.then_some(Escaped(&graft.path))),
            OrDash(replica),
            OrDash(host)
        ))?;
    }
    Ok(())
}

fn remotes(host: &Host, text: &mut Text) -> Result {
    for remote in &host.stacks.remotes()? {
        let (target, (replica, host)) = (remote.target(), remote.selected().unzip());
        text.line(format_args!(
            "{} {} {} {}",
            target.name,
            target.volume,
            OrDash(replica),
            OrDash(host)
        ))?;
    }
    Ok(())
}

fn ignored(volume: &Volume, text: &mut Text) -> Result {
    let roster = volume.replica.roster()?;
    let mut patterns = roster.ignored.active();
    patterns
        .try_for_each(|pattern| text.line(format_args!("{} {}", volume.name(), Escaped(pattern))))
}
