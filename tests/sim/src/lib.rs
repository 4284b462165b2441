// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Ficus's real layers on an in-memory platform, and a simulator that drives them.

#![forbid(unsafe_code)]

#[path = "../../../src/codec.rs"]
pub mod codec;
#[path = "../../../src/error.rs"]
pub mod error;
#[path = "../../../src/host/mod.rs"]
pub mod host;
#[path = "../../../src/layer.rs"]
pub mod layer;
#[path = "../../../src/logical/mod.rs"]
pub mod logical;
#[path = "../../../src/monitor/mod.rs"]
pub mod monitor;
#[path = "../../../src/physical/mod.rs"]
pub mod physical;
#[path = "../../../src/platform.rs"]
pub mod platform;
#[path = "../../../src/posix.rs"]
pub mod posix;
#[path = "../../../src/replication/mod.rs"]
pub mod replication;
#[path = "../../../src/rights.rs"]
pub mod rights;
#[path = "../../../src/text.rs"]
pub mod text;
#[path = "../../../src/transport/mod.rs"]
pub mod transport;
#[path = "../../../src/worker.rs"]
pub mod worker;

pub mod assembly;
pub mod cluster;
pub mod fuzz;
pub mod guest;
pub mod history;
pub mod linearizable;
pub mod oracle;
pub mod rng;
pub mod station;
pub mod sys;
pub mod user;
pub mod wire;
