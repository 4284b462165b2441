// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The monitor layer: counts and times operations, and changes none.

mod meters;

pub use meters::{Meters, Reading};

use super::{Built, LayerType, Rows, Table};
use crate::api::layer::{
    Bypass, DataPath, Description, Expected, File, FileOps, Layer, Node, Observer, OpenRequest,
    Peer, PendingReply, Preview,
};
use crate::base::error::Result;
use crate::base::platform::{now_ns, share, Arc, Box, Vec};
use crate::base::posix::{
    AttributeChange, Attributes, EntrySink, NewFile, RenameMode, Space, XattrMode,
};
use crate::base::text::{refusal, Refusal};
use crate::model::exchange::{Changes, ChangesRequest, Piece, PieceSink, Progress, Question, Want};
use crate::model::ids::{Label, ReplicaId};
use core::fmt::Arguments;

pub const TYPE: LayerType = LayerType {
    name: c"ficus_monitor",
    build,
    table: Some(Table {
        name: "monitors",
        columns: "monitor name volume operation calls errors bytes nanoseconds longest",
    }),
};

fn build(source: &[u8], lower: Arc<dyn Layer>) -> Result<Built, Refusal> {
    let name = Label::new(source).ok_or_else(|| {
        refusal!(
            EINVAL,
            "a monitor's source is its name: 1 to 64 letters, digits, dots, dashes and underscores"
        )
    })?;
    let (volume, monitor) = (lower.identity()?.name, Monitor::over(lower)?);
    let rows = share(MonitorRows { name, volume, meters: monitor.meters() })?;
    Ok(Built { layer: share(monitor)?, rows: Some(rows) })
}

struct MonitorRows {
    name: Label,
    volume: Label,
    meters: Arc<Meters>,
}

impl Rows for MonitorRows {
    fn is_retired(&self) -> bool {
        self.meters.is_retired()
    }

    fn write(&self, row: &mut dyn FnMut(Arguments<'_>) -> Result) -> Result {
        let MonitorRows { name, volume, meters } = self;
        meters.readings().try_for_each(
            |Reading { operation, calls, errors, bytes, nanoseconds, longest }| {
                row(format_args!(
                    "{name} {volume} {operation} {calls} {errors} {bytes} {nanoseconds} {longest}"
                ))
            },
        )
    }
}

pub struct Monitor {
    below: Arc<dyn Layer>,
    meters: Arc<Meters>,
}

impl Monitor {
    pub fn over(below: Arc<dyn Layer>) -> Result<Monitor> {
        Ok(Monitor { below, meters: share(Meters::new(NAMES)?)? })
    }

