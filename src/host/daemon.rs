// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Errands for the graft daemon, which collects them through the control channel.
//!
//! Nothing depends on its being there: with no daemon listening, an errand fails at once.

use crate::error::{Error, Result};
use crate::platform::{now_ms, share, Arc, Event, EventOps, Mutex, Rank, Vec};
use crate::text::{refusal, Refusal, Text};
use core::fmt::Arguments;

const MAX_ERRANDS: usize = 64;
/// The daemon counts as listening for this long after it last did.
const ABSENCE_MS: u64 = 1000;
/// An errand is forgotten once nobody has waited for it for this long.
const NEGLECT_MS: u64 = 2000;

enum Stage {
    Waiting,
    Taken,
    /// With the errno if it failed, and the message or the result.
    Answered(Option<Error>, Text),
}

struct Errand {
    number: u64,
    line: Text,
    stage: Stage,
    wanted_until: u64,
}

#[derive(Default)]
struct Table {
    errands: Vec<Errand>,
    issued: u64,
    listeners: usize,
    last_listened: Option<u64>,
    closed: bool,
}

pub(super) struct Daemon {
    table: Mutex<Table>,
    bell: Event,
}

impl Daemon {
    pub(super) fn new() -> Result<Arc<Daemon>> {
        share(Daemon { table: Mutex::new(Table::default(), Rank::Leaf)?, bell: Event::new()? })
    }

    pub(super) fn close(&self) {
        self.table.lock().closed = true;
        self.bell.signal();
    }

    /// Waits for the answer, or fails with `EINPROGRESS`. Those who ask the same share one errand.
    pub(super) fn ask(&self, line: Arguments<'_>, milliseconds: u64) -> Result<(), Refusal> {
        self.ask_for(line, milliseconds).map(drop)
    }

    /// The same for an errand that has a result.
    pub(super) fn ask_for(&self, line: Arguments<'_>, milliseconds: u64) -> Result<Text, Refusal> {
        let deadline = now_ms() + milliseconds;
        let number = self.issue(Text::of(line).whole()?, deadline)?;
        loop {
            let (seen, mut table) = (self.bell.count(), self.table.lock());
            let closed = table.closed;
            let errand =
                table.errands.iter_mut().find(|it| it.number == number).filter(|_| !closed);
            let errand = errand.ok_or(Error::ENODEV)?;
            if let Stage::Answered(error, text) = &errand.stage {
                let (error, message) = (*error, Text::printable(text.as_bytes()));
                // Those who were waiting too still find it, but whoever comes next asks afresh.
                errand.line = Text::default();
                return match error {
                    Some(error) => Err(Refusal { error, message }),
                    None => Ok(message),
                };
            }
            drop(table);
            match deadline.saturating_sub(now_ms()) {
                0 => return Err(refusal!(EINPROGRESS, "ficus-graftd has not answered yet")),
                left => self.bell.wait(seen, left)?,
            }
        }
    }

    fn issue(&self, line: Text, deadline: u64) -> Result<u64, Refusal> {
        let (mut table, now) = (self.table.lock(), now_ms());
        if table.closed
            || (table.listeners == 0
                && table.last_listened.is_none_or(|then| now > then + ABSENCE_MS))
        {
            table.errands.clear();
            return Err(refusal!(ENOTCONN, "ficus-graftd is not running"));
        }
        table.errands.retain(|it| now <= it.wanted_until);
        if let Some(errand) =
            table.errands.iter_mut().find(|it| it.line.as_bytes() == line.as_bytes())
        {
            errand.wanted_until = errand.wanted_until.max(deadline + NEGLECT_MS);
            return Ok(errand.number);
        }
        if table.errands.len() >= MAX_ERRANDS {
            let answered =
                table.errands.iter().position(|it| matches!(it.stage, Stage::Answered(..)));
            table.errands.remove(answered.ok_or(Error::EAGAIN)?);
        }
        table.issued += 1;
        let number = table.issued;
        table.errands.push(Errand {
            number,
            line,
            stage: Stage::Waiting,
            wanted_until: deadline + NEGLECT_MS,
        })?;
        self.bell.signal();
        Ok(number)
    }

    /// Adds a row for the next errand to `reply`, unless none comes in time.
    pub(super) fn collect(&self, milliseconds: u64, reply: &mut Text) -> Result {
        self.table.lock().listeners += 1;
        let outcome = self.await_errand(now_ms().saturating_add(milliseconds), reply);
        let mut table = self.table.lock();
        table.listeners -= 1;
        // A daemon that was killed is not coming back for more.
        table.last_listened = outcome.is_ok().then(now_ms);
        outcome
    }

    fn await_errand(&self, deadline: u64, reply: &mut Text) -> Result {
        loop {
            let (seen, mut table) = (self.bell.count(), self.table.lock());
            if table.closed {
                return Err(Error::ENODEV);
            } else if let Some(errand) =
                table.errands.iter_mut().find(|it| matches!(it.stage, Stage::Waiting))
            {
                errand.stage = Stage::Taken;
                return reply.line(format_args!("{} {}", errand.number, errand.line));
            }
            drop(table);
            match deadline.saturating_sub(now_ms()) {
                0 => return Ok(()),
                left => self.bell.wait(seen, left)?,
            }
        }
    }

    pub(super) fn answer(&self, number: u64, error: Option<Error>, text: Text) {
        if let Some(errand) = self.table.lock().errands.iter_mut().find(|it| it.number == number) {
            errand.stage = Stage::Answered(error, text);
        }
        self.bell.signal();
    }
}
