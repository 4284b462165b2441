// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The `ficus` command, which is also the mount helper when it is run as `mount.ficus`.

mod advice;
mod auto;
mod check;
mod cli;
mod conflicts;
mod contents;
mod deep;
mod deputy;
mod difference;
mod doctor;
mod graft;
mod host;
mod invite;
mod join;
mod live;
mod manual;
mod metrics;
mod mount_helper;
mod mounts;
mod output;
mod owner;
mod peer;
mod policy;
mod progress;
mod rejoin;
mod removal;
mod replica;
mod resolve;
mod resolvers;
mod restore;
mod rotation;
mod status;
mod store;
mod survey;
mod versions;
mod volume;
mod xattr;

use std::io::Write;
use std::path::Path;
use std::process::{self, ExitCode};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use ficus_common::accounts::Class;
use ficus_common::control::{self, Access};
use ficus_common::name::Name;
use ficus_common::text::{one_line, tell};

use crate::cli::{
    Command, GraftCommand, HostPart, OwnerCommand, PeerCommand, PolicyCommand, ReplicaCommand,
    VolumeCommand,
};

fn main() -> ExitCode {
    let called = std::env::args_os().next().unwrap_or_default();
    if Path::new(&called).ends_with("mount.ficus") {
        return mount_helper::run(parse(mount_helper::USAGE_STATUS)).unwrap_or_else(|error| {
            tell("mount.ficus", &format!("{error:#}"));
            ExitCode::from(mount_helper::FAILURE_STATUS)
        });
    }
    match run(parse(2)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::warn(&format!("{:#}", advice::complete(error)));
            ExitCode::FAILURE
        }
    }
}

/// As clap's own `parse`, except that arguments quoted in a complaint cannot drive the terminal.
fn parse<T: Parser>(usage_status: i32) -> T {
    T::try_parse().unwrap_or_else(|error| {
        if !error.use_stderr() {
            error.exit();
        }
        for line in error.to_string().lines() {
            let _ = writeln!(std::io::stderr(), "{}", one_line(line));
        }
        process::exit(usage_status)
    })
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Host { part: Some(HostPart::Key), .. } => host::show_key(),
        Command::Host { part: None, format } => host::show(format.json),
        Command::Host { part: Some(HostPart::Rotate), .. } => rotation::run(),
        Command::Invite(options) => invite::run(&options),
        Command::Join(options) => join::run(&options),
        Command::Peer(command) => match command {
            PeerCommand::Add { host, key, address, no_dial } => {
                peer::add(host, key, address, no_dial)
            }
            PeerCommand::Remove { host } => peer::remove(&host, false),
            PeerCommand::Revoke { host } => peer::remove(&host, true),
            PeerCommand::List(format) => peer::list(format.json),
        },
        Command::Volume(command) => match command {
            VolumeCommand::Create { name, dir } => volume::create(&name, &dir),
            VolumeCommand::Share { name, hosts, read_only, second_class, no_root_squash } => {
                let access = match (read_only, second_class) {
                    (true, _) => Access::ReadOnly,
                    (_, true) => Access::SecondClass,
                    _ => Access::ReadWrite,
                };
                volume::share(&name, &hosts, access, no_root_squash)
            }
            VolumeCommand::Unshare { name, hosts } => volume::unshare(&name, &hosts),
            VolumeCommand::Ignore { name, patterns, format } if patterns.is_empty() => {
                volume::list_patterns(&name, format.json)
            }
            VolumeCommand::Ignore { name, patterns, .. } => volume::ignore(&name, &patterns, true),
            VolumeCommand::Unignore { name, patterns } => volume::ignore(&name, &patterns, false),
            VolumeCommand::Limit { name, send, receive, format } => {
                volume::limit(&name, send, receive, format.json)
            }
            VolumeCommand::Purge { name } => {
                control::purge(&name).with_context(|| format!("cannot purge {name}"))
            }
            VolumeCommand::List(format) => volume::list(format.json),
            VolumeCommand::Attach(which) => {
                which.name.as_ref().map_or_else(volume::attach_all, volume::attach)
            }
            VolumeCommand::Detach(which) => {
                which.name.as_ref().map_or_else(volume::detach_all, volume::detach)
            }
        },
        Command::Replica(command) => match command {
            ReplicaCommand::Add { name, dir, from, no_wait, skeletal } => {
                replica::add(&name, &dir, &from, !no_wait, skeletal)
            }
            ReplicaCommand::Move { name, dir, from } => removal::move_here(&name, &dir, &from),
            ReplicaCommand::Remove { name, drop_ignored } => removal::remove(&name, drop_ignored),
            ReplicaCommand::Forget { name, host } => replica::forget(&name, &host),
        },
        Command::Owner(command) => match command {
            OwnerCommand::List { name, format } => owner::list(&name, format.json),
            OwnerCommand::Map { name, assignment, group } => {
                owner::map(&name, if group { Class::Group } else { Class::User }, assignment)
            }
        },
        Command::Graft(command) => match command {
            GraftCommand::Add { path, source } => graft::add(&path, &source),
            GraftCommand::Remove { path } => graft::remove(&path),
            GraftCommand::Show { path, format } => graft::show(&path, format.json),
            GraftCommand::Prune => control::prune(None),
        },
        Command::Policy(command) => match command {
            PolicyCommand::Get { path, format } => policy::get(&path, format.json),
            PolicyCommand::Set { path, settings } => policy::set(&path, &settings),
        },
        Command::Pin { paths, format } => contents::keep_all(&paths, true, format.json),
        Command::Evict { paths, format } => contents::keep_all(&paths, false, format.json),
        Command::Where { path, format } => contents::whereabouts(&path, format.json),
        Command::Versions { path, format } => versions::list(&path, format.json),
        Command::Restore { path, version } => restore::run(&path, version),
        Command::Sync { path, with, timeout } => sync(&path, with.as_ref(), timeout),
        Command::Status { path, watch, format } => {
            status::show(path.as_deref(), watch, format.json)
        }
        Command::Check { name, repair, format } => check::run(&name, repair, format.json),
        Command::Conflicts { path, diff, format } => conflicts::list(&path, diff, format.json),
        Command::Resolve { path, keep: Some(keep), .. } => resolve::run(&path, &keep),
        Command::Resolve { path, keep: None, .. } => auto::at_path(&path),
        Command::Resolvers(format) => resolvers::list(format.json),
        Command::Doctor(format) => doctor::run(format.json),
        Command::Metrics(format) => metrics::show(format.json),
        Command::Completions { shell } => manual::completions(shell),
        Command::ManPage => manual::page(),
        Command::RunResolvers { name } => auto::unattended(&name),
    }
}

fn sync(path: &Path, with: Option<&Name>, seconds: u32) -> Result<()> {
    let volume = mounts::entered(path)?.volume;
    let sync = || control::sync(&volume, Duration::from_secs(seconds.into()), with);
    progress::during("syncing", &volume, progress::Goal::InStep(with), sync)
        .map_err(|error| output::advise(error, "see `ficus status`"))
        .with_context(|| format!("cannot sync {volume}"))
}
