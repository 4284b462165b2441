// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What an inviter gives to the host that it invites.

use std::fmt;
use std::str::FromStr;

use anyhow::{anyhow, Context, Error, Result};
use base64::prelude::{Engine, BASE64_URL_SAFE_NO_PAD};
use ficus_common::address::Address;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ring::digest::{digest, SHA256};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

const PREFIX: &str = "ficus1-";
/// Enough of a hash to tell a token that was cut short or mistyped.
const CHECK: usize = 3;

/// It has no `Debug` or `Display`, so that it cannot stray into a log.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret([u8; 16]);

impl Secret {
    pub fn generate() -> Result<Self> {
        let mut bytes = [0; 16];
        SystemRandom::new().fill(&mut bytes).ok().context("the kernel gave no random bytes")?;
        Ok(Self(bytes))
    }

    /// All that the inviter keeps of it.
    pub fn hash(&self) -> String {
        Key::of(&self.0).to_string()
    }
}

#[derive(Clone, PartialEq)]
pub struct Token {
    /// The inviter's. The secret is told only to a host that proves that it holds this.
    pub key: Key,
    pub secret: Secret,
    pub volume: Name,
    pub host: Name,
    /// Empty if the inviter will do the dialing.
    pub addresses: Vec<Address>,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words = vec![self.volume.to_string(), self.host.to_string()];
        words.extend(self.addresses.iter().map(Address::to_string));
        let body = [&self.key.to_bytes()[..], &self.secret.0, words.join(" ").as_bytes()].concat();
        let checked = [&body, &digest(&SHA256, &body).as_ref()[..CHECK]].concat();
        write!(f, "{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(checked))
    }
}

fn decode(text: &str) -> Option<Token> {
    let checked = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
    let (body, check) = checked.split_last_chunk::<CHECK>()?;
    digest(&SHA256, body).as_ref().starts_with(check).then_some(())?;
    let (key, rest) = body.split_first_chunk()?;
    let (secret, words) = rest.split_first_chunk()?;
    let mut words = std::str::from_utf8(words).ok()?.split(' ');
    Some(Token {
        key: Key::from_bytes(key),
        secret: Secret(*secret),
        volume: words.next()?.parse().ok()?,
        host: words.next()?.parse().ok()?,
        addresses: words.map(|word| word.parse().ok()).collect::<Option<_>>()?,
    })
}

impl FromStr for Token {
    type Err = Error;

    /// The errors do not quote the text, which may be most of a secret.
    fn from_str(text: &str) -> Result<Self> {
        // Mail and terminals break long lines.
        let text: String = text.split_whitespace().collect();
        let rest = text.strip_prefix(PREFIX).ok_or_else(|| {
            anyhow!("a token starts with {PREFIX}; get one with `ficus invite` on the other host")
        })?;
        decode(rest).context("the token is cut short or mistyped; copy all of it again")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token() -> Token {
        Token {
            key: Key::of(b"alpha"),
            secret: Secret([7; 16]),
            volume: "home".parse().unwrap(),
            host: "alpha".parse().unwrap(),
            addresses: ["a.example", "[2001:db8::1]:80"].map(|it| it.parse().unwrap()).into(),
        }
    }

    #[test]
    fn a_token_is_one_shell_word_and_survives_a_line_break() {
        let mut text = token().to_string();
        assert!(text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)));
        text.insert_str(40, "\r\n ");
        assert!(text.parse::<Token>().unwrap() == token());
    }

    #[test]
    fn every_cut_and_every_wrong_letter_is_noticed() {
        let text = token().to_string();
        for place in 0..text.len() {
            assert!(text[..place].parse::<Token>().is_err(), "cut at {place}");
            let mut wrong = text.clone();
            wrong.replace_range(place..=place, if &text[place..=place] == "A" { "B" } else { "A" });
            assert!(wrong.parse::<Token>().is_err(), "changed at {place}");
        }
    }
}
