// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rows of the files that are stuck.

use super::volumes::Volume;
use super::Host;
use crate::base::error::Result;
use crate::base::text::{Escaped, OrDash, Text};
use crate::physical::{Advice, Fault};

/// The fault's cause and cure, as a sentence.
pub(super) fn advice(fault: &Fault) -> Result<Text> {
    Text::of(format_args!("{}", Advice(fault.action, fault.error))).whole()
}

pub(super) fn rows(volume: &Volume, is_visible: &dyn Fn(&[u8]) -> bool, text: &mut Text) -> Result {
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
