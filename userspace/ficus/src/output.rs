// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Standard output: lines, aligned tables and JSON.

use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{anyhow, Context, Error, Result};
use console::{style, Color};
use ficus_common::escape::escape;
use ficus_common::text::{is_hidden, show, tell};
use serde_json::Value;

pub fn line(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        // The reader, such as head(1), has all that it wants.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write the output"),
    }
}

pub fn warn(message: &str) {
    tell("ficus", message);
}

/// A remark for someone at a terminal, which scripts are spared.
pub fn aside(text: &str) {
    if io::stderr().is_terminal() {
        let _ = writeln!(io::stderr(), "{text}");
    }
}

/// Coloured if standard output is a terminal and NO_COLOR is not set.
pub fn paint(text: &str, color: Color) -> String {
    style(text).fg(color).to_string()
}

/// Adds what to do next to an error.
pub fn advise(error: Error, advice: &str) -> Error {
    anyhow!("{}; {advice}", format!("{error:#}").trim_end_matches('.'))
}

/// One item's failure does not stop the others.
pub fn each<T>(items: impl Iterator<Item = T>, act: impl Fn(T) -> Result<()>) -> Result<()> {
    let mut failures: Vec<_> = items.filter_map(|item| act(item).err()).collect();
    let last = failures.pop();
    failures.iter().for_each(|error| warn(&format!("{error:#}")));
    last.map_or(Ok(()), Err)
}

/// "12 bytes" or "3.4 MiB".
pub fn size(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.into_iter().find(|(shift, _)| bytes >> shift > 0) {
        Some((shift, unit)) => format!("{:.1} {unit}", bytes as f64 / (1u64 << shift) as f64),
        None => count(bytes, "byte"),
    }
}

/// "1 file" or "2 files".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// "90 seconds" or "3 hours".
pub fn span(seconds: u64) -> String {
    match seconds {
        0..120 => count(seconds, "second"),
        120..7200 => count(seconds / 60, "minute"),
        7200..172_800 => count(seconds / 3600, "hour"),
        _ => count(seconds / 86_400, "day"),
    }
}

/// A path as one word of a command that people may paste.
pub fn shell_word(path: &Path) -> String {
    let text = show(path);
    if text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        return text;
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

pub fn table<const N: usize>(headings: [&str; N], mut rows: Vec<[String; N]>) -> Result<()> {
    rows.insert(0, headings.map(str::to_owned));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        line(cells.collect::<Vec<_>>().join("  ").trim_end())
    })
}

/// Sets `object[key]`. JSON has only Unicode, so other bytes also go in `KEY_escaped`.
pub fn set_path(object: &mut Value, key: &str, path: &Path) {
    object[key] = path.to_string_lossy().into();
    if path.to_str().is_none() {
        object[format!("{key}_escaped")] = escape(path.as_os_str().as_bytes()).into();
    }
}

pub fn render(value: &Value) -> String {
    // JSON allows raw C1 controls and direction overrides in strings; terminals act on them.
    let mut text = String::new();
    for c in format!("{value:#}").chars() {
        if c != '\n' && is_hidden(c) {
            text += &format!("\\u{:04x}", u32::from(c));
        } else {
            text.push(c);
        }
    }
    text
}

pub fn json(value: &Value) -> Result<()> {
    line(&render(value))
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use serde_json::json;

    use super::*;

    #[test]
    fn json_carries_any_text_harmlessly() {
        let value = json!(["é\"\n\x1b[2J\x7f\u{9b}\u{202e}"]);
        let text = render(&value);
        assert!(!text.lines().any(|line| line.contains(is_hidden)));
        assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), value);
    }

    #[test]
    fn a_path_that_is_not_unicode_is_also_given_exactly() {
        let mut object = json!({});
        set_path(&mut object, "path", Path::new(OsStr::from_bytes(b"/caf\xe9")));
        assert_eq!(object, json!({"path": "/caf\u{fffd}", "path_escaped": "/caf\\351"}));
    }
}
