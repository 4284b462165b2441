// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mounting and remounting: from parameters to a superblock.

use super::privileges::Request;
use super::superblock::{self, Superblock};
use super::{graft, Type, TYPES};
use crate::api::layer::Layer;
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Vec};
use crate::base::text::Refusal;
use crate::host::{FileSystem, Host, MountOptions, MountRequest};
use crate::linux::ffi::{
    self, check, check_pointer, format, status, terminated, zeroed, Defer, Table,
};
use crate::linux::sys::{boxed, Path};
use crate::linux::{c, compat, namespace};
use core::{fmt, mem, ptr};
use kernel::alloc::KBox;

/// The parameters given so far.
#[derive(Default)]
struct Parameters {
    lowers: Vec<Arc<dyn Layer>>,
    options: MountOptions,
    privileges: Request,
    /// For an optional layer, the options of its lower mount, and whether that follows grafts.
    inherited: Option<(MountOptions, bool)>,
    /// For a graft, the layer to show, and the host of the mount that it is in.
    graft: Option<(Arc<Host>, Arc<dyn Layer>)>,
}

/// A mount or remount in progress, for the length of a callback.
struct Context(*mut c::fs_context);

impl Context {
    /// # Safety
    ///
    /// `raw` was set up by `init_context`, and is the caller's alone while the result lasts.
    unsafe fn new(raw: *mut c::fs_context) -> Context {
        Context(raw)
    }

    fn parameters(&mut self) -> &mut Parameters {
        // SAFETY: `init_context` left them.
        unsafe { &mut *(*self.0).fs_private.cast() }
    }

    fn file_system(&self) -> FileSystem {
        // SAFETY: The context is for one of our types.
        unsafe { Type::file_system_of((*self.0).fs_type) }
    }

    fn is_logical(&self) -> bool {
        matches!(self.file_system(), FileSystem::Logical)
    }

    /// The superblock that is being remounted, if one is.
    fn remounted(&self) -> Option<*mut c::super_block> {
        // SAFETY: Until a tree is got, only a remount has a root, to which it holds a reference.
        unsafe { (!(*self.0).root.is_null()).then(|| (*(*self.0).root).d_sb) }
    }

    /// Leaves a message for `mount` to print, and returns `error`.
    #[inline(never)]
    fn refuse(&self, error: Error, message: fmt::Arguments<'_>) -> Error {
        if let Ok(text) = format(message) {
            // SAFETY: The context is alive, and the text is copied.
            unsafe { c::errorf(self.0, text.as_ptr(), text.len() as i32) };
        }
        error
    }

    #[inline(never)]
    fn pass_on(&self, refusal: Refusal) -> Error {
        self.refuse(refusal.error, format_args!("{}", refusal.message))
    }

    fn add_lower(&mut self, path: Option<&[u8]>) -> Result {
        let is_optional = matches!(self.file_system(), FileSystem::Optional(_));
        if !(is_optional || self.is_logical()) || self.remounted().is_some() {
            let message = format_args!(
                "lower= is only for a new mount of type ficus, or of a layer such as ficus_monitor"
            );
            return Err(self.refuse(Error::EINVAL, message));
        }
        let Some(path) = path else {
            return Err(self.refuse(Error::EINVAL, format_args!("lower= needs a path")));
        };
        let shown = path.escape_ascii();
        let found = Path::resolve(path).map_err(|error| {
            self.refuse(error, format_args!("lower={shown} cannot be reached: {error}"))
        })?;
        let Some(lower) = superblock::mounted_at(&found) else {
            return Err(self.refuse(
                Error::EINVAL,
                format_args!("lower={shown} is not a mount of ficus or of one of its layers"),
            ));
        };
        if is_optional {
            // SAFETY: The path holds its mount.
            let passed_on = lower.privileges.passed_on(unsafe { (*found.mount()).mnt_flags });
            self.parameters().privileges.inherit(passed_on);
            self.parameters().inherited = Some((lower.options(), lower.follows_grafts));
        }
        self.parameters().lowers.push(lower.shared_layer())
    }

    /// Asks the host for the layer to show.
    fn layer(&mut self) -> Result<(Arc<Host>, Arc<dyn Layer>)> {
        if let Some(graft) = &self.parameters().graft {
            return Ok(graft.clone());
        }
        // SAFETY: The context holds its source, its namespace and the module.
        let (host, source) = unsafe {
            let source = (*self.0).source;
            (
                namespace::host((*self.0).net_ns),
                if source.is_null() { &[] } else { ffi::bytes(source) },
            )
        };
        let file_system = self.file_system();
        let Parameters { lowers, options, .. } = self.parameters();
        let request = MountRequest { file_system, source, lowers, options: *options };
        let layer = host.stacks.mount(&request).map_err(|refusal| self.pass_on(refusal))?;
        Ok((host.clone(), layer))
    }

