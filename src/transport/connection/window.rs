// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How many requests one side may have unanswered. The sender keeps to these limits, and the
//! receiver ends the connection if they are passed.
//!
//! Each volume has a window of its own, so that one whose disk has stalled leaves room for the
//! others. The limits on all volumes together only bound the memory that a peer can take.

use crate::model::ids::VolumeId;

/// For one volume.
pub(super) const WINDOW: usize = 16;
const MAX_REQUESTS: usize = 1024;
/// Requests above this size share `MAX_LARGE_BYTES`.
const SMALL: usize = 16 << 10;
const MAX_LARGE_BYTES: usize = 32 << 20;

/// What one request takes of the window.
#[derive(Clone, Copy)]
pub(super) struct Cost {
    volume: VolumeId,
    large_bytes: usize,
}

/// The volume that a request names after its operation. It is zero if there is none.
pub(super) fn volume_of(request: &[u8]) -> VolumeId {
    let id = request.get(1..).and_then(<[u8]>::first_chunk);
    VolumeId(id.copied().map_or(0, u64::from_le_bytes))
}

impl Cost {
    pub(super) fn of(request: &[u8]) -> Cost {
        let large_bytes = if request.len() > SMALL { request.len() } else { 0 };
        Cost { volume: volume_of(request), large_bytes }
    }

    pub(super) fn volume(self) -> VolumeId {
        self.volume
    }

    /// Whether it fits beside those that are `unanswered`, if its volume may have `window` of them.
    pub(super) fn fits(self, unanswered: impl Iterator<Item = Cost>, window: usize) -> bool {
        let (mut all, mut of_volume, mut bytes) = (0, 0, self.large_bytes);
        for other in unanswered {
            all += 1;
            of_volume += usize::from(other.volume == self.volume);
            bytes += other.large_bytes;
        }
        all < MAX_REQUESTS && of_volume < window && bytes <= MAX_LARGE_BYTES
    }
}
