// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mounts the optional layers, and keeps their tables in /proc/ficus.

use super::mount::MountRequest;
use super::{snapshot, MountOptions};
use crate::api::layer::Layer;
use crate::base::error::Result;
use crate::base::platform::{share, Arc, Mutex, Rank, Vec};
use crate::base::text::{refusal, Escaped, Refusal, Text};
use crate::layers::{Built, LayerType, Rows};

/// The optional layers of one host that have rows to show.
pub(super) struct Layers(Mutex<Vec<Arc<Instance>>>);

struct Instance {
    kind: &'static LayerType,
    number: u64,
    rows: Arc<dyn Rows>,
}

impl Layers {
    pub(super) fn new() -> Result<Layers> {
        Mutex::new(Vec::new(), Rank::Leaf).map(Layers)
    }

    #[inline(never)]
    pub(super) fn mount(
        &self,
        kind: &'static LayerType,
        request: &MountRequest<'_>,
    ) -> Result<Arc<dyn Layer>, Refusal> {
        let name = Escaped(kind.name.to_bytes());
        let [lower] = request.lowers else {
            return Err(refusal!(EINVAL, "{name} takes exactly one lower=DIR"));
        };
        if request.options != MountOptions::default() {
            return Err(refusal!(
                EINVAL,
                "{name} takes Ficus's other options from its lower mount; give them there"
            ));
        }
        let Built { layer, rows } = (kind.build)(request.source, lower.clone())?;
        if let Some(rows) = rows {
            let mut all = self.0.lock();
            all.retain(|it| !it.rows.is_retired());
            let number =
                all.iter().rfind(|it| it.kind.name == kind.name).map_or(1, |it| it.number + 1);
            all.push(share(Instance { kind, number, rows })?)?;
        }
        Ok(layer)
    }

    pub(super) fn report(&self, kind: &LayerType, text: &mut Text) -> Result {
        let all = snapshot(&self.0)?;
        all.iter().filter(|it| it.kind.name == kind.name && !it.rows.is_retired()).try_for_each(
            |it| it.rows.write(&mut |row| text.line(format_args!("{} {row}", it.number))),
        )
    }
}
