// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a session's traffic secrets, from which its later keys are derived. rustls gives them
//! only to a key log.

use std::fmt;
use std::sync::OnceLock;

use rustls::KeyLog;

#[derive(Default)]
pub struct TrafficSecrets {
    client: OnceLock<Vec<u8>>,
    server: OnceLock<Vec<u8>>,
}

impl TrafficSecrets {
    /// For sending, and for receiving.
    pub fn of(&self, is_client: bool) -> Option<(Vec<u8>, Vec<u8>)> {
        let (client, server) = (self.client.get()?.clone(), self.server.get()?.clone());
        Some(if is_client { (client, server) } else { (server, client) })
    }
}

impl KeyLog for TrafficSecrets {
    fn log(&self, label: &str, _: &[u8], secret: &[u8]) {
        let slot = match label {
            "CLIENT_TRAFFIC_SECRET_0" => &self.client,
            "SERVER_TRAFFIC_SECRET_0" => &self.server,
            _ => return,
        };
        slot.get_or_init(|| secret.to_vec());
    }
}

impl fmt::Debug for TrafficSecrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TrafficSecrets").finish_non_exhaustive()
    }
}
