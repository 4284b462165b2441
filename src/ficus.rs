// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Ficus, a replicated file system.
//!
//! `linux` joins the layers to the kernel. Everything else is safe Rust that reaches the machine
//! only through [`base::platform`], and also runs in the simulator.
//!
//! Folders, lowest first: base, model, api, physical, transport, logical, layers, host, linux.

#![deny(unsafe_code)]
// The crate is no library: `pub` marks what the simulator may use, not what needs a manual.
#![allow(missing_docs)]

pub mod api;
pub mod base;
pub mod host;
pub mod layers;
pub mod logical;
pub mod model;
pub mod physical;
pub mod transport;

#[allow(unsafe_code)]
mod linux;

use linux::{sys, Ficus};

kernel::macros::module! {
    type: Ficus,
    name: "ficus",
    description: "Ficus replicated file system",
    license: "Dual MIT/GPL",
}
