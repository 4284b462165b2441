// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The lines that trace propagation and reconciliation.
//!
//! None is inlined, so that their arguments take no room in the deep frames that call them.

use super::follower::Follower;
use super::transfer::Transfer;
use crate::base::error::{Error, Result};
use crate::base::platform::{trace, Topic};
use crate::base::text::OrDash;
use crate::model::exchange::Notification;
use crate::model::ids::{FileId, HostKey};
use crate::physical::{Outcome, Replica};

#[inline(never)]
pub(super) fn notified(replica: &Replica, notification: &Notification) {
    let (name, host) = (&replica.identity.name, &notification.host);
    let (head, versions) = (&notification.progress.head, notification.versions.len());
    trace(
        Topic::Propagation,
        format_args!("{name}: announced peer={host} head={head} versions={versions}"),
    );
}

#[inline(never)]
pub(super) fn fetched(replica: &Replica, transfer: &Transfer) {
    let Transfer { new, size, fetched, .. } = transfer;
    let (name, id, version) = (&replica.identity.name, &new.id, &new.version);
    trace(
        Topic::Propagation,
        format_args!("{name}: fetched file={id} version={version} size={size} bytes={fetched}"),
    );
}

#[inline(never)]
pub(super) fn pass_begins(replica: &Replica, host: &HostKey) {
    let name = &replica.identity.name;
    trace(Topic::Reconciliation, format_args!("{name}: pass-begins peer={host}"));
}

#[inline(never)]
pub(super) fn pass_ends(
    replica: &Replica,
    host: &HostKey,
    follower: &Follower,
    error: Option<Error>,
) {
    let (name, cursor, stalled) = (&replica.identity.name, follower.cursor(), follower.stalled());
    let error = OrDash(error);
    trace(
        Topic::Reconciliation,
        format_args!(
            "{name}: pass-ends peer={host} cursor={cursor} stalled={stalled} error={error}"
        ),
    );
}

#[inline(never)]
pub(super) fn record(replica: &Replica, id: &FileId, outcome: Result<Outcome>) {
    let (name, error) = (&replica.identity.name, OrDash(outcome.err()));
    let outcome = match outcome {
        Ok(Outcome::Merged) => "merged",
        Ok(Outcome::NeedsContents) => "needs-contents",
        Ok(Outcome::ContentsWait) => "contents-wait",
        Ok(Outcome::Blocked) => "blocked",
        Err(_) => "failed",
    };
    trace(Topic::Reconciliation, format_args!("{name}: {outcome} file={id} error={error}"));
}
