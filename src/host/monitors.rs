// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The monitor layers of one host, and their table in /proc/ficus.

use super::mount::{label, MountRequest};
use super::{snapshot, Host, MountOptions};
use crate::api::layer::Layer;
use crate::base::error::Result;
use crate::base::platform::{share, Arc};
use crate::base::text::{refusal, Refusal, Text};
use crate::layers::monitor::{Meters, Monitor, Reading};
use crate::model::ids::Label;

pub(super) struct Monitored {
    /// Tells apart those of one name.
    number: u64,
    name: Label,
    volume: Label,
    meters: Arc<Meters>,
}

impl Host {
    #[inline(never)]
    pub(super) fn monitor(&self, request: &MountRequest<'_>) -> Result<Arc<dyn Layer>, Refusal> {
        let [lower] = request.lowers else {
            return Err(refusal!(EINVAL, "ficus_monitor takes exactly one lower=DIR"));
        };
        if request.options != MountOptions::default() {
            return Err(refusal!(
                EINVAL,
                "ficus_monitor takes Ficus's other options from its lower mount; give them there"
            ));
        }
        let name = label(request.source).map_err(|_| {
            refusal!(
                EINVAL,
                "a monitor's source is its name: 1 to 64 letters, digits, dots, dashes and underscores"
            )
        })?;
        let (volume, monitor) = (lower.identity()?.name, share(Monitor::over(lower.clone())?)?);
        let mut table = self.monitors.lock();
        table.retain(|it| !it.meters.is_retired());
        let number = table.last().map_or(1, |it| it.number + 1);
        table.push(share(Monitored { number, name, volume, meters: monitor.meters() })?)?;
        Ok(monitor)
    }
}

pub(super) fn report(host: &Host, text: &mut Text) -> Result {
    for monitored in snapshot(&host.monitors)?.iter().filter(|it| !it.meters.is_retired()) {
        let Monitored { number, name, volume, meters } = &**monitored;
        for Reading { operation, calls, errors, bytes, nanoseconds, longest } in meters.readings() {
            text.line(format_args!(
                "{number} {name} {volume} {operation} {calls} {errors} {bytes} {nanoseconds} {longest}"
            ))?;
        }
    }
    Ok(())
}
