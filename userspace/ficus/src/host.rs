// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus host`.

use anyhow::Result;
use ficus_common::control;
use ficus_common::identity::{host_name, HostKey};
use serde_json::json;

use crate::{deputy, output};

pub fn show(json: bool) -> Result<()> {
    let (name, key) = (host_name()?, HostKey::load()?.key());
    if json {
        output::json(&json!({"host": name.as_str(), "key": key.as_str()}))
    } else {
        // In this form the line is the arguments of `ficus peer add`.
        output::line(&format!("{name} {key}"))
    }
}

pub fn show_key() -> Result<()> {
    output::line(HostKey::load()?.key().as_str())
}

/// Tells the module who this host is, so that local work needs no daemon.
pub fn identify() -> Result<()> {
    deputy::start();
    control::identify(&host_name()?, &HostKey::load()?.key())
}
