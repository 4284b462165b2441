// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus owner`.

use std::collections::BTreeMap;

use anyhow::{bail, ensure, Context, Result};
use ficus_common::accounts::{Accounts, Class, Nss};
use ficus_common::control;
use ficus_common::edit::Editor;
use ficus_common::name::Name;
use ficus_common::owners::{Assignment, Map, Maps, Owner, VolumeOwner};
use ficus_common::report::{self, Ownership};
use ficus_common::text::show;
use serde_json::{json, Value};

use crate::{deputy, output};

/// A bad line is told of, and stops nothing.
fn load_maps() -> Result<Maps> {
    let (maps, faults) = Maps::load_good_lines()?;
    faults.iter().for_each(|fault| output::warn(&format!("passing over {fault:#}")));
    Ok(maps)
}

/// The volume need not be here yet, so that its first files can arrive under their maps.
pub fn map(volume: &Name, class: Class, assignment: Assignment) -> Result<()> {
    let theirs = VolumeOwner { volume: volume.clone(), class, owner: assignment.theirs };
    let (editor, mut maps) = (Editor::lock()?, load_maps()?);
    match assignment.ours {
        Some(ours) => add(&mut maps, Map { theirs: theirs.clone(), ours })
            .with_context(|| format!("cannot map {theirs}"))?,
        None => {
            ensure!(
                maps.get(&theirs).is_some(),
                "{theirs} has no map; see `ficus owner list {volume}`"
            );
            // A second line for it would come into force.
            while maps.remove(&theirs).is_some() {
                (maps, _) = Maps::parse_good_lines(&maps.to_bytes())?;
            }
        }
    }
    editor.stage(&maps)?.commit()?;
    drop(editor);
    if !control::module_is_loaded() {
        return Ok(());
    }
    deputy::start();
    control::accounts_changed(volume).context("the change is saved, but files do not show it yet")
}

fn add(maps: &mut Maps, map: Map) -> Result<()> {
    let (class, ours) = (map.theirs.class, show(map.ours.to_string()));
    match map.ours.id(class, &Nss)? {
        None => bail!("this host has no {class} {ours}; add it first, or give a number"),
        Some(0) => bail!("{ours} is root, to which no other owner can be mapped"),
        Some(_) => maps.set(map),
    }
}

/// One owner of a volume, as `list` shows it.
#[derive(Default)]
struct Row {
    /// `None` for an owner that has a map, and that the volume does not have.
    shown: Option<Ownership>,
    mapped_to: Option<Owner>,
}

impl Row {
    fn state(&self) -> &'static str {
        match &self.shown {
            Some(it) if it.is_missing => "missing",
            Some(_) => "account",
            None => "unused",
        }
    }

    fn id(&self) -> Option<u32> {
        self.shown.as_ref().map(|it| it.id)
    }

    fn local_name(&self) -> Option<String> {
        let shown = self.shown.as_ref().filter(|it| !it.is_missing)?;
        Nss.name(shown.theirs.class, shown.id).ok()?
    }
}

pub fn list(volume: &Name, json: bool) -> Result<()> {
    let mut rows = BTreeMap::<_, Row>::new();
    for shown in report::owners()?.into_iter().filter(|it| it.theirs.volume == *volume) {
        let key = (shown.theirs.class, shown.theirs.owner.clone());
        rows.entry(key).or_default().shown = Some(shown);
    }
    for Map { theirs, ours } in load_maps()?.entries().filter(|it| it.theirs.volume == *volume) {
        rows.entry((theirs.class, theirs.owner.clone())).or_default().mapped_to =
            Some(ours.clone());
    }
    ensure!(
        !rows.is_empty()
            || report::volumes()?.iter().any(|it| it.name == *volume)
            || report::remotes()?.iter().any(|it| it.volume == *volume),
        "{volume} is neither attached nor mounted here; see `ficus volume list`"
    );
    if json {
        let items = rows.iter().map(|((class, owner), row)| {
            json!({
                "class": class.to_string(),
                "owner": owner.to_string(),
                "number": row.id(),
                "name": row.local_name(),
                "state": row.state(),
                "map": row.mapped_to.as_ref().map(Owner::to_string),
            })
        });
        return output::json(&items.collect());
    }
    let cell = |text: Option<String>| text.map_or("-".to_owned(), show);
    let cells = rows.iter().map(|((class, owner), row)| {
        [
            class.to_string(),
            owner.to_string(),
            cell(row.id().map(|id| id.to_string())),
            cell(row.local_name()),
            row.state().to_owned(),
            cell(row.mapped_to.as_ref().map(Owner::to_string)),
        ]
    });
    output::table(["CLASS", "OWNER", "NUMBER", "NAME", "STATE", "MAP"], cells.collect())
}

/// The owners in one volume for which this host has no account.
#[derive(Default)]
pub struct Missing(Vec<VolumeOwner>);

impl Missing {
    const MOST_NAMED: usize = 5;

    pub fn of(volume: &Name, owners: &[Ownership]) -> Self {
        let missing = owners.iter().filter(|it| it.is_missing && it.theirs.volume == *volume);
        Self(missing.map(|it| it.theirs.clone()).collect())
    }

    /// Who they are and what to do, if there are any.
    pub fn advice(&self) -> Option<String> {
        let VolumeOwner { volume, class, owner } = self.0.first()?;
        let named = self.0.iter().take(Self::MOST_NAMED);
        let mut list =
            named.map(|it| format!("{} {}", it.class, it.owner)).collect::<Vec<_>>().join(", ");
        if let more @ 1.. = self.0.len().saturating_sub(Self::MOST_NAMED) {
            list += &format!(" and {more} more in `ficus owner list {volume}`");
        }
        let flag = if *class == Class::Group { " --group" } else { "" };
        let assignment = output::shell_word(owner.to_string().as_ref()) + "=OURS";
        Some(format!(
            "no account here for {list}, whose rights go to nobody; add each, or map it as in \
             `ficus owner map {volume}{flag} {assignment}`"
        ))
    }

    pub fn to_json(&self) -> Value {
        let item = |it: &VolumeOwner| json!({"class": it.class.to_string(), "owner": it.owner.to_string()});
        self.0.iter().map(item).collect()
    }
}
