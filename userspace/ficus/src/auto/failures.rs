// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Remembers from run to run which attempts failed. Its lock gives a volume one run at a time.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;

use anyhow::{Context, Result};
use ficus_common::name::Name;
use ficus_common::runtime;
use nix::fcntl::{Flock, FlockArg};

const TROUBLE: &str = "cannot keep the record of failed resolvers in /run/ficus";

pub struct Failures {
    file: Flock<File>,
    earlier: HashSet<u64>,
    /// Those that this run has met or made.
    standing: Vec<u64>,
}

impl Failures {
    pub fn lock(volume: &Name) -> Result<Self> {
        let (file, path) = runtime::resolver_failures(volume)?;
        let file =
            Flock::lock(file, FlockArg::LockExclusive).map_err(|(_, e)| e).context(TROUBLE)?;
        let text = fs::read_to_string(path).context(TROUBLE)?;
        let earlier = text.lines().filter_map(|line| line.parse().ok()).collect();
        Ok(Self { file, earlier, standing: Vec::new() })
    }

    pub fn recall(&mut self, attempt: u64) -> bool {
        let failed = self.earlier.contains(&attempt);
        self.standing.extend(failed.then_some(attempt));
        failed
    }

    pub fn add(&mut self, attempt: u64) -> Result<()> {
        self.standing.push(attempt);
        self.file.write_all(format!("{attempt}\n").as_bytes()).context(TROUBLE)
    }

    pub fn forget_the_rest(mut self) -> Result<()> {
        let text: String = self.standing.iter().map(|attempt| attempt.to_string() + "\n").collect();
        self.file.set_len(0).and_then(|()| self.file.write_all(text.as_bytes())).context(TROUBLE)
    }
}
