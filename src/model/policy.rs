// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Per-file policies, and their text; see Documentation/reference/policies.md.

use crate::base::error::Result;
use crate::base::text::{refusal, split_at_last, Escaped, Refusal};
use core::fmt::{self, Display, Formatter};

/// Holds the settings that a file or a directory has of its own.
pub const POLICY_XATTR: &[u8] = b"user.ficus.policy";
/// For `max-replicas`, no limit. For `keep-space`, a limit that goes by the disk's size.
pub const UNSET: u64 = u64::MAX;
const MAX_COUNT: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    MinReplicas,
    MaxReplicas,
    WriteSafety,
    WriteQuorum,
    /// 1 for on.
    Migrate,
    /// 1 for strict.
    Consistency,
    KeepVersions,
    /// In bytes.
    KeepSpace,
}

use Key::*;

pub const KEYS: [Key; 8] = [
    MinReplicas,
    MaxReplicas,
    WriteSafety,
    WriteQuorum,
    Migrate,
    Consistency,
    KeepVersions,
    KeepSpace,
];

/// What each preset gives `min-replicas`, `write-safety`, `write-quorum` and `consistency`.
const PRESETS: [(&str, [u64; 4]); 3] =
    [("available", [1, 0, 1, 0]), ("durable", [2, 2, 1, 0]), ("strict", [1, 0, 1, 1])];

impl Key {
    pub fn word(self) -> &'static str {
        match self {
            MinReplicas => "min-replicas",
            MaxReplicas => "max-replicas",
            WriteSafety => "write-safety",
            WriteQuorum => "write-quorum",
            Migrate => "migrate",
            Consistency => "consistency",
            KeepVersions => "keep-versions",
            KeepSpace => "keep-space",
        }
    }

    /// Its place in a set of keys.
    pub const fn bit(self) -> u32 {
        1 << self as u32
    }

    fn default(self) -> u64 {
        match self {
            MinReplicas | WriteQuorum | Migrate => 1,
            WriteSafety | Consistency | KeepVersions => 0,
            MaxReplicas | KeepSpace => UNSET,
        }
    }

    /// The values that are spelt as words.
    fn words(self) -> &'static [(&'static str, u64)] {
        match self {
            MaxReplicas => &[("all", UNSET)],
            Migrate => &[("off", 0), ("on", 1)],
            Consistency => &[("optimistic", 0), ("strict", 1)],
            KeepSpace => &[("auto", UNSET)],
            _ => &[],
        }
    }

    fn parse(self, text: &[u8]) -> Result<u64, Refusal> {
        let number = |digits: &[u8]| core::str::from_utf8(digits).ok()?.parse::<u64>().ok();
        let from = |least| number(text).filter(|it| (least..=MAX_COUNT).contains(it));
        let size = || {
            let (unit, digits) = text.split_last()?;
            match b"KMGT".iter().position(|it| it == unit) {
                Some(power) => number(digits)?.checked_mul(1024 << (10 * power)),
                None => number(text),
            }
        };
        let (value, takes) = match self {
            MinReplicas | WriteQuorum => (from(1), "a number from 1 to 4096"),
            MaxReplicas => (from(1), "a number from 1 to 4096, or all"),
            WriteSafety | KeepVersions => (from(0), "a number from 0 to 4096"),
            Migrate => (None, "on or off"),
            Consistency => (None, "optimistic or strict"),
            KeepSpace => (size(), "a size such as 500M or 2G, or auto"),
        };
        let spelt = self.words().iter().find(|it| it.0.as_bytes() == text).map(|it| it.1);
        spelt.or(value).ok_or_else(|| {
            refusal!(EINVAL, "{} takes {takes}, not \"{}\"", self.word(), Escaped(text))
        })
    }
}

/// Shows one key's value.
pub struct Value(pub Key, pub u64);

impl Display for Value {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let &Value(key, value) = self;
        let mut units = [(40, 'T'), (30, 'G'), (20, 'M'), (10, 'K')].into_iter();
        let unit = units.find(|it| key == KeepSpace && value != 0 && value % (1 << it.0) == 0);
        match (key.words().iter().find(|it| it.1 == value), unit) {
            (Some((word, _)), _) => f.write_str(word),
            (None, Some((shift, unit))) => write!(f, "{}{unit}", value >> shift),
            (None, None) => write!(f, "{value}"),
        }
    }
}

/// Values for some of the keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    values: [u64; KEYS.len()],
    present: u32,
}

fn settings(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b',' || byte == 0 || byte.is_ascii_whitespace())
        .filter(|word| !word.is_empty())
}

