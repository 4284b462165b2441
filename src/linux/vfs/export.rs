// SPDX-License-Identifier: GPL-2.0 OR MIT

//! File handles, for nfsd and `open_by_handle_at`. They outlast mounts and incoming versions.
//!
//! That of a stored file is its inode number and generation; that of a remote one is its id.

use super::inode::{Inode, InodeRef};
use super::superblock::Superblock;
use crate::api::layer::Node;
use crate::base::error::{Error, Result, Unless};
use crate::base::posix::{is_file_name, Kind};
use crate::linux::c;
use crate::linux::ffi::{check_pointer, pointer, status, zeroed, Table};
use crate::model::ids::{Dot, FileId, WriterId};
use core::slice;

/// A type of handle that no file system of the kernel's has.
const BY_ID: i32 = 0xc1;
/// Another, for a virtual node such as a kept version.
const BY_KEY: i32 = 0xc2;

pub(super) static OPERATIONS: Table<c::export_operations> = Table(zeroed!(c::export_operations {
    encode_fh: Some(encode),
    fh_to_dentry: Some(decode),
    get_parent: Some(parent),
    get_name: Some(name),
    commit_metadata: Some(commit),
    flags: c::EXPORT_OP_NOSUBTREECHK | c::EXPORT_OP_NOATOMIC_ATTR,
}));

unsafe extern "C" fn encode(
    raw: *mut c::inode,
    words: *mut u32,
    room: *mut i32,
    _: *mut c::inode,
) -> i32 {
    // SAFETY: The caller holds the inode.
    let inode = unsafe { Inode::from_raw(raw) };
    let (kind, count, value) = match (&*inode.node(), inode.key()) {
        (Node::Stored(_), (generation, number)) => {
            (c::FILEID_INO32_GEN, 2, [number | generation << 32, 0])
        }
        (Node::Remote(node), _) => (BY_ID, 4, [node.id.0.writer.0, node.id.0.counter]),
        (Node::Virtual(node), (first, second)) if node.is_findable() => {
            (BY_KEY, 4, [first, second])
        }
        (Node::Virtual(_), _) => return c::FILEID_INVALID,
    };
    // SAFETY: There is room for as many words as `room` says.
    unsafe {
        if room.replace(count) < count {
            return c::FILEID_INVALID;
        }
        let halves = value.map(|it| [it as u32, (it >> 32) as u32]);
        words.copy_from_nonoverlapping(halves.as_ptr().cast(), count as usize);
    }
    kind
}

/// # Safety
///
/// `sb` is one of ours, and is in use.
unsafe fn find(sb: *mut c::super_block, kind: i32, words: &[u32]) -> Result<InodeRef> {
    // SAFETY: The caller's promise.
    let state = unsafe { Superblock::of(sb) };
    let (layer, join) = (state.layer(), |low, high| u64::from(high) << 32 | u64::from(low));
    // SAFETY: As above.
    unsafe {
        match (kind, words, state.is_remote()) {
            (c::FILEID_INO32_GEN, &[number, generation, ..], false) => {
                let key = (generation.into(), number.into());
                match Inode::cached(sb, key, false) {
                    Some(inode)
                        if inode.ensure_current().is_ok()
                            && inode.stands_for(key)
                            && inode.has_names() =>
                    {
                        Ok(inode)
                    }
                    _ => layer
                        .handles()?
                        .find_handle(key)
                        .and_then(|node| Inode::get(sb, key, node))
                        .or_else(|error| {
                            // A file that is open outlives its names.
                            Inode::cached(sb, key, true).ok_or(error)
                        }),
                }
            }
            (BY_ID, &[first, second, low, high, ..], true)
                if join(low, high) <= Dot::MAX_COUNTER =>
            {
                let id =
                    FileId(Dot { writer: WriterId(join(first, second)), counter: join(low, high) });
                Inode::of_node(sb, Node::Remote(layer.describe(&layer.find(id)?)?.node))
            }
            (BY_KEY, &[first, second, low, high, ..], false) => {
                let key = (join(first, second), join(low, high));
                Inode::of_node(
                    sb,
                    layer.find_virtual(key).unless(Error::EOPNOTSUPP)?.ok_or(Error::ESTALE)?,
                )
            }
            _ => Err(Error::ESTALE),
        }
    }
}

fn alias(inode: Result<InodeRef>) -> *mut c::dentry {
    // SAFETY: It takes the reference, even if it fails.
    pointer(|| check_pointer(unsafe { c::d_obtain_alias(inode?.into_raw()) }))
}

unsafe extern "C" fn decode(
    sb: *mut c::super_block,
    handle: *mut c::fid,
    count: i32,
    kind: i32,
) -> *mut c::dentry {
    // SAFETY: The caller holds the superblock, and the handle has `count` words.
    alias(unsafe { find(sb, kind, slice::from_raw_parts(handle.cast(), count.max(0) as usize)) })
}

unsafe extern "C" fn parent(child: *mut c::dentry) -> *mut c::dentry {
    // SAFETY: The caller holds the dentry, which is a directory's.
    let inode = unsafe { Inode::of(child) };
    let parent = inode.layer().place(&inode.node()).and_then(|(dir, _)| inode.sibling(dir));
    alias(parent.and_then(|it| (it.kind() == Kind::Directory).then_some(it).ok_or(Error::ESTALE)))
}

unsafe extern "C" fn name(_: *mut c::dentry, buffer: *mut u8, child: *mut c::dentry) -> i32 {
    // SAFETY: The caller holds the dentry.
    let inode = unsafe { Inode::of(child) };
    status(|| {
        let (_, name) = inode.layer().place(&inode.node())?;
        if !is_file_name(&name) {
            return Err(Error::EUCLEAN);
        }
        // SAFETY: The buffer has room for the longest name and its NUL.
        unsafe {
            buffer.copy_from_nonoverlapping(name.as_ptr(), name.len());
            buffer.add(name.len()).write(0);
        }
        Ok(())
    })
}

unsafe extern "C" fn commit(raw: *mut c::inode) -> i32 {
    // SAFETY: The caller holds the inode.
    status(|| unsafe { Inode::from_raw(raw) }.commit())
}
