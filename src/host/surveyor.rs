// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads from a volume's disk for a report, and gives up if the disk does not answer.
//!
//! A report covers all volumes, and a wait for a disk cannot be interrupted. So the reading is done
//! in another thread, which is left behind if it stops getting anywhere.

use crate::base::error::Result;
use crate::base::platform::{
    now_ms, share, Arc, Event, EventOps, Mutex, Rank, Thread, ThreadOps, Vec,
};
use crate::base::text::Text;
use crate::model::ids::VolumeId;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How long one row may take.
const PATIENCE_MS: u64 = 2000;

/// One reading.
pub(super) struct Survey {
    volume: VolumeId,
    advanced: AtomicU64,
    done: Event,
    rows: Mutex<Option<Result<Text>>>,
}

impl Survey {
    /// Says that the disk has just answered.
    pub(super) fn advance(&self) {
        self.advanced.store(now_ms(), SeqCst);
    }

    fn is_done(&self) -> bool {
        self.done.count() > 0
    }

    fn patience_left(&self) -> u64 {
        (self.advanced.load(SeqCst) + PATIENCE_MS).saturating_sub(now_ms())
    }

    fn wait(&self) -> Result {
        while !self.is_done() && self.patience_left() > 0 {
            self.done.wait(0, self.patience_left())?;
        }
        Ok(())
    }
}

pub(super) struct Surveyor {
    /// Those that nobody waits for any more.
    abandoned: Mutex<Vec<(Arc<Survey>, Option<Thread>)>>,
}

impl Surveyor {
    pub(super) fn new() -> Result<Surveyor> {
        Ok(Surveyor { abandoned: Mutex::new(Vec::new(), Rank::Leaf)? })
    }

    /// The rows that `read` writes, or `None` if the volume's disk is not answering.
    #[inline(never)]
    pub(super) fn read(
        &self,
        volume: VolumeId,
        read: impl FnOnce(&Survey, &mut Text) -> Result + Send + 'static,
    ) -> Result<Option<Text>> {
        self.reap(Survey::is_done);
        let is_stuck = |it: &Survey| it.volume == volume && it.patience_left() == 0;
        if self.abandoned.lock().iter().any(|(survey, _)| is_stuck(survey)) {
            return Ok(None);
        }
        let (advanced, rows) = (AtomicU64::new(now_ms()), Mutex::new(None, Rank::Leaf)?);
        let survey = share(Survey { volume, advanced, done: Event::new()?, rows })?;
        let shared = survey.clone();
        let thread = Thread::spawn("ficus-report", move || {
            let mut text = Text::default();
            let rows = read(&shared, &mut text).map(|()| text);
            *shared.rows.lock() = Some(rows);
            shared.done.signal();
        })?;
        let waited = survey.wait();
        if !survey.is_done() {
            self.abandon(survey, thread)?;
            return waited.map(|()| None);
        }
        let rows = survey.rows.lock().take();
        rows.transpose()
    }

    /// Without memory it waits for the thread after all, once the lock is free.
    fn abandon(&self, survey: Arc<Survey>, thread: Thread) -> Result {
        let mut abandoned = self.abandoned.lock();
        abandoned.push((survey, None))?;
        if let Some(last) = abandoned.last_mut() {
            last.1 = Some(thread);
        }
        Ok(())
    }

    /// Waits for the threads that were left behind.
    pub(super) fn stop(&self) {
        self.reap(|_| true);
    }

    fn reap(&self, is_chosen: impl Fn(&Survey) -> bool) {
        loop {
            let mut abandoned = self.abandoned.lock();
            let index = abandoned.iter().position(|(survey, _)| is_chosen(survey));
            let Some(_joined) = index.and_then(|index| abandoned.remove(index)) else { return };
            drop(abandoned);
        }
    }
}
