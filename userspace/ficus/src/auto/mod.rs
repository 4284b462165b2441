// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Settles conflicts by the rules in `/etc/ficus/resolvers`.

mod command;
mod failures;
mod limit;
mod newest;
mod owner;
#[cfg(test)]
mod tests;
mod union;
mod versions;
pub mod view;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use anyhow::{ensure, Context, Result};
use ficus_common::control::has_writers;
use ficus_common::name::Name;
use ficus_common::report;
use ficus_common::resolvers::{self, Resolver, Rule, Rules};
use ficus_common::text::show;
use nix::unistd::geteuid;

use self::failures::Failures;
use self::limit::{Limit, Stop};
use self::owner::Owner;
use self::versions::{Unsteady, Verdict, Versions, WriterTest};
use crate::conflicts::{self, Group};
use crate::mounts::{self, Mount};
use crate::{deep, output};

/// The caller's conflicts between versions that sit side by side, with paths from the root.
fn side_by_side(volume: &Name, mount: Option<&Mount>) -> Result<Vec<Group>> {
    let mut rows = conflicts::rows(volume, mount)?;
    rows.retain(|row| matches!(row.kind.as_str(), "update" | "name"));
    Ok(conflicts::group(rows))
}

/// `ficus resolve --auto`.
pub fn at_path(path: &Path) -> Result<()> {
    let rules = Rules::load()?;
    let (mount, top) = mounts::place(path)?;
    deep::symlink_metadata(path).with_context(|| format!("cannot reach {}", show(path)))?;
    let (volume, is_root) = (&mount.volume, geteuid().is_root());
    let _turn = is_root.then(|| Failures::lock(volume)).transpose()?;
    let stop = Stop::catch()?;
    let wanted = |path: &Path| path.starts_with(&top);
    let groups = side_by_side(volume, Some(&mount))?;
    for group in groups.iter().filter(|it| it.paths().any(|path| wanted(path))) {
        let Some(rule) = rules.find(volume, &group.path) else { continue };
        let dir = if is_root {
            view::in_private_mount(volume, &group.path)
        } else {
            view::in_mount(&mount, &group.path)
        };
        if let Err(error) =
            dir.and_then(|dir| settle(dir.as_fd(), volume, group, rule, &stop, has_writers))
        {
            output::warn(&complaint(volume, group, rule, &error));
        }
        stop.check()?;
    }
    let left = conflicts::find(&mount, wanted)?.len() as u64;
    ensure!(
        left == 0,
        "{} left that no rule in {} has settled; see `ficus conflicts`",
        output::count(left, "conflict"),
        resolvers::PATH
    );
    Ok(())
}

/// For the daemon, which asks again and again while conflicts remain.
pub fn unattended(volume: &Name) -> Result<()> {
    let rules = Rules::load()?;
    let mut failures = Failures::lock(volume)?;
    let stop = Stop::catch()?;
    let Some(attached) = report::volumes()?.into_iter().find(|row| row.name == *volume) else {
        return Ok(());
    };
    for group in &side_by_side(volume, None)? {
        let Some(rule) = rules.find(volume, &group.path) else { continue };
        let attempt = fingerprint(&attached.store, group, rule);
        if failures.recall(attempt) {
            continue;
        }
        let dir = view::in_private_mount(volume, &group.path);
        match dir.and_then(|dir| settle(dir.as_fd(), volume, group, rule, &stop, has_writers)) {
            Ok(()) => output::warn(&format!(
                "{volume}: resolved {} with {}",
                show(&group.path),
                rule.resolver.name()
            )),
            Err(error) if error.is::<Unsteady>() => {}
            Err(error) => {
                stop.check()?;
                output::warn(&complaint(volume, group, rule, &error));
                failures.add(attempt)?;
            }
        }
        stop.check()?;
    }
    failures.forget_the_rest()
}

fn complaint(volume: &Name, group: &Group, rule: &Rule, error: &anyhow::Error) -> String {
    let (path, resolver) = (show(&group.path), rule.resolver.name());
    format!("{volume}: cannot resolve {path} with {resolver}: {error:#}")
}

/// Changes with the rule or any version. It is read from the store, so that a conflict which only
/// stands there causes no mount.
fn fingerprint(store: &Path, group: &Group, rule: &Rule) -> u64 {
    let mut hasher = DefaultHasher::new();
    let dir = view::in_tree(store, &group.path).ok();
    let stamps = dir.map(|dir| versions::stamps(dir.as_fd(), group));
    (rule, group.paths().collect::<Vec<_>>(), stamps).hash(&mut hasher);
    hasher.finish()
}

fn settle(
    dir: BorrowedFd<'_>,
    volume: &Name,
    group: &Group,
    rule: &Rule,
    stop: &Stop,
    has_writers: WriterTest,
) -> Result<()> {
    let limit = Limit::new(rule.limit, stop);
    let versions = Versions::open(dir, group, has_writers)?;
    let owner = Owner::of(&versions.plain.metadata)?;
    versions.check_at_rest()?;
    let verdict = match &rule.resolver {
        Resolver::Newest => owner.act(|| newest::choose(&versions, &limit)),
        Resolver::Union => owner.act(|| union::merge(&versions, &limit)),
        Resolver::Command { program, arguments } => {
            let mut command = std::process::Command::new(program);
            command.env_clear().env("FICUS_VOLUME", volume.as_str()).env("FICUS_PATH", &group.path);
            command::run(command, arguments, &versions, &owner, &limit).map(Verdict::Write)
        }
    }?;
    versions.commit(verdict, &owner)
}
