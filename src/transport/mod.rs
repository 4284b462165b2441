// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The transport layer: carries layer operations to another host; see
//! Documentation/internals/formats.md.

mod cache;
mod client;
mod client_session;
mod connection;
mod early;
mod files;
mod line;
mod listing;
mod locks;
mod message;
mod outbox;
mod owners;
mod server;
mod stall;
mod walks;

pub use cache::generation;
pub use client::Client;
pub use client_session::ClientSession;
pub use connection::{Connection, Servers, Session};
pub use early::{Awaited, Early};
pub use line::{Handle, Opened};
pub use message::Welcome;
pub use server::answer;

use crate::api::layer::Layer;
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Vec};
use crate::base::text::Refusal;
use crate::model::graft::Target;
use crate::model::ids::{HostKey, Label, VolumeId};
use crate::model::owners::Accounts;

/// Carries requests to one host.
pub trait Link: Send + Sync {
    /// Waits for the reply. With a `patience`, it gives the connection up after that many
    /// milliseconds of silence; a host that is at work on the request is never silent.
    fn call(&self, request: &[u8], patience: Option<u64>) -> Result<Vec<u8>>;
    /// Sends a request whose reply is wanted later, if there is room for one. It never waits.
    fn begin(&self, _request: &[u8]) -> Option<Arc<dyn Awaited>> {
        None
    }
    /// Sends a request that gets no reply.
    fn post(&self, request: &[u8]) -> Result;
    /// Whether there is a connection now.
    fn is_up(&self) -> bool;

    /// This host's. With none, users and groups have the same ids on both.
    fn accounts(&self) -> Option<&dyn Accounts> {
        None
    }

    /// Tells the present connection from all others. It is never zero.
    fn connection_id(&self) -> Option<u64> {
        self.is_up().then_some(1)
    }

    /// Ends the present connection.
    fn hang_up(&self) {}

    /// Waits for the replies to a volume's requests whose callers were killed.
    fn await_abandoned(&self, _volume: VolumeId, _patience: Option<u64>) -> Result {
        Ok(())
    }

    /// Closes a file that is open there. It never waits.
    fn release(&self, _handle: u64) {}

    /// Sends a ping. It never waits.
    fn ping(&self) {}

    /// The round-trip time, if it has answered a ping that was sent at or after `since`.
    fn answered_since(&self, _since: u64) -> Option<u64> {
        self.is_up().then_some(0)
    }
}

/// The volumes that a host serves.
pub trait Exports: Send + Sync {
    fn by_id(&self, volume: VolumeId) -> Option<Arc<dyn Layer>>;
    /// It may attach the volume first.
    fn by_name(&self, name: Label) -> Option<Arc<dyn Layer>>;

    /// `host` says that the volume's replicas have changed.
    fn relocated(&self, _host: &HostKey, _target: Target) {}

    /// Has this host remove its replica. `EINPROGRESS` means to ask again.
    fn remove_replica(&self, _name: Label) -> Result<(), Refusal> {
        Err(Error::EOPNOTSUPP.into())
    }
}

/// Whether an error says only that this replica cannot serve now, so that another might.
pub fn is_lost(error: Error) -> bool {
    matches!(
        error,
        Error::ENOTCONN | Error::ETIMEDOUT | Error::ENODEV | Error::EAGAIN | Error::EBADF
    )
}
