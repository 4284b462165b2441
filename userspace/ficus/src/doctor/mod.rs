// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus doctor`: looks at all that Ficus needs, and changes nothing.

mod owners;
mod peers;
mod stores;
mod system;

use anyhow::{ensure, Result};
use console::Color;
use ficus_common::text::one_line;
use serde_json::json;

pub use self::system::check_module_is_installed;
use crate::output::{self, paint};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Level {
    Fine,
    /// Ficus works, but somebody should know.
    Warning,
    Problem,
}

impl Level {
    fn word(self) -> &'static str {
        match self {
            Self::Fine => "ok",
            Self::Warning => "warning",
            Self::Problem => "problem",
        }
    }
}

/// A level, and a sentence that says what was found and, unless all is well, what to do.
type Verdict = (Level, String);

fn fine(text: impl Into<String>) -> Result<Verdict> {
    Ok((Level::Fine, text.into()))
}

fn warning(text: impl Into<String>) -> Result<Verdict> {
    Ok((Level::Warning, text.into()))
}

#[derive(Default)]
struct Findings(Vec<(String, Verdict)>);

impl Findings {
    /// A check that fails has found a problem.
    fn add(&mut self, subject: impl Into<String>, outcome: Result<Verdict>) {
        let problem = |error| (Level::Problem, one_line(format!("{error:#}")));
        self.0.push((subject.into(), outcome.unwrap_or_else(problem)));
    }
}

pub fn run(json: bool) -> Result<()> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "only root can see all that matters; run this as root"
    );
    let mut findings = Findings::default();
    system::examine(&mut findings);
    stores::examine(&mut findings);
    owners::examine(&mut findings);
    peers::examine(&mut findings);
    let Findings(findings) = findings;
    if json {
        let items = findings.iter().map(|(subject, (level, message))| {
            json!({"subject": subject, "level": level.word(), "message": message})
        });
        output::json(&items.collect())?;
    } else {
        for (subject, (level, message)) in &findings {
            let color = match level {
                Level::Fine => Color::Green,
                Level::Warning => Color::Yellow,
                Level::Problem => Color::Red,
            };
            let level = paint(&format!("{:7}", level.word()), color);
            output::line(&format!("{level} {subject}: {message}"))?;
        }
    }
    let problems = findings.iter().filter(|(_, (level, _))| *level == Level::Problem).count();
    let problems = problems as u64;
    ensure!(problems == 0, "found {}; start with the first", output::count(problems, "problem"));
    Ok(())
}
