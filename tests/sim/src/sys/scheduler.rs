// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs one simulated thread at a time, in an order that a seed decides, on a virtual clock.
//!
//! A test's thread and all that it starts form one simulation. Each is a thread of the machine,
//! which is parked unless it is its turn. The clock moves only when every thread is waiting.
//!
//! A deadlock or a panic ends the simulation: all its threads then unwind, in no fixed order, and
//! the first thread panics with the reason.

use crate::rng::Rng;
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Write;
use std::panic::{catch_unwind, resume_unwind, AssertUnwindSafe, Location};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(super) type ThreadId = usize;

const FIRST: ThreadId = 0;
const START_MS: u64 = 1000;
/// Heartbeats go on during a deadlock, so a wait this long by the first thread counts as one.
const PATIENCE_MS: u64 = 3_600_000;
/// So many switches with no time passing count as a livelock.
const MAX_SWITCHES_AT_ONCE: u64 = 2_000_000;
/// A stall is so many times likelier after a lock is dropped than at another switch point.
const UNLOCK_WEIGHT: usize = 128;

/// How often threads are interrupted, as the mean number of switch points between two times.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Another thread that is ready may run.
    pub preempt_every: usize,
    /// The thread sleeps for up to half a second, so that timers fire in the middle of its work.
    pub stall_every: Option<usize>,
}

/// What a thread can wait for. Objects are told apart by their addresses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Resource {
    Lock(usize),
    Event(usize),
    Socket(usize),
    Thread(ThreadId),
    Time,
}

pub(super) struct Wait {
    pub(super) resource: Resource,
    /// The threads that hold a lock.
    pub(super) holders: Vec<ThreadId>,
    pub(super) deadline: Option<u64>,
    pub(super) place: &'static Location<'static>,
}

impl Wait {
    #[track_caller]
    pub(super) fn on(resource: Resource, deadline: Option<u64>) -> Wait {
        Wait { resource, holders: Vec::new(), deadline, place: Location::caller() }
    }
}

/// The simulation has ended. Only a thread that is unwinding already is told so.
pub(super) struct Ended;

struct Slot {
    name: String,
    /// `None` for a moment, while the thread is being made.
    thread: Option<std::thread::Thread>,
    wait: Option<Wait>,
    waiting_since: u64,
}

struct State {
    threads: BTreeMap<ThreadId, Slot>,
    next_id: ThreadId,
    running: ThreadId,
    rng: Rng,
    pace: Pace,
    now_ms: u64,
    /// What the clock shows while a test has stopped it.
    stopped_at: Option<u64>,
    /// Readings of the fine clock. Each takes a nanosecond, so that no two are equal.
    readings: u64,
    switches_at_once: u64,
    digest: u64,
    failure: Option<String>,
}

/// One thread's part in a simulation.
#[derive(Clone)]
pub(super) struct Member {
    state: Arc<Mutex<State>>,
    pub(super) id: ThreadId,
}

/// Ends the simulation with its first thread, so that no other stays parked.
struct Membership(Member);

impl Drop for Membership {
    fn drop(&mut self) {
        UNTIL_PREEMPTION.set(0);
        if self.0.id == FIRST {
            self.0.lock().fail("the test is over".into());
        }
    }
}

thread_local! {
    static CURRENT: RefCell<Option<Membership>> = const { RefCell::new(None) };
    /// Switch points left, or zero for a thread that is alone and so never switches.
    static UNTIL_PREEMPTION: Cell<usize> = const { Cell::new(0) };
    static RANDOM: Cell<Option<Rng>> = const { Cell::new(None) };
}

fn current() -> Member {
    let member = CURRENT.try_with(|current| {
        current.borrow_mut().get_or_insert_with(|| Membership(Member::first())).0.clone()
    });
    // The destructors of other thread-local values may run later than this one's.
    member.unwrap_or_else(|_| Member::first())
}

impl State {
    fn add(&mut self, name: &str, thread: Option<std::thread::Thread>) -> ThreadId {
        let slot = Slot { name: name.into(), thread, wait: None, waiting_since: 0 };
        self.threads.insert(self.next_id, slot);
        self.next_id += 1;
        self.next_id - 1
    }

    fn slot(&mut self, id: ThreadId) -> &mut Slot {
        self.threads.get_mut(&id).unwrap()
    }

    fn pick(&mut self, wanted: impl Fn(&Slot) -> bool) -> Option<ThreadId> {
        let mut found = self.threads.iter().filter(|(_, slot)| wanted(slot));
        found.nth(self.rng.below(found.clone().count())).map(|(&id, _)| id)
    }

    fn wake(&mut self, wanted: impl Fn(&Wait) -> bool) {
        self.threads.values_mut().for_each(|slot| drop(slot.wait.take_if(|wait| wanted(wait))));
    }

    fn restart_countdown(&mut self) {
        let points = 1 + self.rng.below(2 * self.pace.preempt_every - 1);
        UNTIL_PREEMPTION.set(if self.threads.len() > 1 { points } else { 0 });
    }

