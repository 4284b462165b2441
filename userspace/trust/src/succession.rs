// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A host's signed statement that a new key of its own replaces an old one.

use anyhow::{Context, Result};
use base64::prelude::{Engine, BASE64_STANDARD};
use ficus_common::identity::{self, HostKey};
use ficus_common::key::Key;
use serde::{Deserialize, Serialize};

/// Both keys sign: the old so that nobody else takes its place, and the new so that the old
/// cannot name another host's key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Succession {
    old: Signed,
    new: Signed,
}

#[derive(Clone, Serialize, Deserialize)]
struct Signed {
    public: String,
    signature: String,
}

/// What TLS 1.3 signs begins with spaces, so neither signature can pass for the other.
fn statement(old: &Key, new: &Key) -> Vec<u8> {
    format!("ficus succession 1: {old} gives way to {new}").into_bytes()
}

impl Succession {
    pub fn sign(old: &HostKey, new: &HostKey) -> Result<Self> {
        let statement = statement(&old.key(), &new.key());
        let by = |pair: &HostKey| -> Result<Signed> {
            let signature = BASE64_STANDARD.encode(pair.sign(&statement)?);
            Ok(Signed { public: BASE64_STANDARD.encode(&pair.public), signature })
        };
        Ok(Self { old: by(old)?, new: by(new)? })
    }

    /// The old key and the new.
    pub fn verify(&self) -> Result<(Key, Key)> {
        let check = || {
            let decode = |text: &String| BASE64_STANDARD.decode(text).ok();
            let publics = [decode(&self.old.public)?, decode(&self.new.public)?];
            let (old, new) = (Key::of(&publics[0]), Key::of(&publics[1]));
            let statement = statement(&old, &new);
            for (public, signed) in publics.iter().zip([&self.old, &self.new]) {
                identity::has_signed(public, &statement, &decode(&signed.signature)?)
                    .then_some(())?;
            }
            (old != new).then_some((old, new))
        };
        check().context("its change of key is not signed by both keys")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_both_keys_and_holds_one_way_only() {
        let [old, new, other] = [(); 3].map(|()| HostKey::generate().unwrap());
        let good = Succession::sign(&old, &new).unwrap();
        assert_eq!(good.verify().unwrap(), (old.key(), new.key()));

        let posing =
            |as_: &HostKey| HostKey { private: other.private.clone(), public: as_.public.clone() };
        assert!(Succession::sign(&posing(&old), &new).unwrap().verify().is_err());
        assert!(Succession::sign(&old, &posing(&new)).unwrap().verify().is_err());
        assert!(Succession { old: good.new, new: good.old }.verify().is_err());
        assert!(Succession::sign(&old, &old).unwrap().verify().is_err());
    }
}
