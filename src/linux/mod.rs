// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The kernel side of Ficus, and the only place for `unsafe`.
//!
//! [`sys`] is what the layers stand on; `vfs` and `proc` are how users reach them.
//!
//! Folders, lowest first: sys, vfs.
//!
//! Every `unsafe extern "C"` function here is a callback that the kernel reaches through a table.
//! Its safety contract is that of its slot: the arguments are valid for the call, and the locks
//! listed in the kernel's `Documentation/filesystems/locking.rst` are held.

#![allow(clippy::missing_safety_doc)]

mod acl;
mod c;
mod compat;
mod ffi;
mod namespace;
mod proc;
pub(crate) mod sys;
mod vfs;

use kernel::ThisModule;

/// The loaded module. Its parts go in the order listed, so nothing can be mounted by the time
/// that the hosts are shut down.
pub(crate) struct Ficus {
    _file_systems: vfs::Registration,
    _link: proc::Link,
    _namespaces: namespace::Registration,
    _queue: sys::Queue,
}

impl Ficus {
    fn load(module: &'static ThisModule) -> crate::base::error::Result<Self> {
        // SAFETY: This runs once, before anything else in the module.
        unsafe { sys::init() };
        let _queue = sys::Queue::new()?;
        let _namespaces = namespace::Registration::new()?;
        let _link = proc::Link::new()?;
        let _file_systems = vfs::Registration::new(module)?;
        Ok(Ficus { _file_systems, _link, _namespaces, _queue })
    }
}

impl kernel::Module for Ficus {
    fn init(module: &'static ThisModule) -> kernel::error::Result<Self> {
        Ficus::load(module).map_err(|error| kernel::error::Error::from_errno(ffi::negative(error)))
    }
}
