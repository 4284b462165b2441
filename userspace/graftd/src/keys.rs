// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This host's keys, which `ficus host rotate` replaces under the running daemon.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use ficus_common::identity::{HostKey, FORMER_KEY_PATH, KEY_PATH};
use ficus_trust::handshake::Credentials;
use ficus_trust::succession::Succession;

use crate::log::Complaints;

pub struct Keys {
    pub present: Credentials,
    /// The key before the last rotation, and the proof that the present one follows it.
    pub former: Option<(Credentials, Succession)>,
}

impl Keys {
    fn load() -> Result<Arc<Self>> {
        let present = HostKey::load()?;
        // The two are the same after a crash in the middle of a rotation.
        let former = match HostKey::former()?.filter(|former| former.key() != present.key()) {
            Some(old) => Some((Credentials::new(&old)?, Succession::sign(&old, &present)?)),
            None => None,
        };
        Ok(Arc::new(Self { present: Credentials::new(&present)?, former }))
    }
}

/// Differs whenever either file has been replaced.
type Stamp = [Option<(u64, i64, i64)>; 2];

fn stamp() -> Stamp {
    let of = |path| fs::metadata(path).ok().map(|it| (it.ino(), it.ctime(), it.ctime_nsec()));
    [KEY_PATH, FORMER_KEY_PATH].map(of)
}

pub struct Keyring {
    loaded: Mutex<(Stamp, Arc<Keys>)>,
    complaints: Complaints,
}

impl Keyring {
    pub fn load() -> Result<Self> {
        Ok(Self { loaded: Mutex::new((stamp(), Keys::load()?)), complaints: Complaints::default() })
    }

    pub fn now(&self) -> Arc<Keys> {
        let (mut loaded, stamp) = (crate::lock(&self.loaded), stamp());
        // If the key file is missing, the loaded key stays in use.
        if stamp != loaded.0 && stamp[0].is_some() {
            let outcome = Keys::load().map(|keys| *loaded = (stamp, keys));
            self.complaints.note("keeping the last good key", outcome);
        }
        loaded.1.clone()
    }
}