    /// One time in `odds`, a sleep of any order of magnitude up to half a second.
    fn stall(&mut self, odds: usize) -> Option<Wait> {
        self.rng.one_in(odds).then(|| {
            let longest = 1 << self.rng.below(10);
            Wait::on(Resource::Time, Some(self.now_ms + 1 + self.rng.below(longest) as u64))
        })
    }

    /// Moves the clock to the next deadline, unless nothing can ever happen.
    fn advance(&mut self) -> Option<()> {
        let next = self.threads.values().filter_map(|it| it.wait.as_ref()?.deadline).min()?;
        let first = &self.threads[&FIRST];
        if first.wait.as_ref()?.deadline.is_none() && next > first.waiting_since + PATIENCE_MS {
            return None;
        }
        if next > self.now_ms {
            (self.now_ms, self.switches_at_once) = (next, 0);
        }
        self.wake(|wait| wait.deadline == Some(next));
        Some(())
    }

    /// Gives the turn to a thread that is ready, which the caller must unpark.
    fn choose(&mut self) -> Option<std::thread::Thread> {
        let is_ready = |slot: &Slot| slot.wait.is_none();
        self.switches_at_once += 1;
        match self.pick(is_ready).or_else(|| self.advance().and_then(|()| self.pick(is_ready))) {
            None => self.fail(format!("deadlock:\n{}", self.describe())),
            Some(_) if self.switches_at_once > MAX_SWITCHES_AT_ONCE => {
                self.fail(format!("livelock:\n{}", self.describe()))
            }
            Some(next) => {
                self.running = next;
                self.digest = Rng(self.digest ^ next as u64 ^ (self.now_ms << 20)).draw();
                return self.slot(next).thread.clone();
            }
        }
        None
    }

    fn fail(&mut self, reason: String) {
        self.failure.get_or_insert(reason);
        self.threads.values().flat_map(|slot| &slot.thread).for_each(|thread| thread.unpark());
    }

    fn name(&self, id: ThreadId) -> String {
        format!("{} #{id}", self.threads.get(&id).map_or("thread", |slot| &slot.name))
    }

    fn describe(&self) -> String {
        let mut text = String::new();
        for (&id, slot) in &self.threads {
            let Some(wait) = &slot.wait else {
                writeln!(text, "  {} is running", self.name(id)).unwrap();
                continue;
            };
            let holders: Vec<_> = wait.holders.iter().map(|&id| self.name(id)).collect();
            let what = match wait.resource {
                Resource::Lock(_) => format!("a lock held by {}", holders.join(" and ")),
                Resource::Event(_) => "an event".into(),
                Resource::Socket(_) => "a socket".into(),
                Resource::Thread(id) => format!("the end of {}", self.name(id)),
                Resource::Time => "a timer".into(),
            };
            let (name, waited) = (self.name(id), self.now_ms - slot.waiting_since);
            writeln!(text, "  {name} waits for {what}, for {waited} ms, at {}", wait.place)
                .unwrap();
        }
        text
    }
}

