// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives each network namespace a host of its own.

use super::ffi::{check, status, zeroed, Shared};
use super::{c, proc};
use crate::base::error::Result;
use crate::base::platform::Arc;
use crate::host::Host;

/// What each namespace keeps, in memory that the kernel sets aside for it.
struct State {
    host: Arc<Host>,
    directory: proc::Directory,
}

static ID: Shared<u32> = Shared::new(0);

static OPERATIONS: Shared<c::pernet_operations> = Shared::new(zeroed!(c::pernet_operations {
    init: Some(enter),
    exit: Some(leave),
    id: ID.get(),
    size: size_of::<State>(),
}));

/// # Safety
///
/// `net` is live.
unsafe fn state(net: *mut c::net) -> *mut State {
    // SAFETY: The caller has a live namespace, and the id was set before any call of `enter`.
    unsafe { c::net_generic(net, *ID.get()).cast() }
}

/// The host of a namespace.
///
/// # Safety
///
/// The namespace and the module are both held during `'a`.
pub(super) unsafe fn host<'a>(net: *mut c::net) -> &'a Arc<Host> {
    // SAFETY: By the caller's promise, `enter` has run and `leave` cannot.
    unsafe { &(*state(net)).host }
}

unsafe extern "C" fn enter(net: *mut c::net) -> i32 {
    status(|| {
        let host = Host::new()?;
        // SAFETY: The namespace's /proc/net outlasts `leave`, and its slot is as yet unused.
        unsafe {
            let directory = proc::Directory::new(c::proc_net(net), host.clone())?;
            state(net).write(State { host, directory });
        }
        Ok(())
    })
}

unsafe extern "C" fn leave(net: *mut c::net) {
    // SAFETY: `enter` filled the slot, and nothing reads it after this.
    let State { host, directory } = unsafe { state(net).read() };
    // Removing the files waits for commands in progress, so those must first be made to return.
    host.shut_down();
    drop(directory);
    // One of them may have attached something on its way out.
    host.shut_down();
}

/// Hosts exist while this does. They do not pin the module: unloading it shuts them down.
pub(super) struct Registration(());

impl Registration {
    pub(super) fn new() -> Result<Registration> {
        // SAFETY: The table is static, and the module registers it once.
        check(unsafe { c::register_pernet_subsys(OPERATIONS.get()) }).map(Registration)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: It was registered.
        unsafe { c::unregister_pernet_subsys(OPERATIONS.get()) };
    }
}
