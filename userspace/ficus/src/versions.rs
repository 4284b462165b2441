// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus versions`.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use ficus_common::control;
use ficus_common::reply::KeptVersion;
use ficus_common::text::show;
use nix::unistd::{Uid, User};
use serde_json::json;

use crate::output::{self, size};
use crate::{deep, mounts};

/// The real path, and its versions, oldest first.
pub fn find(given: &Path) -> Result<(PathBuf, Vec<KeptVersion>)> {
    let path = deep::canonicalize(given).map_or_else(|| mounts::real_path(given), Ok)?;
    let (existing, _) = deep::resolve(path.parent().unwrap_or(&path))?;
    let dir = existing.ancestors().find(|dir| deep::is_dir(dir)).unwrap_or(&path);
    mounts::entered(dir).map_err(|error| mounts::containing(given).err().unwrap_or(error))?;
    let versions = control::versions(mounts::enter(dir)?.as_fd(), path.strip_prefix(dir)?)
        .with_context(|| format!("cannot list the versions of {}", show(given)))?;
    Ok((path, versions))
}

pub fn numbered(path: &Path, version: &KeptVersion) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(format!(";{}", version.number));
    name.into()
}

pub fn none_kept(path: &Path) -> String {
    format!("this host keeps no version of {}; see keep-versions in `ficus policy get`", show(path))
}

fn time(seconds: i64) -> String {
    let time =
        jiff::Timestamp::from_second(seconds).map(|it| it.to_zoned(jiff::tz::TimeZone::system()));
    time.map_or(format!("@{seconds}"), |it| it.strftime("%F %T").to_string())
}

pub fn list(given: &Path, json: bool) -> Result<()> {
    ensure!(!deep::is_dir(given), "{} is a directory; only files have versions", show(given));
    let (path, versions) = find(given)?;
    if json {
        let items = versions.iter().map(|it| {
            let mut item = json!({
                "number": it.number,
                "fate": it.fate,
                "size": it.size,
                "modified": it.modified,
                "mode": it.mode,
                "uid": it.uid,
                "gid": it.gid,
            });
            output::set_path(&mut item, "path", &numbered(&path, it));
            item
        });
        return output::json(&items.collect());
    } else if versions.is_empty() {
        return output::line(&none_kept(given));
    }
    let rows = versions.into_iter().map(|it| {
        let user = User::from_uid(Uid::from_raw(it.uid)).ok().flatten();
        let owner = user.map_or(it.uid.to_string(), |user| show(Path::new(&user.name)));
        [it.number.to_string(), time(it.modified), size(it.size), it.mode, owner, it.fate]
    });
    output::table(["VERSION", "MODIFIED", "SIZE", "MODE", "OWNER", "FATE"], rows.collect())
}
