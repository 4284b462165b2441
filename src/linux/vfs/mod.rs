// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The adapter that makes any [`Layer`] a Linux file system.
//!
//! Peers change the tree without passing through the VFS. So each dentry and inode carries a stamp:
//! the layer's generation, read before the layer was asked about it. While the stamp is current the
//! cache is believed, and a path walk stays in RCU mode; after that, the layer is asked again. Any
//! answer may be out of date by the time it is used, so a mismatch is an error for the caller,
//! never a kernel warning; `ESTALE` makes the VFS walk the path once more.
//!
//! Folders, lowest first: inode, file.

mod attributes;
mod dentry;
mod directory;
mod export;
mod file;
mod graft;
mod inode;
mod mount;
mod moves;
mod names;
mod pages;
mod privileges;
mod superblock;
mod versions;
mod watcher;
mod xattr;

pub(super) use names::create_regular;
pub(super) use superblock::subject;

use super::ffi::{check, zeroed, Shared};
use super::{c, compat};
use crate::api::layer::Layer;
use crate::base::error::Result;
use crate::base::posix::{Attributes, Kind};
use crate::host::FileSystem;
use kernel::ThisModule;

/// Gives an inode the operations of its kind.
///
/// # Safety
///
/// `raw` is a new inode of a mount of `layer`, has its mode, and is the caller's alone.
unsafe fn set_operations(raw: *mut c::inode, layer: &dyn Layer, found: &Attributes) {
    // SAFETY: The caller's promise; the tables are static.
    unsafe {
        (*raw).i_op = &attributes::PLAIN.0;
        match found.kind {
            Kind::Regular => {
                compat::set_file_operations(raw, file::observed::operations_for(layer));
                (*raw).i_data.a_ops = &file::transfer::OPERATIONS.0;
            }
            Kind::Directory => {
                (*raw).i_op = &names::OPERATIONS.0;
                compat::set_file_operations(raw, &directory::OPERATIONS.0);
            }
            Kind::Symlink => (*raw).i_op = &attributes::SYMLINK.0,
            _ => c::init_special_inode(raw, (*raw).i_mode, found.device),
        }
    }
}

/// One of the file system types.
#[repr(C)]
struct Type {
    raw: Shared<c::file_system_type>,
    file_system: FileSystem,
}

static TYPES: [Type; FileSystem::ALL.len()] = {
    let (mut types, mut index) =
        ([const { Type::new(FileSystem::Logical) }; FileSystem::ALL.len()], 0);
    while index < types.len() {
        types[index] = Type::new(FileSystem::ALL[index]);
        index += 1;
    }
    types
};

/// Has `mount` load the module for any of the types. `module!` takes only literal aliases.
#[link_section = ".modinfo"]
#[used]
static ALIASES: [[u8; 48]; FileSystem::ALL.len()] = {
    const PREFIX: &[u8] = b"alias=fs-";
    // Readers of the section skip the padding. A name that is too long does not compile.
    let (mut aliases, mut index) = ([[0; 48]; FileSystem::ALL.len()], 0);
    while index < aliases.len() {
        let (name, mut at) = (FileSystem::ALL[index].name().to_bytes_with_nul(), 0);
        while at < PREFIX.len() + name.len() {
            aliases[index][at] =
                if at < PREFIX.len() { PREFIX[at] } else { name[at - PREFIX.len()] };
            at += 1;
        }
        index += 1;
    }
    aliases
};

impl Type {
    /// # Safety
    ///
    /// `raw` is one of `TYPES`.
    unsafe fn file_system_of(raw: *mut c::file_system_type) -> FileSystem {
        // SAFETY: The caller's promise; each starts with the C structure.
        unsafe { (*raw.cast::<Type>()).file_system }
    }

    const fn new(file_system: FileSystem) -> Type {
        let raw = Shared::new(zeroed!(c::file_system_type {
            name: file_system.name().to_bytes().as_ptr(),
            fs_flags: c::FS_RENAME_DOES_D_MOVE,
            init_fs_context: Some(mount::init_context),
            kill_sb: Some(superblock::kill),
        }));
        Type { raw, file_system }
    }
}

/// The file system types can be mounted while this exists. Each mount pins the module.
pub(super) struct Registration {
    registered: usize,
    _inodes: inode::Cache,
}

impl Registration {
    pub(super) fn new(module: &'static ThisModule) -> Result<Registration> {
        let mut registration = Registration { registered: 0, _inodes: inode::Cache::new()? };
        for Type { raw, .. } in &TYPES {
            // SAFETY: The type is static, and the kernel does not have it yet.
            unsafe {
                (*raw.get()).owner = module.as_ptr().cast();
                check(c::register_filesystem(raw.get()))?;
            }
            registration.registered += 1;
        }
        Ok(registration)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        for Type { raw, .. } in TYPES.iter().take(self.registered) {
            // SAFETY: It was registered.
            unsafe { c::unregister_filesystem(raw.get()) };
        }
    }
}