impl Policy {
    /// Parses a stored policy, and skips whatever a later release may have added.
    pub fn read(text: &[u8]) -> Policy {
        let mut policy = Policy::default();
        settings(text).for_each(|setting| drop(policy.take(setting)));
        policy
    }

    /// Applies the settings that a user has written.
    pub fn amend(&mut self, text: &[u8]) -> Result<(), Refusal> {
        settings(text).try_for_each(|setting| self.take(setting))
    }

    fn take(&mut self, setting: &[u8]) -> Result<(), Refusal> {
        let (name, text) = split_at_last(setting, b'=').unwrap_or((b"preset", setting));
        if name == b"preset" {
            let (_, values) =
                PRESETS.iter().find(|it| it.0.as_bytes() == text).ok_or_else(|| {
                    let text = Escaped(text);
                    refusal!(
                        EINVAL,
                        "\"{text}\" is neither KEY=VALUE nor a preset: available, durable, strict"
                    )
                })?;
            let keys = [MinReplicas, WriteSafety, WriteQuorum, Consistency];
            keys.into_iter().zip(values).for_each(|(key, &value)| self.set(key, Some(value)));
            return Ok(());
        }
        let key = KEYS.into_iter().find(|key| key.word().as_bytes() == name).ok_or_else(|| {
            let name = Escaped(name);
            refusal!(EINVAL, "there is no policy \"{name}\"; `ficus policy get` lists them")
        })?;
        self.set(key, (text != b"inherit").then(|| key.parse(text)).transpose()?);
        Ok(())
    }

    fn set(&mut self, key: Key, value: Option<u64>) {
        self.values[key as usize] = value.unwrap_or(0);
        self.present = (self.present & !key.bit()) | value.map_or(0, |_| key.bit());
    }

    pub fn has(&self, key: Key) -> bool {
        self.present & key.bit() != 0
    }

    pub fn is_empty(&self) -> bool {
        self.present == 0
    }

    pub fn get(&self, key: Key) -> u64 {
        if self.has(key) {
            self.values[key as usize]
        } else {
            key.default()
        }
    }

    pub fn is_strict(&self) -> bool {
        self.get(Consistency) == 1
    }

    /// The set of keys that are not as by default.
    pub fn keys_in_use(&self) -> u32 {
        KEYS.iter().filter(|&&key| self.get(key) != key.default()).map(|key| key.bit()).sum()
    }

    /// Fills in what it lacks from a directory above. Nothing below a strict one can opt out.
    pub fn inherit(&mut self, above: &Policy) {
        for key in KEYS.into_iter().filter(|&key| above.has(key)) {
            if !self.has(key) || (key == Consistency && above.is_strict()) {
                self.set(key, Some(above.get(key)));
            }
        }
    }

    /// The most replicas that are to store the contents. Settings that were made apart can
    /// contradict each other, and the safer one then wins.
    pub fn most_replicas(&self) -> u64 {
        self.get(MaxReplicas).max(self.get(MinReplicas)).max(self.get(WriteSafety))
    }

    /// Refuses a policy in which one of the `changed` keys is contradicted, or cannot be met by so
    /// many writable replicas, of which so many are full.
    pub fn check(&self, changed: u32, writable: u64, full: u64) -> Result<(), Refusal> {
        let (most, touches) = (self.get(MaxReplicas), |key: Key| changed & key.bit() != 0);
        for key in [MinReplicas, WriteSafety, WriteQuorum] {
            let (word, value) = (key.word(), self.get(key));
            if key != WriteQuorum && value > most && (touches(key) || touches(MaxReplicas)) {
                return Err(refusal!(EINVAL, "{word}={value} contradicts max-replicas={most}"));
            } else if value > writable && touches(key) {
                return Err(refusal!(EINVAL, "{word}={value} cannot be met: the volume has {writable} writable replicas; add another first"));
            }
        }
        if most < full && touches(MaxReplicas) {
            return Err(refusal!(
                EINVAL,
                "max-replicas={most} cannot be met: {full} replicas are full, and store everything"
            ));
        }
        let in_use = self.keys_in_use();
        match [Migrate, MaxReplicas].into_iter().find(|key| in_use & key.bit() != 0) {
            Some(key) if self.is_strict() && (touches(key) || touches(Consistency)) => {
                Err(refusal!(
                    EINVAL,
                    "{}={} contradicts consistency=strict, which stores a file wherever it is used",
                    key.word(),
                    Value(key, self.get(key))
                ))
            }
            _ => Ok(()),
        }
    }
}

impl Display for Policy {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let present = KEYS.into_iter().filter(|&key| self.has(key));
        present.enumerate().try_for_each(|(index, key)| {
            let comma = if index == 0 { "" } else { "," };
            write!(f, "{comma}{}={}", key.word(), Value(key, self.get(key)))
        })
    }
}
