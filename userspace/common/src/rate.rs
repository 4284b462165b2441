// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Limits on the rate at which a volume's contents travel.

use std::fmt;
use std::str::FromStr;

use anyhow::{ensure, Context, Error, Result};

use crate::text::show;

const UNITS: [(&str, u32); 4] = [("G", 30), ("M", 20), ("K", 10), ("", 0)];
/// The least that the module takes.
const LOWEST: Rate = Rate(Some(16 << 10));

/// Bytes a second, or by default no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rate(pub Option<u64>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub send: Rate,
    pub receive: Rate,
}

impl FromStr for Rate {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text == "none" {
            return Ok(Self(None));
        }
        let upper = text.to_ascii_uppercase();
        let bytes = UNITS.iter().find_map(|(unit, shift)| {
            upper.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(1 << shift)
        });
        let bytes = bytes.with_context(|| {
            format!(
                "'{}' is not a rate; give bytes a second, such as 500K or 20M, or none",
                show(text)
            )
        })?;
        ensure!(Some(bytes) >= LOWEST.0, "{text} is too low a rate; the least is {LOWEST}");
        Ok(Self(Some(bytes)))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(bytes) = self.0 else { return f.write_str("none") };
        let exact = UNITS.iter().find(|(_, shift)| bytes.trailing_zeros() >= *shift);
        exact.map_or(Ok(()), |(unit, shift)| write!(f, "{}{unit}", bytes >> shift))
    }
}