    /// Finds or makes the superblock for `layer`, and returns it locked.
    #[inline(never)]
    fn superblock(
        &mut self,
        host: Arc<Host>,
        layer: Arc<dyn Layer>,
    ) -> Result<*mut c::super_block> {
        let is_logical = self.is_logical();
        let Parameters { options, inherited, .. } = self.parameters();
        let (options, follows_grafts) = inherited.unwrap_or((*options, is_logical));
        let state = boxed(Superblock::new(host, layer, options, follows_grafts)?)?;
        // SAFETY: `sget_fc` moves the state to a new superblock, or else leaves it to us.
        unsafe {
            (*self.0).s_fs_info = KBox::into_raw(state).cast();
            let found = c::sget_fc(self.0, Some(shows_same_layer), Some(c::set_anon_super_fc));
            let unused = mem::replace(&mut (*self.0).s_fs_info, ptr::null_mut());
            if !unused.is_null() {
                drop(KBox::from_raw(unused.cast::<Superblock>()));
            }
            check_pointer(found)
        }
    }

    /// Adds what this mount asks for to the superblock, which others may be using.
    ///
    /// # Safety
    ///
    /// `sb` is ours, is locked, and has its root.
    #[inline(never)]
    unsafe fn join(&mut self, sb: *mut c::super_block) -> Result {
        // SAFETY: The caller's promise.
        let (state, flags) = unsafe { (Superblock::of(sb), (*self.0).sb_flags as usize) };
        let is_remount = self.remounted().is_some();
        let Parameters { options, privileges, graft, .. } = self.parameters();
        let (is_graft, privileges, options) = (graft.is_some(), *privileges, *options);
        if is_graft {
            state.privileges.admit_graft(privileges);
        } else {
            state.privileges.admit(privileges, !is_remount).map_err(|it| self.pass_on(it))?;
        }
        let joined = state.options().joined_by(options, state.is_remote());
        state.set_options(if is_remount { options } else { joined });
        // SAFETY: The caller's promise.
        unsafe {
            // Unlike a mount's flag, no user can undo this one.
            let no_devices = if state.privileges.bars(c::MNT_NODEV) { c::SB_I_NODEV } else { 0 };
            (*sb).s_iflags = (*sb).s_iflags & !c::SB_I_NODEV | no_devices;
            // Only where it is needed, since overlayfs takes no such root for a layer.
            if !is_remount && !privileges.flags_set {
                graft::watch_transit((*sb).s_root);
            }
            if !is_remount {
                (*sb).s_flags |= flags & (c::SB_SYNCHRONOUS | c::SB_DIRSYNC);
            }
            // A mount that was made read-only has a flag of its own too.
            if is_graft {
                (*sb).s_flags &= !c::SB_RDONLY;
            }
        }
        Ok(())
    }
}

/// A mount of `layer`, not attached yet, to go on the graft point `dentry`.
///
/// # Safety
///
/// `dentry` is one of ours, and is held.
#[inline(never)]
pub(super) unsafe fn submount(
    dentry: *mut c::dentry,
    layer: Arc<dyn Layer>,
    options: MountOptions,
    privileges: Request,
) -> Result<*mut c::vfsmount> {
    let source = terminated(layer.identity()?.name.as_bytes())?;
    // Within an optional layer too, a graft is of the type ficus.
    let [logical, ..] = &TYPES;
    // SAFETY: The caller's promise. The new context is set up by `init_context`, and is ours alone.
    unsafe {
        let sb = (*dentry).d_sb;
        let raw = check_pointer(c::fs_context_for_submount(logical.raw.get(), dentry))?;
        let _put = Defer(move || c::put_fs_context(raw));
        let graft = Some((Superblock::of(sb).host().clone(), layer));
        *Context::new(raw).parameters() =
            Parameters { options, privileges, graft, ..Parameters::default() };
        (*raw).sb_flags |= ((*sb).s_flags & (c::SB_SYNCHRONOUS | c::SB_DIRSYNC)) as u32;
        check(c::vfs_parse_fs_string(raw, c"source".to_bytes().as_ptr(), source.as_ptr()))?;
        check_pointer(c::fc_mount(raw))
    }
}

