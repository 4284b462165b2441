// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds how much work a tree will be, so that progress can be shown.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

/// The most time that a command is held up by this.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Extent {
    pub names: u64,
    pub bytes: u64,
}

/// Adds up `weigh` of the regular files at and below `top`, unless that would take long.
pub fn briefly(top: &Path, weigh: impl Fn(&Metadata) -> u64) -> Option<u64> {
    let start = Instant::now();
    for_as_long_as(|| start.elapsed() < PATIENCE, top, weigh).map(|extent| extent.bytes)
}

pub fn for_as_long_as(
    is_wanted: impl Fn() -> bool,
    top: &Path,
    weigh: impl Fn(&Metadata) -> u64,
) -> Option<Extent> {
    let (device, mut total) = (top.metadata().ok()?.dev(), Extent::default());
    let mut waiting = vec![fs::canonicalize(top).ok()?];
    while let Some(path) = waiting.pop() {
        is_wanted().then_some(())?;
        match path.symlink_metadata() {
            Ok(found) if found.is_file() => total.bytes = total.bytes.saturating_add(weigh(&found)),
            Ok(found) if found.is_dir() && found.dev() == device && !path.ends_with(".ficus") => {
                waiting
                    .extend(fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path()));
            }
            _ => {}
        }
        total.names += 1;
    }
    Some(total)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_survey_passes_over_links_and_the_stores_own_files() {
        let top = tempfile::tempdir().unwrap();
        for (dir, bytes) in [("a", 3), ("a/b", 4), (".ficus", 100)] {
            fs::create_dir(top.path().join(dir)).unwrap();
            fs::write(top.path().join(dir).join("file"), vec![0; bytes]).unwrap();
        }
        std::os::unix::fs::symlink("a", top.path().join("link")).unwrap();
        assert_eq!(briefly(top.path(), Metadata::len), Some(7));
        let survey = |is_wanted| for_as_long_as(|| is_wanted, top.path(), Metadata::len);
        assert_eq!((survey(true), survey(false)), (Some(Extent { names: 7, bytes: 7 }), None));
    }
}
