// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Upcalls to the graft daemon, which collects them through the control channel.
//!
//! The daemon is optional: with none listening, an upcall fails at once.

use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Event, EventOps, Mutex, Rank, Vec};
use crate::base::text::{refusal, Refusal, Text};
use core::fmt::Arguments;

const MAX_UPCALLS: usize = 64;
/// The daemon counts as listening for this long after it last did.
const ABSENCE_MS: u64 = 1000;
/// An upcall is forgotten once nobody has waited for it for this long.
const NEGLECT_MS: u64 = 2000;

enum Stage {
    Waiting,
    Taken,
    /// With the errno if it failed, and the message or the result.
    Answered(Option<Error>, Text),
}

struct Upcall {
    number: u64,
    line: Text,
    stage: Stage,
    wanted_until: u64,
}

#[derive(Default)]
struct Table {
    upcalls: Vec<Upcall>,
    issued: u64,
    listeners: usize,
    last_listened: Option<u64>,
    closed: bool,
}

pub(super) struct Daemon {
    table: Mutex<Table>,
    wait_queue: Event,
}

impl Daemon {
    pub(super) fn new() -> Result<Arc<Daemon>> {
        share(Daemon {
            table: Mutex::new(Table::default(), Rank::Leaf)?,
            wait_queue: Event::new()?,
        })
    }

    pub(super) fn close(&self) {
        self.table.lock().closed = true;
        self.wait_queue.signal();
    }

    /// Waits for the answer, or fails with `EINPROGRESS`. Callers with the same question share one
    /// upcall.
    pub(super) fn ask(&self, line: Arguments<'_>, milliseconds: u64) -> Result<(), Refusal> {
        self.ask_for(line, milliseconds).map(drop)
    }

    /// The same for an upcall that has a result.
    pub(super) fn ask_for(&self, line: Arguments<'_>, milliseconds: u64) -> Result<Text, Refusal> {
        let deadline = now_ms() + milliseconds;
        let number = self.issue(Text::of(line).whole()?, deadline)?;
        loop {
            let (seen, mut table) = (self.wait_queue.count(), self.table.lock());
            let closed = table.closed;
            let upcall =
                table.upcalls.iter_mut().find(|it| it.number == number).filter(|_| !closed);
            let upcall = upcall.ok_or(Error::ENODEV)?;
            if let Stage::Answered(error, text) = &upcall.stage {
                let (error, message) = (*error, Text::printable(text.as_bytes()));
                // Those who were waiting too still find it, but whoever comes next asks afresh.
                upcall.line = Text::default();
                return match error {
                    Some(error) => Err(Refusal { error, message }),
                    None => Ok(message),
                };
            }
            drop(table);
            match deadline.saturating_sub(now_ms()) {
                0 => return Err(refusal!(EINPROGRESS, "ficus-graftd has not answered yet")),
                left => self.wait_queue.wait(seen, left)?,
            }
        }
    }

    fn issue(&self, line: Text, deadline: u64) -> Result<u64, Refusal> {
        let (mut table, now) = (self.table.lock(), now_ms());
        if table.closed
            || (table.listeners == 0
                && table.last_listened.is_none_or(|then| now > then + ABSENCE_MS))
        {
            table.upcalls.clear();
            return Err(refusal!(ENOTCONN, "ficus-graftd is not running"));
        }
        table.upcalls.retain(|it| now <= it.wanted_until);
        if let Some(upcall) =
            table.upcalls.iter_mut().find(|it| it.line.as_bytes() == line.as_bytes())
        {
            upcall.wanted_until = upcall.wanted_until.max(deadline + NEGLECT_MS);
            return Ok(upcall.number);
        }
        if table.upcalls.len() >= MAX_UPCALLS {
            let answered =
                table.upcalls.iter().position(|it| matches!(it.stage, Stage::Answered(..)));
            table.upcalls.remove(answered.ok_or(Error::EAGAIN)?);
        }
        table.issued += 1;
        let number = table.issued;
        table.upcalls.push(Upcall {
            number,
            line,
            stage: Stage::Waiting,
            wanted_until: deadline + NEGLECT_MS,
        })?;
        self.wait_queue.signal();
        Ok(number)
    }

    /// Adds a row for the next upcall to `reply`, unless none comes in time.
    pub(super) fn collect(&self, milliseconds: u64, reply: &mut Text) -> Result {
        self.table.lock().listeners += 1;
        let outcome = self.await_upcall(now_ms().saturating_add(milliseconds), reply);
        let mut table = self.table.lock();
        table.listeners -= 1;
        // A daemon that was killed is not coming back for more.
        table.last_listened = outcome.is_ok().then(now_ms);
        outcome
    }

    fn await_upcall(&self, deadline: u64, reply: &mut Text) -> Result {
        loop {
            let (seen, mut table) = (self.wait_queue.count(), self.table.lock());
            if table.closed {
                return Err(Error::ENODEV);
            } else if let Some(upcall) =
                table.upcalls.iter_mut().find(|it| matches!(it.stage, Stage::Waiting))
            {
                upcall.stage = Stage::Taken;
                return reply.line(format_args!("{} {}", upcall.number, upcall.line));
            }
            drop(table);
            match deadline.saturating_sub(now_ms()) {
                0 => return Ok(()),
                left => self.wait_queue.wait(seen, left)?,
            }
        }
    }

    pub(super) fn answer(&self, number: u64, error: Option<Error>, text: Text) {
        if let Some(upcall) = self.table.lock().upcalls.iter_mut().find(|it| it.number == number) {
            upcall.stage = Stage::Answered(error, text);
        }
        self.wait_queue.signal();
    }
}