unsafe extern "C" fn shows_same_layer(old: *mut c::super_block, new: *mut c::fs_context) -> i32 {
    // SAFETY: A superblock keeps its state for as long as `sget_fc` can find it.
    let (old, new) = unsafe { (Superblock::of(old), &*(*new).s_fs_info.cast::<Superblock>()) };
    ptr::addr_eq(old.layer(), new.layer()).into()
}

static OPERATIONS: Table<c::fs_context_operations> = Table(zeroed!(c::fs_context_operations {
    free: Some(free),
    parse_param: Some(parse_parameter),
    get_tree: Some(get_tree),
    reconfigure: Some(reconfigure),
}));

pub(super) unsafe extern "C" fn init_context(raw: *mut c::fs_context) -> i32 {
    // SAFETY: The context is new and ours to fill in; a root is that of one of our superblocks.
    status(|| unsafe {
        let options = match (*raw).root {
            root if root.is_null() => MountOptions::default(),
            root => Superblock::of((*root).d_sb).options(),
        };
        let parameters = boxed(Parameters { options, ..Parameters::default() })?;
        (*raw).fs_private = KBox::into_raw(parameters).cast();
        (*raw).ops = &OPERATIONS.0;
        Ok(())
    })
}

unsafe extern "C" fn free(raw: *mut c::fs_context) {
    // SAFETY: This is called once for each `init_context` that succeeded.
    drop(unsafe { KBox::from_raw((*raw).fs_private.cast::<Parameters>()) });
}

unsafe extern "C" fn parse_parameter(raw: *mut c::fs_context, given: *mut c::fs_parameter) -> i32 {
    // SAFETY: The VFS serialises calls on a context, and the key lasts for the call.
    let (mut context, key) = unsafe { (Context::new(raw), ffi::bytes((*given).key)) };
    if key == b"source" {
        return -c::ENOPARAM;
    }
    status(|| {
        // SAFETY: The type says whether there is a string, which lasts for the call.
        let value = unsafe {
            match c::fs_parameter_type(given) {
                c::fs_value_is_flag => None,
                c::fs_value_is_string => Some(ffi::bytes(compat::parameter_string(given))),
                _ => {
                    let key = key.escape_ascii();
                    return Err(context.refuse(Error::EINVAL, format_args!("{key} must be text")));
                }
            }
        };
        if key == b"lower" {
            return context.add_lower(value);
        } else if value.is_none() && context.parameters().privileges.take_option(key) {
            return Ok(());
        }
        context.parameters().options.set(key, value).map_err(|refusal| context.pass_on(refusal))
    })
}

unsafe extern "C" fn get_tree(raw: *mut c::fs_context) -> i32 {
    // SAFETY: The VFS serialises calls on a context.
    let mut context = unsafe { Context::new(raw) };
    status(|| {
        let (host, layer) = context.layer()?;
        let sb = context.superblock(host, layer)?;
        let is_graft = context.parameters().graft.is_some();
        // SAFETY: The superblock is locked, and stays so for the VFS unless it is given up here.
        unsafe {
            let wants_to_write = (*raw).sb_flags as usize & c::SB_RDONLY == 0 && !is_graft;
            let ready = if (*sb).s_root.is_null() {
                superblock::fill(sb).map_err(|error| {
                    context.refuse(error, format_args!("the volume cannot be opened: {error}"))
                })
            } else if wants_to_write && (*sb).s_flags & c::SB_RDONLY != 0 {
                let message = format_args!("the volume is mounted read-only; remount that first");
                Err(context.refuse(Error::EBUSY, message))
            } else {
                Ok(())
            };
            ready
                .and_then(|()| context.join(sb))
                .inspect_err(|_| c::deactivate_locked_super(sb))?;
            (*raw).root = c::dget((*sb).s_root);
        }
        Ok(())
    })
}

unsafe extern "C" fn reconfigure(raw: *mut c::fs_context) -> i32 {
    // SAFETY: The VFS serialises calls on a context.
    let mut context = unsafe { Context::new(raw) };
    status(|| {
        let sb = context.remounted().ok_or(Error::EINVAL)?;
        // SAFETY: The superblock is ours, and the VFS has locked it.
        let state = unsafe { Superblock::of(sb) };
        let checked = state.options().check_change(context.parameters().options, state.is_remote());
        checked.map_err(|refusal| context.pass_on(refusal))?;
        // SAFETY: As above.
        unsafe { check(c::sync_filesystem(sb)).and_then(|()| context.join(sb)) }
    })
}
