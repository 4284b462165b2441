// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the daemon tells the commands of two running hosts that have one key, as a cloned disk has.

use std::fs::{self, DirEntry};
use std::time::Duration;

use anyhow::Result;
use ficus_common::key::Key;
use ficus_common::text::one_line;
use ficus_common::{edit, runtime};

const PREFIX: &str = "twins-";
/// The host that is turned away dials every few seconds for as long as it runs.
const LIFE: Duration = Duration::from_secs(15);

pub const CURE: &str = "on the copy, remove /etc/ficus/host.key, set another host name and \
                        reboot; then pair with it and share its volumes again";

#[derive(Clone)]
pub struct Twins {
    pub key: Key,
    /// A sentence that says where they are.
    pub account: String,
}

impl Twins {
    pub fn publish(&self) -> Result<()> {
        let path = runtime::directory()?.join(format!("{PREFIX}{}", self.key));
        edit::replace(&path, self.account.clone().into_bytes())
    }

    /// Those that the daemon has just met.
    pub fn recent() -> Vec<Self> {
        let read = |entry: DirEntry| {
            let key = entry.file_name().to_str()?.strip_prefix(PREFIX)?.parse().ok()?;
            entry.metadata().ok()?.modified().ok()?.elapsed().ok().filter(|age| *age < LIFE)?;
            Some(Self { key, account: one_line(fs::read(entry.path()).ok()?) })
        };
        let entries = runtime::directory().into_iter().flat_map(fs::read_dir).flatten();
        entries.flatten().filter_map(read).collect()
    }
}
