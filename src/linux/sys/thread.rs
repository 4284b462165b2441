// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Kernel threads that are joined.

use super::boxed;
use crate::base::error::{Error, Result};
use crate::base::platform::ThreadOps;
use crate::linux::c;
use crate::linux::ffi::check_pointer;
use core::ffi::c_void;
use core::pin::Pin;
use kernel::alloc::{flags::GFP_KERNEL, KBox};
use kernel::init::InPlaceInit;
use kernel::sync::Completion;

/// A kernel thread. Once this is dropped, it runs none of the module's code.
pub struct Thread {
    /// A counted reference.
    task: *mut c::task_struct,
    finished: Pin<KBox<Completion>>,
}

// SAFETY: Any thread may join another.
unsafe impl Send for Thread {}
// SAFETY: A shared reference allows nothing.
unsafe impl Sync for Thread {}

struct Start<F> {
    body: F,
    finished: *const Completion,
}

unsafe extern "C" fn run<F: FnOnce()>(start: *mut c_void) -> i32 {
    // SAFETY: `Thread::spawn` gave this box away.
    let start = unsafe { KBox::from_raw(start.cast::<Start<F>>()) };
    let Start { body, finished } = KBox::into_inner(start);
    // With no umask, a new file has the right mode from the start. If this fails, the mode
    // is corrected afterwards.
    // SAFETY: After unsharing, the `fs_struct` is this thread's alone.
    unsafe {
        if c::unshare_fs_struct() == 0 {
            (*c::current_fs()).umask = 0;
        }
    }
    body();
    // SAFETY: The `Thread` keeps the completion until this thread has exited.
    unsafe { &*finished }.complete_all();
    0
}

fn entry_for<F: FnOnce()>(_: &F) -> unsafe extern "C" fn(*mut c_void) -> i32 {
    run::<F>
}

impl ThreadOps for Thread {
    fn spawn(name: &'static str, body: impl FnOnce() + Send + 'static) -> Result<Self> {
        let finished = KBox::pin_init(Completion::new(), GFP_KERNEL).map_err(|_| Error::ENOMEM)?;
        let entry = entry_for(&body);
        let start = KBox::into_raw(boxed(Start { body, finished: &*finished })?);
        let (format, length) = (c"%.*s".to_bytes().as_ptr(), name.len() as i32);
        // SAFETY: The format matches its arguments. The thread takes `start` only once woken, so
        // on failure the box is still ours.
        unsafe {
            let (data, name) = (start.cast(), name.as_ptr());
            let task =
                c::kthread_create_on_node(Some(entry), data, c::NUMA_NO_NODE, format, length, name);
            let task = check_pointer(task).inspect_err(|_| drop(KBox::from_raw(start)))?;
            c::get_task_struct(task);
            c::wake_up_process(task);
            Ok(Thread { task, finished })
        }
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // `kthread_stop` alone would cancel a body that has not begun, and interrupt one that has.
        self.finished.wait_for_completion();
        // SAFETY: The reference is ours. This returns once the thread has left `run`.
        unsafe { c::kthread_stop_put(self.task) };
    }
}