    /// Holding them does not keep the monitor, or the layers below, alive.
    pub fn meters(&self) -> Arc<Meters> {
        self.meters.clone()
    }
}

impl Meters {
    /// Makes a call that may say how many bytes it has moved.
    fn time<T>(
        &self,
        operation: Operation,
        call: impl FnOnce(&mut usize) -> Result<T>,
    ) -> Result<T> {
        let (start, mut bytes) = (now_ns(), 0);
        let outcome = call(&mut bytes);
        let moved = outcome.as_ref().map(|_| bytes).map_err(|&error| error);
        self.record(operation as usize, moved, now_ns().saturating_sub(start));
        outcome
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.meters.retire();
    }
}

macro_rules! operations {
    ($($name:ident),*) => {
        #[derive(Clone, Copy)]
        #[allow(non_camel_case_types)]
        enum Operation { $($name),* }
        const NAMES: &[&str] = &[$(stringify!($name)),*];
    };
}

operations! {
    lookup, read_dir, create, create_unnamed, link, remove, rename, attributes, set_attributes,
    read_link, xattr, xattr_names, set_xattr, remove_xattr, open, read, write, allocate, sync_file,
    sync, space, describe, changes, fetch, progress, ask_early
}

/// Defines operations that time the same operation of the layer below.
macro_rules! timed {
    ($(fn $name:ident(&self $(, $arg:ident: $type:ty)*) -> $out:ty;)*) => {$(
        fn $name(&self $(, $arg: $type)*) -> $out {
            self.meters.time(Operation::$name, |_| self.below.$name($($arg),*))
        }
    )*};
}

impl Layer for Monitor {
    /// Every operation that is not named here goes there, uncounted.
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.below)
    }

    fn observer(&self) -> Option<&dyn Observer> {
        Some(self)
    }

    fn peer(&self) -> &dyn Peer {
        self
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        let below = self.meters.time(Operation::open, |_| self.below.open(node, request))?;
        Ok(share(MonitoredFile { below, meters: self.meters() })?)
    }

    timed! {
        fn lookup(&self, dir: &Node, name: &[u8]) -> Result<Node>;
        fn read_dir(&self, dir: &Node, position: u64, sink: EntrySink<'_>) -> Result<u64>;
        fn create(&self, dir: &Node, name: &[u8], new: &NewFile<'_>) -> Result<Node>;
        fn create_unnamed(&self, dir: &Node, new: &NewFile<'_>) -> Result<Node>;
        fn link(&self, node: &Node, dir: &Node, name: &[u8]) -> Result;
        fn remove(&self, dir: &Node, name: &[u8], directory: bool, expected: &Expected) -> Result;
        fn rename(&self, from: (&Node, &[u8]), to: (&Node, &[u8]), mode: RenameMode, expected: &[Expected; 2]) -> Result;
        fn attributes(&self, node: &Node) -> Result<Attributes>;
        fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result;
        fn read_link(&self, node: &Node) -> Result<Vec<u8>>;
        fn xattr(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>>;
        fn xattr_names(&self, node: &Node) -> Result<Vec<u8>>;
        fn set_xattr(&self, node: &Node, name: &[u8], value: &[u8], mode: XattrMode) -> Result;
        fn remove_xattr(&self, node: &Node, name: &[u8]) -> Result;
        fn sync(&self, data: bool) -> Result;
        fn space(&self) -> Result<Space>;
        fn describe(&self, node: &Node) -> Result<Description>;
    }
}

impl Peer for Monitor {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.below.peer())
    }

    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        self.meters.time(Operation::changes, |_| self.below.peer().changes(request))
    }

    fn progress(&self, asker: ReplicaId) -> Result<Progress> {
        self.meters.time(Operation::progress, |_| self.below.peer().progress(asker))
    }

    fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result {
        self.meters.time(Operation::fetch, |total| {
            self.below.peer().fetch(wants, budget, &mut |piece| {
                if let Piece::Data { bytes, .. } = piece {
                    *total += bytes.len();
                }
                sink(piece)
            })
        })
    }

    /// Only the sending is timed. Refusing would get the reply
    /// timed too, but would slow down what is being measured.
    fn ask_early(&self, question: Question<'_>) -> Option<Box<dyn PendingReply>> {
        let start = now_ns();
        let early = self.below.peer().ask_early(question)?;
        self.meters.record(Operation::ask_early as usize, Ok(0), now_ns().saturating_sub(start));
        Some(early)
    }
}

struct MonitoredFile {
    below: File,
    meters: Arc<Meters>,
}

impl FileOps for MonitoredFile {
    fn below(&self) -> Option<&dyn FileOps> {
        Some(&*self.below)
    }

    /// I/O on a backing file is counted by [`Observer::bypassed`] instead.
    fn path(&self) -> DataPath<'_> {
        self.below.path()
    }

    fn take_preview(&self) -> Option<Box<Preview>> {
        self.below.take_preview()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.meters.time(Operation::read, |bytes| {
            self.below.read(offset, buffer).inspect(|&read| *bytes = read)
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        self.meters.time(Operation::write, |bytes| {
            *bytes = data.len();
            self.below.write(offset, data)
        })
    }

    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        self.meters.time(Operation::allocate, |_| self.below.allocate(mode, offset, length))
    }

    fn sync(&self, data_only: bool) -> Result {
        self.meters.time(Operation::sync_file, |_| self.below.sync(data_only))
    }
}

impl Observer for Monitor {
    fn bypassed(&self, what: Bypass, outcome: Result<usize>, nanoseconds: u64) {
        let operation = match what {
            Bypass::Read => Operation::read,
            Bypass::Write => Operation::write,
            Bypass::Allocate => Operation::allocate,
        };
        self.meters.record(operation as usize, outcome, nanoseconds);
        if let Some(next) = self.below.observer() {
            next.bypassed(what, outcome, nanoseconds);
        }
    }
}
