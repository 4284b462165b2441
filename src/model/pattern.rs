// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The patterns of paths that stay on the host where they were made, spelt as in `.gitignore`.

use super::ids::Dot;
use crate::base::codec::{checksum, coded_struct, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::Vec;

/// The most patterns that a volume may ever have had.
pub const MAX_PATTERNS: usize = 1024;
const MAX_LENGTH: usize = 255;
const ANY_DEPTH: &[u8] = b"**";

#[derive(Debug, PartialEq, Eq)]
pub struct Pattern {
    pub text: Vec<u8>,
    /// False once it is withdrawn.
    pub active: bool,
    /// The setting with the later stamp wins.
    pub stamp: Dot,
}
coded_struct!(Pattern { text, active, stamp });

/// In order of text.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Patterns(Vec<Pattern>);
coded_struct!(Patterns { 0 });

impl Patterns {
    pub fn active(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(|pattern| pattern.active).map(|pattern| &*pattern.text)
    }

    pub fn were_ever_used(&self) -> bool {
        !self.0.is_empty()
    }

    /// A hash that changes when the set of active patterns does.
    pub fn digest(&self) -> u64 {
        self.active().fold(0, |sum, pattern| sum ^ checksum(pattern))
    }

    pub(super) fn clock(&self) -> u64 {
        self.0.iter().fold(0, |clock, pattern| clock.max(pattern.stamp.counter))
    }

    /// Takes the pattern if its stamp is later than the stored one, and returns whether it did.
    pub fn set(&mut self, pattern: Pattern) -> Result<bool> {
        if !is_pattern(&pattern.text) {
            return Err(Error::EBADMSG);
        }
        let index = self.0.partition_point(|known| *known.text < *pattern.text);
        let full = self.0.len() >= MAX_PATTERNS;
        match self.0.get_mut(index) {
            Some(known) if known.text == pattern.text => {
                let later = pattern.stamp > known.stamp;
                if later {
                    *known = pattern;
                }
                Ok(later)
            }
            _ if full => Err(Error::EOVERFLOW),
            _ => self.0.insert(index, pattern).map(|()| true),
        }
    }

    pub(super) fn merge(&mut self, other: &Patterns) -> Result<bool> {
        other.0.iter().try_fold(false, |grew, pattern| {
            Ok(self.set(pattern.try_clone()?).unless(Error::EOVERFLOW)?.unwrap_or(false) || grew)
        })
    }

    /// A pattern that matches `path`, from the volume's root, or a directory above it.
    pub fn matching(&self, path: &[u8], is_directory: bool) -> Option<PatternId> {
        self.active().find(|pattern| covers(pattern, path, is_directory)).map(PatternId::of)
    }

    /// The pattern's text, or `None` once it is withdrawn.
    pub fn text(&self, id: PatternId) -> Option<&[u8]> {
        self.active().find(|pattern| PatternId::of(pattern) == id)
    }

    /// Whether what they match in this directory can depend on its path.
    pub fn reach_into(&self, path: &[u8]) -> bool {
        self.active().filter(|pattern| is_anchored(pattern)).any(|pattern| {
            let mut above = parts(pattern).take_while(|part| *part != ANY_DEPTH).zip(parts(path));
            above.all(|(glob, name)| glob_matches(glob, name))
        })
    }
}

/// Stands for a pattern in a mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PatternId(u32);
coded_struct!(PatternId { 0 });

impl PatternId {
    pub const NONE: PatternId = PatternId(0);

    fn of(pattern: &[u8]) -> PatternId {
        PatternId((checksum(pattern) as u32).max(1))
    }
}

/// Whether the pattern would match an entry of this name, in the right directory.
pub fn ends_in(pattern: &[u8], name: &[u8], is_directory: bool) -> bool {
    (is_directory || !pattern.ends_with(b"/"))
        && parts(pattern).last().is_some_and(|glob| glob_matches(glob, name))
}

fn parts(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|&byte| byte == b'/').filter(|part| !part.is_empty())
}

pub fn is_pattern(text: &[u8]) -> bool {
    text.len() <= MAX_LENGTH
        && !text.contains(&0)
        && !text.starts_with(b"!")
        && parts(text).next().is_some()
        && parts(text).all(|part| !matches!(part, b"." | b".."))
}

fn is_anchored(pattern: &[u8]) -> bool {
    pattern.strip_suffix(b"/").unwrap_or(pattern).contains(&b'/')
}

pub fn covers(pattern: &[u8], path: &[u8], is_directory: bool) -> bool {
    let depth = parts(path).count();
    let depth =
        if pattern.ends_with(b"/") && !is_directory { depth.saturating_sub(1) } else { depth };
    let above = (!is_anchored(pattern)).then_some(ANY_DEPTH);
    let pattern = above.into_iter().chain(parts(pattern)).chain([ANY_DEPTH]);
    wildcard(pattern, parts(path).take(depth), ANY_DEPTH, glob_matches)
}

fn glob_matches(glob: &[u8], name: &[u8]) -> bool {
    wildcard(Tokens(glob), name.iter(), b"*", |token, &byte| token_matches(token, byte))
}

/// Matches a sequence in which `star` stands for any run. Going back only to the latest star is
/// enough, so the time is at most the product of the lengths.
fn wildcard<'p, S>(
    mut pattern: impl Iterator<Item = &'p [u8]> + Clone,
    mut subject: impl Iterator<Item = S> + Clone,
    star: &[u8],
    matches: impl Fn(&[u8], S) -> bool,
) -> bool {
    let mut fallback = None;
    loop {
        let token = pattern.next();
        if token == Some(star) {
            fallback = Some((pattern.clone(), subject.clone()));
            continue;
        }
        match (token, subject.next()) {
            (None, None) => return true,
            (Some(token), Some(item)) => {
                if matches(token, item) {
                    continue;
                }
            }
            _ => {}
        }
        let Some((after_star, rest)) = &mut fallback else { return false };
        if rest.next().is_none() {
            return false;
        }
        (pattern, subject) = (after_star.clone(), rest.clone());
    }
}

/// The pieces of a glob: a byte, an escaped byte, or a set in brackets.
#[derive(Clone)]
struct Tokens<'p>(&'p [u8]);

impl<'p> Iterator for Tokens<'p> {
    type Item = &'p [u8];

    fn next(&mut self) -> Option<&'p [u8]> {
        let length = match self.0 {
            [b'\\', _, ..] => 2,
            [b'[', _, rest @ ..] => {
                rest.iter().position(|&byte| byte == b']').map_or(1, |at| at + 3)
            }
            _ => 1,
        };
        let (token, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        Some(token)
    }
}

fn token_matches(token: &[u8], byte: u8) -> bool {
    match token {
        b"?" => true,
        [b'[', b'!' | b'^', set @ .., b']'] => !set_holds(set, byte),
        [b'[', set @ .., b']'] => set_holds(set, byte),
        _ => token.last() == Some(&byte),
    }
}

fn set_holds(mut set: &[u8], byte: u8) -> bool {
    loop {
        let (low, high, rest) = match set {
            [low, b'-', high, rest @ ..] => (low, high, rest),
            [only, rest @ ..] => (only, only, rest),
            [] => return false,
        };
        if (*low..=*high).contains(&byte) {
            return true;
        }
        set = rest;
    }
}
