// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Configuration files in the manner of fstab: one entry a line, named by its first fields.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::{fmt, fs, io};

use anyhow::{bail, ensure, Context, Error, Result};

use crate::escape::unescape;
use crate::text::{is_hidden, show};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// One line of a particular file.
pub trait Entry: Sized {
    /// What no two lines may share.
    type Name: fmt::Display + PartialEq;
    const PATH: &'static str;
    /// The comment that a new file starts with.
    const HEADING: &'static str;

    fn parse(fields: &[OsString]) -> Result<Self>;
    fn format(&self) -> String;
    fn name(&self) -> &Self::Name;
    /// Fails if this entry and `other`, which has a different name, cannot share a file.
    fn check_against(&self, _other: &Self) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone)]
struct Line<E> {
    /// As it was read, line ending included, so that an edit leaves other lines alone.
    raw: Vec<u8>,
    entry: Option<E>,
}

#[derive(Clone)]
pub struct Table<E> {
    lines: Vec<Line<E>>,
}

/// The contents of a configuration file; a missing one is empty.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        other => other.with_context(|| format!("cannot read {}", show(path))),
    }
}

/// Splits after each LF, CRLF or lone CR.
fn split_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.chunk_by(|&a, &b| a != b'\n' && (a != b'\r' || b == b'\n'))
}

/// Splits a line before its comment or, failing that, its ending.
fn split_comment(line: &[u8]) -> (&[u8], &[u8]) {
    let words = line.split_inclusive(u8::is_ascii_whitespace);
    let before: usize = words.take_while(|word| !word.starts_with(b"#")).map(<[u8]>::len).sum();
    line.split_at(line[..before].trim_ascii_end().len())
}

fn parse_field(raw: &[u8]) -> Result<OsString> {
    if let Some(c) = String::from_utf8_lossy(raw).chars().find(|&c| is_hidden(c)) {
        bail!(
            "it has the invisible character U+{:04X}; retype it, or write {} if it is meant",
            u32::from(c),
            show(c.to_string())
        );
    }
    let bytes = unescape(raw)?;
    ensure!(!bytes.contains(&0), "a field cannot hold a zero byte; remove \\000");
    Ok(OsString::from_vec(bytes))
}

fn parse_fields(line: &[u8]) -> Result<Vec<OsString>> {
    ensure!(!line.contains(&0), "it holds a zero byte; save the file as UTF-8 text");
    let words = split_comment(line).0.split(u8::is_ascii_whitespace);
    words.filter(|word| !word.is_empty()).map(parse_field).collect()
}

/// Each line, after its place as `FILE:NUMBER`.
fn placed_lines<'a>(
    path: &'a str,
    text: &'a [u8],
) -> Result<impl Iterator<Item = (String, &'a [u8])>> {
    ensure!(
        !text.starts_with(b"\xff\xfe") && !text.starts_with(b"\xfe\xff"),
        "{path}:1: the file is in UTF-16 or UTF-32; save it as UTF-8"
    );
    Ok(split_lines(text).enumerate().map(move |(index, raw)| {
        // Joining files leaves a mark at the start of any line.
        (format!("{path}:{}", index + 1), raw.strip_prefix(BYTE_ORDER_MARK).unwrap_or(raw))
    }))
}

/// Gives `take` each line's fields, if any. An error gains the file and the line's number.
pub(crate) fn each_line(
    path: &str,
    text: &[u8],
    mut take: impl FnMut(&[OsString]) -> Result<()>,
) -> Result<()> {
    placed_lines(path, text)?.try_for_each(|(place, raw)| {
        parse_fields(raw).and_then(|fields| take(&fields)).context(place)
    })
}

impl<E: Entry> Table<E> {
    pub fn load() -> Result<Self> {
        Self::parse(&read(Path::new(E::PATH))?)
    }

    pub fn parse(text: &[u8]) -> Result<Self> {
        let (table, faults) = Self::parse_good_lines(text)?;
        faults.into_iter().next().map_or(Ok(table), Err)
    }

    /// Also gives the fault of each bad line. Such a line has no effect, and outlasts an edit.
    pub fn parse_good_lines(text: &[u8]) -> Result<(Self, Vec<Error>)> {
        let (mut table, mut faults) = (Self { lines: Vec::new() }, Vec::new());
        for (place, raw) in placed_lines(E::PATH, text)? {
            let entry = table.parse_entry(raw).unwrap_or_else(|fault| {
                faults.push(fault.context(place));
                None
            });
            table.lines.push(Line { raw: raw.to_vec(), entry });
        }
        Ok((table, faults))
    }

    fn parse_entry(&self, raw: &[u8]) -> Result<Option<E>> {
        let fields = parse_fields(raw)?;
        if fields.is_empty() {
            return Ok(None);
        }
        let entry = E::parse(&fields)?;
        let name = entry.name();
        ensure!(self.get(name).is_none(), "{name} is listed twice; remove one of its lines");
        self.entries().try_for_each(|other| entry.check_against(other))?;
        Ok(Some(entry))
    }

    pub fn entries(&self) -> impl Iterator<Item = &E> {
        self.lines.iter().filter_map(|line| line.entry.as_ref())
    }

    pub fn get(&self, name: &E::Name) -> Option<&E> {
        self.entries().find(|entry| entry.name() == name)
    }

    fn position(&self, name: &E::Name) -> Option<usize> {
        self.lines.iter().position(|line| line.entry.as_ref().is_some_and(|e| e.name() == name))
    }

    /// Adds `entry`, or puts it in place of the one with its name, keeping that line's comment.
    pub fn set(&mut self, entry: E) -> Result<()> {
        for other in self.entries().filter(|other| other.name() != entry.name()) {
            entry.check_against(other)?;
        }
        let mut raw = entry.format().into_bytes();
        if let Some(index) = self.position(entry.name()) {
            raw.extend(split_comment(&self.lines[index].raw).1);
            self.lines[index] = Line { raw, entry: Some(entry) };
            return Ok(());
        }
        let crlf = self.lines.first().is_some_and(|line| line.raw.ends_with(b"\r\n"));
        let ending: &[u8] = if crlf { b"\r\n" } else { b"\n" };
        match self.lines.last_mut() {
            None => {
                self.lines.push(Line { raw: [E::HEADING.as_bytes(), ending].concat(), entry: None })
            }
            Some(last) if !last.raw.ends_with(b"\n") => last.raw.extend(ending),
            Some(_) => {}
        }
        raw.extend(ending);
        self.lines.push(Line { raw, entry: Some(entry) });
        Ok(())
    }

    pub fn remove(&mut self, name: &E::Name) -> Option<E> {
        self.lines.remove(self.position(name)?).entry
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.lines.iter().flat_map(|line| &line.raw).copied().collect()
    }
}
