// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The resolver `union`: the lines that every version has appended are all kept.

use std::io::{Cursor, Read};

use anyhow::{ensure, Result};
use ficus_common::text::show;
use memchr::{memchr, memmem, memrchr};

use super::limit::Limit;
use super::versions::{Verdict, Versions};

/// The versions are merged in memory.
const MOST_MIB: u64 = 256;

pub fn merge<'a>(versions: &'a Versions<'a>, limit: &Limit<'_>) -> Result<Verdict<'a>> {
    let size = versions.all().map(|version| version.metadata.len()).fold(0, u64::saturating_add);
    ensure!(size <= MOST_MIB << 20, "its versions come to more than {MOST_MIB} MiB");
    let mut texts = Vec::new();
    for version in versions.all() {
        let mut text = Vec::new();
        version.contents()?.read_to_end(&mut text)?;
        ensure!(memchr(0, &text).is_none(), "{} is a binary file", show(version.name));
        limit.check()?;
        texts.push(text);
    }
    let merged = union(&texts);
    limit.check()?;
    if texts.first() == Some(&merged) {
        return Ok(Verdict::Keep(&versions.plain));
    }
    Ok(Verdict::Write(Box::new(Cursor::new(merged))))
}

/// The length of the whole lines that both begin with.
fn common_lines(a: &[u8], b: &[u8]) -> usize {
    let same = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    memrchr(b'\n', &a[..same]).map_or(0, |end| end + 1)
}

/// Whether `text` has, consecutively, all the lines that `part` has after their common ones.
fn includes(text: &[u8], part: &[u8]) -> bool {
    // Both start with a newline, so a match is of whole lines.
    let start = common_lines(text, part).saturating_sub(1);
    memmem::find(&text[start..], &part[start..]).is_some()
}

/// The result depends on the contents alone, and not on their order.
fn union(texts: &[Vec<u8>]) -> Vec<u8> {
    let framed = texts.iter().map(|text| {
        let end: &[u8] = if text.is_empty() || text.ends_with(b"\n") { b"" } else { b"\n" };
        [b"\n", &text[..], end].concat()
    });
    let mut texts: Vec<_> = framed.collect();
    texts.sort();
    // Another host's result can meet a version that is already part of it.
    let is_part = |part: &[u8]| texts.iter().any(|it| it.len() > part.len() && includes(it, part));
    let (mut merged, mut previous) = (Vec::new(), &b"\n"[..]);
    for text in texts.iter().filter(|text| !is_part(text)) {
        merged.extend(&text[common_lines(previous, text)..]);
        previous = text;
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(texts: &[&str]) -> String {
        let texts: Vec<_> = texts.iter().map(|text| text.as_bytes().to_vec()).collect();
        String::from_utf8(union(&texts)).unwrap()
    }

    #[test]
    fn common_lines_come_once_and_further_lines_follow() {
        for (texts, expected) in [
            (&["0\nb\nx\n", "0\na\nx\n"][..], "0\na\nx\nb\nx\n"),
            (&["0\nab\n", "0\nb\n"], "0\nab\nb\n"),
            (&["0\na1", "0\na2"], "0\na1\na2\n"),
            (&["0\r\nb\r\n", "0\r\na\r\n"], "0\r\na\r\nb\r\n"),
            (&["0\na\n2\n", "0\nb\n", "0\na\n1\n"], "0\na\n1\n2\nb\n"),
            (&["", "a\na\n", "a\na\n"], "a\na\n"),
            (&["", ""], ""),
        ] {
            assert_eq!(of(texts), expected, "{texts:?}");
        }
    }

    #[test]
    fn a_result_absorbs_the_versions_that_it_came_from() {
        let versions = ["0\nb\nc\n", "0\na\n", "0\nd\n"];
        let result = of(&versions);
        for version in versions {
            assert_eq!(of(&[version, &result]), result);
        }
    }

    #[test]
    fn order_does_not_matter_and_no_line_is_lost() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..5000 {
            let mut text =
                || (0..rng.usize(..9)).map(|_| ['a', 'b', '\n'][rng.usize(..3)]).collect();
            let texts: [String; 3] = [text(), text(), text()];
            let mut texts = texts.each_ref().map(String::as_str);
            let result = of(&texts);
            rng.shuffle(&mut texts);
            assert_eq!(of(&texts), result);
            for text in texts {
                let mut rest = result.lines();
                assert!(text.lines().all(|line| rest.any(|kept| kept == line)), "{texts:?}");
            }
        }
    }
}
