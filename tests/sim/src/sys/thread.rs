// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Simulated threads. Tests use this in place of `std::thread`, which the scheduler cannot see.

use super::locks::assert_may_block;
use super::scheduler::{self, panic_message, switch_point, Member, Resource, ThreadId, Wait};
use crate::base::error::Result;
use crate::base::platform::ThreadOps;
use std::cell::RefCell;
use std::panic::{catch_unwind, resume_unwind, AssertUnwindSafe};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Dropping it lets the thread go on.
pub struct JoinHandle<T> {
    id: ThreadId,
    result: Arc<Mutex<Option<T>>>,
}

impl<T> JoinHandle<T> {
    /// A panic in any thread fails the whole simulation, so there is no error to return.
    #[track_caller]
    pub fn join(self) -> T {
        scheduler::join(self.id);
        self.result.lock().unwrap().take().unwrap()
    }
}

/// `start` is to run its argument in a new thread of the machine.
fn launch<'a, T: Send + 'a>(
    name: &str,
    body: impl FnOnce() -> T + Send + 'a,
    start: impl FnOnce(std::thread::Builder, Box<dyn FnOnce() + Send + 'a>) -> std::thread::Thread,
) -> JoinHandle<T> {
    let (member, result) = (scheduler::admit(name), Arc::new(Mutex::new(None)));
    let (child, slot): (Member, _) = (member.clone(), result.clone());
    let life = move || {
        child.run(move || {
            let value = body();
            *slot.lock().unwrap() = Some(value);
        })
    };
    member.bind(&start(std::thread::Builder::new().name(name.into()), Box::new(life)));
    switch_point();
    JoinHandle { id: member.id, result }
}

fn spawn_named<T: Send + 'static>(
    name: &str,
    body: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    launch(name, body, |builder, life| builder.spawn(life).unwrap().thread().clone())
}

pub fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    spawn_named("spawned", body)
}

pub struct Scope<'scope, 'env> {
    real: &'scope std::thread::Scope<'scope, 'env>,
    started: RefCell<Vec<ThreadId>>,
}

impl<'scope> Scope<'scope, '_> {
    pub fn spawn<T: Send + 'scope>(
        &self,
        body: impl FnOnce() -> T + Send + 'scope,
    ) -> JoinHandle<T> {
        let handle = launch("scoped", body, |builder, life| {
            builder.spawn_scoped(self.real, life).unwrap().thread().clone()
        });
        self.started.borrow_mut().push(handle.id);
        handle
    }
}

/// Waits for the threads that `body` starts, which may therefore borrow.
pub fn scope<'env, T>(body: impl for<'scope> FnOnce(&Scope<'scope, 'env>) -> T) -> T {
    std::thread::scope(|real| {
        let scope = Scope { real, started: RefCell::default() };
        let value = catch_unwind(AssertUnwindSafe(|| body(&scope))).unwrap_or_else(|panic| {
            // The real scope waits for its threads, which would never get a turn.
            scheduler::fail(panic_message(&*panic));
            resume_unwind(panic)
        });
        scope.started.take().into_iter().for_each(scheduler::join);
        value
    })
}

#[track_caller]
pub fn sleep(time: Duration) {
    let deadline = scheduler::elapsed_ms() + time.as_millis() as u64;
    let _ = scheduler::block(Wait::on(Resource::Time, Some(deadline)));
}

/// The platform's thread.
pub struct Thread(ThreadId);

impl ThreadOps for Thread {
    fn spawn(name: &'static str, body: impl FnOnce() + Send + 'static) -> Result<Self> {
        Ok(Thread(spawn_named(name, body).id))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        assert_may_block();
        scheduler::join(self.0);
    }
}

/// Stacks are large here.
pub fn on_fresh_stack(body: impl FnOnce() -> Result + Send) -> Result {
    body()
}
