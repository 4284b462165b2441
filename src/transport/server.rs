// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out another host's requests on local layers, as far as the volume's grants allow.
//!
//! Files are named by id alone, so a request can reach nothing outside the volume.

use super::files::FileCall;
use super::message::{put_outcome, put_piece, Operation, Welcome, MAX_GROUPS};
use super::{ClientSession, Exports};
use crate::api::layer::Layer;
use crate::api::rights::Rights;
use crate::base::codec::{Coded, Decoder, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::{Box, Vec};
use crate::base::posix::Credentials;
use crate::model::exchange::{
    ChangesRequest, Handover, Notification, Want, MAX_FILES_ASKED, REPLY_BUDGET,
};
use crate::model::graft::Target;
use crate::model::ids::{HostKey, VolumeId};
use crate::model::policy_request::PolicyRequest;
use crate::model::roster::{Access, Member};

/// The reply to the request with this `number` from an authenticated host.
pub fn answer(
    exports: &dyn Exports,
    client_session: &ClientSession,
    number: u64,
    request: &[u8],
) -> Result<Vec<u8>> {
    let mut out = Encoder::default();
    out.number(0)?;
    let outcome = dispatch(exports, client_session, number, &mut Decoder::new(request), &mut out);
    if let Err(error) = outcome {
        out = Encoder::default();
        error.errno().put(&mut out)?;
    }
    Ok(out.bytes)
}

fn dispatch(
    exports: &dyn Exports,
    client_session: &ClientSession,
    number: u64,
    input: &mut Decoder<'_>,
    out: &mut Encoder,
) -> Result {
    let operation: Operation = input.get().map_err(|_| Error::EOPNOTSUPP)?;
    let (volume, host): (VolumeId, _) = (input.get()?, &client_session.host);
    let layer = match operation {
        Operation::Identify => exports.by_name(input.get()?),
        Operation::Relocated => {
            exports.relocated(host, Target { volume, name: input.get()? });
            None
        }
        _ => exports.by_id(volume),
    };
    // A host without a grant cannot even tell that the volume is here.
    let layer = layer.ok_or(Error::ENODEV)?;
    let replica = layer.replica().ok_or(Error::ENODEV)?;
    let (access, squashed, forgotten) = replica.with_roster(|roster| {
        (
            client_session.enter(roster),
            roster.squashes_root(host),
            roster.is_forgotten(replica.identity.replica),
        )
    })?;
    match access? {
        Access::None => return Err(Error::ENODEV),
        Access::ReadOnly if operation.writes() => return Err(Error::EROFS),
        _ if operation == Operation::RemoveReplica => {}
        // What users did here would reach no other replica.
        _ if (forgotten || replica.is_retiring())
            && (operation.is_users() || operation == Operation::Identify) =>
        {
            return Err(Error::ENODEV)
        }
        _ if operation == Operation::PolicyRequest => {
            return policy_request(&*layer, host, operation, input, out)
        }
        _ if !operation.is_users() => {
            return replicate(&*layer, host, squashed, operation, input, out)
        }
        _ => {}
    }
    let user = Some(input.get::<Credentials>()?).filter(|it| it.groups.len() <= MAX_GROUPS);
    let user = user.ok_or(Error::EINVAL)?;
    if operation == Operation::RemoveReplica {
        // Only a host that has taken the replica's place may ask.
        if !replica.with_roster(|roster| roster.writers().any(|it| it.host.key == *host))? {
            return Err(Error::EACCES);
        }
        // It cannot be closed while this holds it.
        let name = replica.identity.name;
        drop(layer);
        return put_outcome(exports.remove_replica(name), out);
    } else if operation == Operation::SlowPolicyRequest {
        return policy_request(&*layer, host, operation, input, out);
    }
    let rights = if squashed { Rights::squashed(&*layer, user) } else { Rights::trusted(&*layer) };
    let outcome = FileCall { layer: &*layer, volume, client_session, number, rights, input, out }
        .run(operation);
    if operation.writes() {
        replica.invalidate();
    }
    outcome
}

/// One that may wait for further hosts must come as a user's request, for which no other waits.
#[inline(never)]
fn policy_request(
    layer: &dyn Layer,
    host: &HostKey,
    operation: Operation,
    input: &mut Decoder<'_>,
    out: &mut Encoder,
) -> Result {
    let policy_request: Box<PolicyRequest> = input.get()?;
    match policy_request.ask.waits() == operation.is_users() {
        true => layer.peer().policy_request(host, &policy_request)?.put(out),
        false => Err(Error::EINVAL),
    }
}

fn check_asker(asker: &Member, host: &HostKey) -> Result {
    (asker.host.key == *host).then_some(()).ok_or(Error::EACCES)
}

/// The operations that replicas and hosts ask of each other.
#[inline(never)]
fn replicate(
    layer: &dyn Layer,
    host: &HostKey,
    squashes_root: bool,
    operation: Operation,
    input: &mut Decoder<'_>,
    out: &mut Encoder,
) -> Result {
    match operation {
        Operation::Identify => {
            let replica = layer.replica().ok_or(Error::ENODEV)?;
            let (writable, skeletal) =
                (replica.check_writable().is_ok(), replica.member().skeletal);
            let epoch = replica.progress(host)?.head.writer;
            let (identity, first_class) = (replica.identity, replica.access() == Access::ReadWrite);
            Welcome { identity, writable, first_class, skeletal, squashes_root, epoch }.put(out)
        }
        Operation::SpellOwner | Operation::FindOwner => super::owners::answer(
            layer.replica().ok_or(Error::ENODEV)?,
            host,
            operation,
            input,
            out,
        ),
        Operation::Roster => layer.roster()?.as_told_to(host)?.put(out),
        Operation::Changes => {
            let request: ChangesRequest = input.get()?;
            check_asker(&request.asker, host)?;
            layer.peer().changes(&request)?.put(out)
        }
        Operation::Fetch => {
            let (budget, wants): (usize, Vec<Want>) = (input.get()?, input.get()?);
            if wants.len() > MAX_FILES_ASKED {
                return Err(Error::EMSGSIZE);
            }
            let spans = wants.iter().map(|it| it.end.saturating_sub(it.offset).saturating_add(32));
            // Those who want all of a file do not know its size.
            let expected = spans.fold(0, u64::saturating_add) as usize;
            if expected < 2 * REPLY_BUDGET {
                *out = Encoder::with_room(expected + 1024)?;
                out.number(0)?;
            }
            layer.peer().fetch(&wants, budget, &mut |piece| {
                true.put(out).and_then(|()| put_piece(piece, out))
            })?;
            false.put(out)
        }
        Operation::ChangedSince => layer.peer().changed_since(input.get()?, input.get()?)?.put(out),
        Operation::Sums => layer.peer().sums(&input.get()?)?.put(out),
        Operation::Digest => layer.peer().digest(&input.get::<Vec<Want>>()?)?.put(out),
        Operation::Notify => layer.peer().notify(&Notification { host: *host, ..input.get()? }),
        Operation::Progress => layer.peer().progress(input.get()?)?.put(out),
        Operation::Vouch => {
            let handover: Handover = input.get()?;
            check_asker(&handover.asker, host)?;
            layer.peer().vouch(&handover)?.put(out)
        }
        Operation::ForgetAsker => {
            let asker = input.get()?;
            check_asker(&asker, host).and_then(|()| layer.peer().forget_asker(asker))
        }
        _ => Err(Error::EOPNOTSUPP),
    }
}
