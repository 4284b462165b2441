// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus check`.

use anyhow::{ensure, Context, Result};
use ficus_common::control;
use ficus_common::name::Name;
use ficus_common::reply::{Check, Finding};
use ficus_common::report::{self, Replica};
use ficus_common::text::show;
use serde_json::{json, Value};

use crate::progress::{self, Goal};
use crate::{output, volume};

pub fn run(name: &Name, repair: bool, json: bool) -> Result<()> {
    volume::attach(name)?;
    let attached = report::volumes()?.into_iter().find(|it| it.name == *name);
    let is_witness =
        |it: &Replica| it.volume == *name && matches!(it.state.as_str(), "in-sync" | "syncing");
    let contents = report::replicas()?.iter().any(is_witness);
    let goal =
        attached.as_ref().map_or(Goal::Unknown, |it| Goal::Checked { store: &it.store, contents });
    let check = |repair| {
        progress::during("checking", name, goal, || control::check(name, repair))
            .with_context(|| format!("cannot check {name}"))
    };
    let found = check(repair)?;
    // Only another look tells whether a repair has worked.
    let again = (repair && found.total > 0).then(|| check(false)).transpose()?;
    let left = again.as_ref().unwrap_or(&found);
    if json {
        output::json(&to_json(name, &found, left))?;
    } else {
        tell(name, &found, left)?;
    }
    let problems = output::count(left.total, "problem");
    let stuck = left.findings.iter().filter(|it| it.kind == "stuck").count() as u64;
    ensure!(
        stuck == 0 || stuck < left.total,
        "{name} has {problems}; each file goes on by itself once its cause is gone"
    );
    ensure!(
        repair || left.total == 0,
        "{name} has {problems}; `ficus check {name} --repair` mends without discarding anything"
    );
    ensure!(left.total == 0, "{name} still has {problems}; close the files that `ficus check {name}` lists, and repair it again");
    Ok(())
}

fn describe(Finding { kind, path, host, advice }: &Finding) -> String {
    let problem = match kind.as_str() {
        "unmarked" => "has no mark: it was put there beneath the mount, or has lost its xattrs",
        "mark" => "has a damaged mark, or another file's",
        "moved" => "was renamed, linked or unlinked beneath the mount",
        "edited" => "was edited beneath the mount",
        "attributes" => "had its mode or owner changed beneath the mount",
        "missing" => "was removed beneath the mount",
        "index" if path.is_some() => "is missing from a damaged index or log",
        "index" => return "an index, the log or the graveyard is damaged".to_owned(),
        "encrypted" => "is encrypted beneath the mount, and so is left out of the volume",
        "differs" => "differs, under one version, from the file",
        other => advice.as_deref().unwrap_or(other),
    };
    let subject = path.as_ref().map_or("a file".to_owned(), show);
    let place = host.as_ref().map(|host| format!(" on {host}")).unwrap_or_default();
    format!("{subject} {problem}{place}")
}

fn names(hosts: &[Name]) -> Vec<&str> {
    hosts.iter().map(Name::as_str).collect()
}

fn tell(name: &Name, found: &Check, left: &Check) -> Result<()> {
    found.findings.iter().try_for_each(|finding| output::line(&describe(finding)))?;
    if let more @ 1.. = found.total.saturating_sub(found.findings.len() as u64) {
        output::line(&format!("and {more} more"))?;
    }
    let compared = match names(&found.compared).join(", ") {
        hosts if hosts.is_empty() => String::new(),
        hosts => format!(" and compared with {hosts}"),
    };
    let verdict = match (found.total, left.total) {
        (0, _) => "no problems".to_owned(),
        (total, 0) => format!("{}, repaired", output::count(total, "problem")),
        (total, _) => output::count(total, "problem"),
    };
    output::line(&format!(
        "{name}: {} checked{compared}: {verdict}",
        output::count(found.files, "file")
    ))?;
    if left.total == 0 && found.findings.iter().any(|finding| finding.kind == "differs") {
        output::line(
            "Contents that differed are all kept; choose between them with `ficus conflicts`.",
        )?;
    }
    for host in &found.unreached {
        output::warn(&format!("contents were not compared with {host}, which cannot be reached"));
    }
    Ok(())
}

fn to_json(name: &Name, found: &Check, left: &Check) -> Value {
    let findings = found.findings.iter().map(|Finding { kind, path, host, advice }| {
        let mut item = json!({"kind": kind, "path": null, "host": host.as_ref().map(Name::as_str)});
        advice.iter().for_each(|advice| item["advice"] = advice.as_str().into());
        path.iter().for_each(|path| output::set_path(&mut item, "path", path));
        item
    });
    json!({
        "volume": name.as_str(),
        "files": found.files,
        "problems": found.total,
        "remaining": left.total,
        "findings": findings.collect::<Vec<_>>(),
        "compared": names(&found.compared),
        "unreached": names(&found.unreached),
    })
}