impl Member {
    fn first() -> Member {
        let seed = std::env::var("FICUS_SEED").map_or(0, |it| it.parse().expect("FICUS_SEED"));
        let mut state = State {
            threads: BTreeMap::new(),
            next_id: FIRST,
            running: FIRST,
            rng: Rng(seed),
            pace: Pace { preempt_every: 64, stall_every: None },
            now_ms: START_MS,
            stopped_at: None,
            readings: 0,
            switches_at_once: 0,
            digest: 0,
            failure: None,
        };
        let id = state.add("test", Some(std::thread::current()));
        Member { state: Arc::new(Mutex::new(state)), id }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn await_turn(&self) -> Result<(), Ended> {
        loop {
            let mut state = self.lock();
            if let Some(reason) = state.failure.clone() {
                drop(state);
                match self.id {
                    _ if std::thread::panicking() => return Err(Ended),
                    FIRST => panic!("{reason}"),
                    _ => resume_unwind(Box::new(Ended)),
                }
            } else if state.running == self.id {
                state.restart_countdown();
                return Ok(());
            }
            drop(state);
            std::thread::park();
        }
    }

    /// Lets any thread run that is ready, this one too unless it is to `wait`.
    fn switch(&self, wait: Option<Wait>) -> Result<(), Ended> {
        let mut state = self.lock();
        if state.failure.is_none() {
            let now = state.now_ms;
            let slot = state.slot(self.id);
            (slot.wait, slot.waiting_since) = (wait, now);
            let next = state.choose().filter(|_| state.running != self.id);
            drop(state);
            next.iter().for_each(|thread| thread.unpark());
        } else {
            drop(state);
        }
        self.await_turn()
    }

    /// Says which of the machine's threads this new member is.
    pub(super) fn bind(&self, thread: &std::thread::Thread) {
        self.lock().slot(self.id).thread = Some(thread.clone());
    }

    /// The whole life of a new thread.
    pub(super) fn run(self, body: impl FnOnce()) {
        CURRENT.set(Some(Membership(self.clone())));
        let outcome = catch_unwind(AssertUnwindSafe(|| self.await_turn().map(|()| body())));
        CURRENT.set(None);
        let mut state = self.lock();
        if let Err(panic) = outcome {
            let reason = format!("{} panicked: {}", state.name(self.id), panic_message(&*panic));
            state.fail(reason);
        }
        if state.failure.is_none() {
            state.threads.remove(&self.id);
            state.wake(|wait| wait.resource == Resource::Thread(self.id));
            let next = state.choose();
            drop(state);
            next.iter().for_each(|thread| thread.unpark());
        }
    }
}

pub(super) fn panic_message(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

/// A place where another thread may run.
#[inline]
pub(super) fn switch_point() {
    match UNTIL_PREEMPTION.get() {
        0 => {}
        1 => preempt(),
        left => UNTIL_PREEMPTION.set(left - 1),
    }
}

#[cold]
fn preempt() {
    let member = current();
    let mut state = member.lock();
    let odds = state.pace.stall_every.map(|every| every / state.pace.preempt_every);
    let stall = odds.and_then(|odds| state.stall(odds));
    drop(state);
    let _ = member.switch(stall);
}

/// The switch point after a lock is dropped. Most races need a thread to be held up just there.
pub(super) fn unlock_point() {
    if UNTIL_PREEMPTION.get() != 0 {
        let member = current();
        let mut state = member.lock();
        let odds = state.pace.stall_every.map(|every| every / UNLOCK_WEIGHT);
        let stall = odds.and_then(|odds| state.stall(odds));
        drop(state);
        match stall {
            Some(_) => drop(member.switch(stall)),
            None => switch_point(),
        }
    }
}

/// Returns once the resource is woken or the deadline has come.
pub(super) fn block(wait: Wait) -> Result<(), Ended> {
    current().switch(Some(wait))
}

pub(super) fn wake_all(resource: Resource) {
    if UNTIL_PREEMPTION.get() != 0 {
        current().lock().wake(|wait| wait.resource == resource);
    }
}

pub(super) fn wake_one(resource: Resource) {
    let member = current();
    let mut state = member.lock();
    if let Some(id) =
        state.pick(|slot| slot.wait.as_ref().is_some_and(|it| it.resource == resource))
    {
        state.slot(id).wait = None;
    }
}

/// Makes room for a thread, which the caller must start and [bind](Member::bind) at once.
pub(super) fn admit(name: &str) -> Member {
    let parent = current();
    let mut state = parent.lock();
    let id = state.add(name, None);
    state.restart_countdown();
    Member { state: parent.state.clone(), id }
}

#[track_caller]
pub(super) fn join(id: ThreadId) {
    switch_point();
    if current().lock().threads.contains_key(&id) {
        let _ = block(Wait::on(Resource::Thread(id), None));
    }
}

/// Ends the simulation.
pub(super) fn fail(reason: &str) {
    current().lock().fail(reason.into());
}

pub(super) fn thread_id() -> ThreadId {
    match UNTIL_PREEMPTION.get() {
        0 => FIRST,
        _ => current().id,
    }
}

/// The time that deadlines are in. It runs even while the clock is stopped.
pub(super) fn elapsed_ms() -> u64 {
    current().lock().now_ms
}

pub fn now_ms() -> u64 {
    let member = current();
    let state = member.lock();
    state.stopped_at.unwrap_or(state.now_ms)
}

pub fn now_ns() -> u64 {
    let member = current();
    let mut state = member.lock();
    state.readings += 1;
    state.now_ms * 1_000_000 + state.readings
}

/// Has [`now_ms`] show `time` from now on, or with zero run again. Waits still time out.
pub fn stop_clock(time: u64) {
    current().lock().stopped_at = Some(time).filter(|&time| time != 0);
}

/// Makes this thread's [`random`] follow `seed`. If it is alone, the clock starts again too.
pub fn seed_random(seed: u64) {
    RANDOM.set(Some(Rng(seed)));
    let member = current();
    let mut state = member.lock();
    if state.threads.len() == 1 {
        (state.now_ms, state.readings) = (START_MS, 0);
    }
}

pub fn random() -> u64 {
    let mut rng = RANDOM.get().unwrap_or_else(|| Rng(current().lock().rng.draw()));
    let value = rng.draw();
    RANDOM.set(Some(rng));
    value
}

pub fn set_pace(pace: Pace) {
    current().lock().pace = pace;
}

/// A line for each thread, which says what it waits for.
pub fn describe_threads() -> String {
    current().lock().describe()
}

/// A hash of which thread has run when, so far.
pub fn schedule_digest() -> u64 {
    current().lock().digest
}

/// Runs `test` as a simulation of its own, and returns its result or why it failed.
pub fn simulate<T: Send>(seed: u64, test: impl FnOnce() -> T + Send) -> Result<T, String> {
    let seeded = || {
        current().lock().rng = Rng(seed);
        test()
    };
    let outcome = std::thread::scope(|scope| scope.spawn(seeded).join());
    outcome.map_err(|panic| panic_message(&*panic).into())
}
