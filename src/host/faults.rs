// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lists the files that are stuck. An ordinary user gets only the paths that they could find.

use super::conflicts::{can_find, check_inside};
use super::volumes::Volume;
use super::{Caller, Host, Subject};
use crate::api::rights::Rights;
use crate::base::error::Result;
use crate::base::platform::credentials;
use crate::base::text::{Escaped, OrDash, Refusal, Text};
use crate::model::ids::Label;
use crate::physical::{Advice, Fault};

/// The fault's cause and cure, as a sentence.
pub(super) fn advice(fault: &Fault) -> Result<Text> {
    Text::of(format_args!("{}", Advice(fault.action, fault.error))).whole()
}

fn rows(volume: &Volume, is_visible: &dyn Fn(&[u8]) -> bool, text: &mut Text) -> Result {
    volume.replica.faults.list()?.iter().try_for_each(|fault| {
        let path = OrDash(fault.path.as_deref().filter(|path| is_visible(path)).map(Escaped));
        let (name, action, advice) = (volume.name(), fault.action.word(), advice(fault)?);
        let (file, error, advice) = (fault.file, fault.error, Escaped(advice.as_bytes()));
        text.line(format_args!("{name} {file} {action} {error} {path} {advice}"))
    })
}

/// The report `faults`.
pub(super) fn report(host: &Host, for_root: bool, text: &mut Text) -> Result {
    host.volumes.all()?.iter().try_for_each(|volume| rows(volume, &|_| for_root, text))
}

/// The command `faults`. A file `inside` the volume shows that the caller can reach a mount of it.
#[inline(never)]
pub(super) fn list(
    host: &Host,
    name: Label,
    inside: &Subject,
    caller: &Caller<'_>,
    reply: &mut Text,
) -> Result<(), Refusal> {
    let volume = host.volumes.named(name)?;
    check_inside(&volume, Some(inside))?;
    let layer = &*volume.physical;
    let rights = Rights::of(layer, credentials()?);
    let is_visible = |path: &[u8]| caller.is_root() || can_find(layer, &rights, path) == Ok(true);
    Ok(rows(&volume, &is_visible, reply)?)
}
