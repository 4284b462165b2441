// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Ficus's real layers on an in-memory platform, and a simulator that drives them.

#![forbid(unsafe_code)]

#[path = "../../../src/api/mod.rs"]
pub mod api;
#[path = "../../../src/base/mod.rs"]
pub mod base;
#[path = "../../../src/host/mod.rs"]
pub mod host;
#[path = "../../../src/layers/mod.rs"]
pub mod layers;
#[path = "../../../src/logical/mod.rs"]
pub mod logical;
#[path = "../../../src/model/mod.rs"]
pub mod model;
#[path = "../../../src/physical/mod.rs"]
pub mod physical;
#[path = "../../../src/transport/mod.rs"]
pub mod transport;

pub mod cluster;
pub mod fuzz;
pub mod guest;
pub mod history;
pub mod linearizable;
pub mod oracle;
pub mod policy_cluster;
pub mod rng;
pub mod sys;
pub mod test_host;
pub mod user;
pub mod wire;
