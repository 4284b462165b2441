// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What reconciliation asks of another replica.

use crate::base::error::{Error, Result};
use crate::base::platform::{Box, Vec};
use crate::model::exchange::{
    Changes, ChangesRequest, Digest, Handover, NewVersion, Notification, PieceSink, Progress,
    Question, SumsRequest, Want,
};
use crate::model::ids::{Dot, HostKey, ReplicaId};
use crate::model::policy_request::{Answer, PolicyRequest};
use crate::model::ranges::Ranges;
use crate::model::roster::Member;

/// A replica, here or on another host, as other replicas see it.
pub trait Peer: Send + Sync {
    /// Where unhandled operations go.
    fn peer_below(&self) -> Option<&dyn Peer> {
        None
    }

    /// Whether a request is worth a try. It never waits for the network.
    fn is_reachable(&self) -> bool {
        self.peer_below().is_none_or(Peer::is_reachable)
    }

    /// Sends a request now, whose reply is wanted later. After `None` it must be made as usual.
    /// This does not pass through, since the reply would miss the layer.
    fn ask_early(&self, _question: Question<'_>) -> Option<Box<dyn PendingReply>> {
        None
    }

    pass_through! { peer_below:
        /// The next stretch of the change log, all of it on stable storage.
        fn changes(&self, request: &ChangesRequest) -> Result<Changes>;
        /// Reads versions' contents, in order, until about `budget` bytes have been given.
        fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result;
        /// Where a version may differ from the earlier one `base`, apart from what lies past the
        /// end of that. It is the whole file if this replica does not remember.
        fn changed_since(&self, new: NewVersion, base: Dot) -> Result<Ranges>;
        /// The checksums of a version's blocks; `None` if this replica lacks it.
        fn sums(&self, request: &SumsRequest) -> Result<Option<Vec<Digest>>>;
        /// The checksum of one [`SEGMENT`](crate::model::exchange::SEGMENT) of each version, or of
        /// the first few; `None` for one that this replica lacks.
        fn digest(&self, wants: &[Want]) -> Result<Vec<Option<Digest>>>;
        /// Tells of new versions at another replica. Delivery is not assured.
        fn notify(&self, notification: &Notification) -> Result;
        /// Publishes what is pending, and says how far this replica has followed `asker`.
        fn progress(&self, asker: ReplicaId) -> Result<Progress>;
        /// Says of each version whether this replica will keep it, so that the asker may drop it.
        fn vouch(&self, handover: &Handover) -> Result<Vec<bool>>;
        /// Forgets the asker's replica, which has handed over all that it had.
        fn forget_asker(&self, asker: Member) -> Result;
        /// Answers a Paxos or `write-safety` request from the replica on `host`.
        fn policy_request(&self, host: &HostKey, request: &PolicyRequest) -> Result<Box<Answer>>;
    }
}

/// The reply to [`Peer::ask_early`]. The method named for the question waits for it, and is called
/// once at most. Dropping it gives up on the reply.
pub trait PendingReply: Send + Sync {
    /// Whether it has come, so that there would be no wait.
    fn is_ready(&self) -> bool;
    fn changes(&self) -> Result<Changes>;
    fn sums(&self) -> Result<Option<Vec<Digest>>>;
    fn pieces(&self, sink: PieceSink<'_>) -> Result;
}
