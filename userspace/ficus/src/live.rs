// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a report up to date until it is interrupted.

use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use console::{truncate_str, Term};

const PAUSE: Duration = Duration::from_secs(1);

/// A terminal has it redrawn in place if `may_redraw`. Otherwise it is printed whenever it differs.
pub fn show(may_redraw: bool, report: impl Fn() -> Result<String>) -> Result<()> {
    let terminal = Term::stdout();
    let is_dumb = std::env::var_os("TERM").is_none_or(|name| name == "dumb");
    let redraws = may_redraw && terminal.is_term() && !is_dumb;
    let mut shown = None;
    loop {
        let text = report()?;
        let frame = if redraws { screenful(&text, terminal.size()) } else { text + "\n" };
        if shown.as_ref() != Some(&frame) {
            let mut out = io::stdout();
            match out.write_all(frame.as_bytes()).and_then(|()| out.flush()) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                other => other.context("cannot write the output")?,
            }
            shown = Some(frame);
        }
        thread::sleep(PAUSE);
    }
}

/// Overwrites the screen from its top, which unlike clearing it does not flicker.
fn screenful(text: &str, (rows, columns): (u16, u16)) -> String {
    let lines = text.lines().take(usize::from(rows).saturating_sub(1));
    let width = usize::from(columns).saturating_sub(1);
    let lines = lines.map(|line| format!("{}\x1b[K\n", truncate_str(line, width, "...")));
    format!("\x1b[H{}\x1b[J", lines.collect::<String>())
}
