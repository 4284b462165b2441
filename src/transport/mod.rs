// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The transport layer: carries layer operations to another host; see Documentation/formats.md.

mod client;
mod connection;
mod message;
mod server;

pub use client::Client;
pub use connection::{Connection, Session};
pub use server::answer;

use crate::error::Result;
use crate::layer::Layer;
use crate::platform::{Arc, Vec};
use crate::replication::ids::{Label, VolumeId};

/// Carries requests to one host.
pub trait Link: Send + Sync {
    /// Waits for the reply.
    fn call(&self, request: &[u8]) -> Result<Vec<u8>>;
    /// Sends a request that gets no reply.
    fn post(&self, request: &[u8]) -> Result;
    /// Whether there is a connection now.
    fn is_up(&self) -> bool;
}

/// The volumes that a host serves.
pub trait Exports: Send + Sync {
    fn by_id(&self, volume: VolumeId) -> Option<Arc<dyn Layer>>;
    fn by_name(&self, name: Label) -> Option<Arc<dyn Layer>>;
}
