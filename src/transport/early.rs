// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Requests that are sent before their replies are needed, so that a round trip costs no time.

use super::line::Line;
use super::message::get_pieces;
use crate::api::layer::PendingReply;
use crate::base::codec::{Coded, Decoder};
use crate::base::error::Result;
use crate::base::platform::{Arc, Vec};
use crate::model::exchange::{Changes, Digest, PieceSink};

/// A request that has been sent. Dropping it gives up on the reply.
pub trait Awaited: Send + Sync {
    /// As [`Link::call`](super::Link::call). It is called once at most.
    fn reply(&self, patience: Option<u64>) -> Result<Vec<u8>>;

    /// Whether that would return at once. The network's wait queue is signalled when it comes.
    fn is_ready(&self) -> bool {
        true
    }
}

/// A request whose reply has not been read yet.
pub struct Early {
    pub(super) line: Arc<Line>,
    pub(super) awaited: Arc<dyn Awaited>,
}

impl Early {
    fn read<T>(&self, results: impl FnOnce(&mut Decoder<'_>) -> Result<T>) -> Result<T> {
        self.line.read_reply(&self.awaited.reply(self.line.patience)?, results)
    }

    pub fn is_ready(&self) -> bool {
        self.awaited.is_ready()
    }

    /// Waits for the reply.
    pub fn answer<T: Coded>(self) -> Result<T> {
        self.read(T::get)
    }
}

impl PendingReply for Early {
    fn is_ready(&self) -> bool {
        self.awaited.is_ready()
    }

    fn changes(&self) -> Result<Changes> {
        self.read(Coded::get)
    }

    fn sums(&self) -> Result<Option<Vec<Digest>>> {
        self.read(Coded::get)
    }

    fn pieces(&self, sink: PieceSink<'_>) -> Result {
        self.read(|input| get_pieces(input, sink))
    }
}
