// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A mount's options, in the order given.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

#[derive(Debug, Default, PartialEq)]
pub struct Options(Vec<Vec<u8>>);

fn key(option: &[u8]) -> &[u8] {
    option.split(|&byte| byte == b'=').next().unwrap_or_default()
}

impl Options {
    /// A comma within double quotes separates nothing.
    pub fn parse(lists: &[OsString]) -> Self {
        let mut options = Vec::new();
        for list in lists {
            let mut is_quoted = false;
            let is_separator = |&byte: &u8| {
                is_quoted ^= byte == b'"';
                byte == b',' && !is_quoted
            };
            options.extend(list.as_bytes().split(is_separator).map(<[u8]>::to_vec));
        }
        options.retain(|option| !option.is_empty());
        Self(options)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|option| key(option) == name.as_bytes())
    }

    pub fn add(&mut self, option: &str) {
        self.0.push(option.into());
    }

    /// Says whether there was such an option.
    pub fn remove(&mut self, name: &str) -> bool {
        let had = self.has(name);
        self.0.retain(|option| key(option) != name.as_bytes());
        had
    }

    /// Makes the mount `nosuid` and `nodev`, but for what was asked for by name.
    ///
    /// The kernel is never told of `suid` and `dev`, which are its defaults for other file systems,
    /// so the module has options of its own for them.
    pub fn settle_trust(&mut self, is_remote: bool) {
        for flag in ["suid", "dev"] {
            let [denial, remote, peer] = ["no", "remote_", "peer_"].map(|it| format!("{it}{flag}"));
            let mut stated =
                self.0.iter().filter(|it| *it == flag.as_bytes() || *it == denial.as_bytes());
            match stated.next_back().map(|last| last == flag.as_bytes()) {
                Some(true) => self.add(if is_remote { &remote } else { &peer }),
                None if !self.has(&remote) && !self.has(&peer) => self.add(&denial),
                _ => {}
            }
        }
        self.add("flags_set");
    }

    pub fn joined(&self) -> OsString {
        OsString::from_vec(self.0.join(&b','))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_comma_is_part_of_its_option() {
        let mut options = Options::parse(&["a,,b=\"1,suid\"".into(), "c=2".into()]);
        assert!(!options.has("suid\"") && options.has("c"));
        assert!(options.remove("b") && !options.remove("b"));
        assert_eq!(options.joined(), "a,c=2");
    }

    #[test]
    fn setuid_bits_and_devices_count_only_when_asked_for() {
        for (given, is_remote, added) in [
            ("rw", false, "nosuid,nodev,"),
            ("defaults", true, "nosuid,nodev,"),
            ("suid", false, "peer_suid,nodev,"),
            ("suid,dev", true, "remote_suid,remote_dev,"),
            ("suid,nosuid,nodev,dev", false, "peer_dev,"),
            ("remote_suid,peer_dev", false, ""),
            ("nosuid,remote_suid", true, "nodev,"),
        ] {
            let mut options = Options::parse(&[given.into()]);
            options.settle_trust(is_remote);
            assert_eq!(options.joined(), *format!("{given},{added}flags_set"));
        }
    }
}
