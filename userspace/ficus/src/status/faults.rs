// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The part of `ficus status` that names stuck files.

use std::os::fd::AsFd;

use ficus_common::name::Name;
use ficus_common::report::{self, Fault};
use ficus_common::text;
use serde_json::{json, Value};

use crate::{mounts, output};

const MAX_SHOWN: usize = 10;

#[derive(Default)]
pub struct Faults(Vec<Fault>);

impl From<Vec<Fault>> for Faults {
    fn from(mut faults: Vec<Fault>) -> Self {
        faults.sort_by_key(|it| (it.path.is_none(), it.path.clone()));
        Self(faults)
    }
}

/// The report hides every path from an ordinary user, who gets some by showing a mount.
fn through_a_mount(volume: &Name) -> Option<Vec<Fault>> {
    mounts::all().ok()?.iter().filter(|mount| mount.volume == *volume).find_map(|mount| {
        report::faults_for_user(volume, mounts::enter(&mount.point).ok()?.as_fd()).ok()
    })
}

impl Faults {
    pub fn of(volume: &Name, all: &[Fault]) -> Self {
        let own: Vec<_> = all.iter().filter(|it| it.volume == *volume).cloned().collect();
        let is_hidden = !own.is_empty() && own.iter().all(|it| it.path.is_none());
        is_hidden.then(|| through_a_mount(volume)).flatten().unwrap_or(own).into()
    }

    pub fn headline(&self) -> Option<String> {
        let verb = if self.0.len() == 1 { "is" } else { "are" };
        let files = output::count(self.0.len() as u64, "file");
        (!self.0.is_empty()).then(|| format!("{files} {verb} stuck"))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn lines(&self) -> impl Iterator<Item = String> + '_ {
        let shown =
            self.0.iter().take(MAX_SHOWN).map(|Fault { file, error, path, advice, .. }| {
                let name = path.as_ref().map_or_else(|| format!("the file {file}"), text::show);
                format!("  {name} {advice} ({error})")
            });
        let more = self.0.len().checked_sub(MAX_SHOWN).filter(|&more| more > 0);
        shown.chain(more.map(|more| format!("  and {more} more; see `ficus status --json`")))
    }

    pub fn to_json(&self) -> Value {
        let items = self.0.iter().map(|Fault { file, action, error, path, advice, .. }| {
            let mut item = json!({
                "file": file, "action": action, "error": error, "path": null, "advice": advice
            });
            path.iter().for_each(|path| output::set_path(&mut item, "path", path));
            item
        });
        items.collect()
    }
}
