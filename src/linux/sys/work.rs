// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Work on the kernel's work queues. The `kernel` crate's wrappers can neither cancel work nor wait
//! for it, which must happen before the module is unloaded.

use super::{boxed, share, Arc, Box};
use crate::base::error::{Error, Result};
use crate::linux::c;
use crate::linux::ffi::allocated;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use kernel::alloc::flags::GFP_KERNEL;
use kernel::init::InPlaceInit;
use kernel::sync::Completion;
use kernel::types::Opaque;

/// Delayed work on the shared queue. Dropping it cancels the work, or waits for its end.
pub(in crate::linux) struct OwnedWork(Box<Work>);

/// A piece of work, which never runs twice at once.
#[repr(C)]
pub(in crate::linux) struct Work {
    raw: Opaque<c::delayed_work>,
    body: Arc<dyn Fn(&Work) + Send + Sync>,
}

// SAFETY: The queue does its own locking, and the body is `Send` and `Sync`.
unsafe impl Send for Work {}
// SAFETY: As above.
unsafe impl Sync for Work {}

unsafe extern "C" fn run(raw: *mut c::work_struct) {
    // SAFETY: It is the first field of a `Work`, whose owner waits for this call.
    let work = unsafe { &*raw.cast::<Work>() };
    (work.body)(work);
}

impl Work {
    /// Has it run after so many milliseconds, unless it is waiting to run already.
    pub(in crate::linux) fn queue(&self, delay_ms: u32) {
        // SAFETY: It is initialised, and stays where it is.
        unsafe { c::queue_work_after(self.raw.get(), delay_ms) };
    }

    /// Cancels it or waits for its end. It never runs again.
    pub(in crate::linux) fn disable(&self) {
        // SAFETY: It is initialised.
        unsafe { c::disable_delayed_work_sync(self.raw.get()) };
    }
}

impl OwnedWork {
    pub(in crate::linux) fn new(body: impl Fn(&Work) + Send + Sync + 'static) -> Result<OwnedWork> {
        let work = boxed(Work { raw: Opaque::uninit(), body: share(body)? })?;
        // SAFETY: The memory is ours, and is at its final address.
        unsafe { c::init_delayed_work(work.raw.get(), Some(run)) };
        Ok(OwnedWork(work))
    }
}

impl core::ops::Deref for OwnedWork {
    type Target = Work;

    fn deref(&self) -> &Work {
        &self.0
    }
}

impl Drop for OwnedWork {
    fn drop(&mut self) {
        self.disable();
    }
}

static QUEUE: AtomicPtr<c::workqueue_struct> = AtomicPtr::new(null_mut());

/// The queue for [`on_fresh_stack`]. There is one, and it outlasts every host and mount.
pub(in crate::linux) struct Queue(());

impl Queue {
    pub(in crate::linux) fn new() -> Result<Queue> {
        // SAFETY: It may be called wherever sleeping is allowed.
        QUEUE.store(allocated(unsafe { c::alloc_unbound_workqueue() })?, Relaxed);
        Ok(Queue(()))
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: Nothing queues work any more. This waits until the last has left the module's
        // code.
        unsafe { c::destroy_workqueue(QUEUE.load(Relaxed)) };
    }
}

/// A call whose caller waits for a worker to make it.
#[repr(C)]
struct Call<'a> {
    raw: Opaque<c::work_struct>,
    body: &'a mut (dyn FnMut() + Send),
    finished: *const Completion,
}

unsafe extern "C" fn make_call(raw: *mut c::work_struct) {
    let call = raw.cast::<Call<'_>>();
    // SAFETY: It is the first field of a `Call`, whose owner leaves it alone until the completion,
    // and which is not used after that.
    unsafe {
        ((*call).body)();
        (*(*call).finished).complete_all();
    }
}

/// It does not wait by `flush_work`, after which lockdep would take every lock of one body to nest
/// inside those of every caller.
fn call_in_worker(body: &mut (dyn FnMut() + Send)) -> Result {
    let finished = Box::pin_init(Completion::new(), GFP_KERNEL).map_err(|_| Error::ENOMEM)?;
    let call = Box::into_raw(boxed(Call { raw: Opaque::uninit(), body, finished: &*finished })?);
    // SAFETY: The queue exists while the module does. The call, and all that it borrows, stay until
    // the worker is done with them, and the queue does not touch work that has begun.
    unsafe {
        c::start_work(QUEUE.load(Relaxed), call.cast(), Some(make_call));
        finished.wait_for_completion();
        drop(Box::from_raw(call));
    }
    Ok(())
}

/// Runs `body` in a worker thread, and waits for it.
pub fn on_fresh_stack(body: impl FnOnce() -> Result + Send) -> Result {
    let (mut body, mut result) = (Some(body), Ok(()));
    call_in_worker(&mut || result = body.take().map_or(Ok(()), |body| body()))?;
    result
}

/// Runs `body`, which grows one of Ficus's files to `size`, free of the calling process's
/// `RLIMIT_FSIZE`. All its threads share that limit, so it cannot be lifted: a worker
/// does the work instead.
pub(super) fn without_size_limit(size: u64, body: impl FnOnce() -> Result + Send) -> Result {
    // SAFETY: It only reads the current task.
    if size <= unsafe { c::file_size_limit() } as u64 {
        return body();
    }
    on_fresh_stack(body)
}
