// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whether an ext4 is made and mounted so that a store on it keeps its promises.
//!
//! ext4 has no interface for that. Its features and default options are in the superblock on disk,
//! and it shows the options that differ from those defaults, as for /proc/mounts.

use crate::base::error::{Error, Result};
use crate::linux::c;
use crate::linux::ffi::{allocated, check, zeroed, Defer};
use crate::linux::sys::{Path, Vec};
use core::slice;

/// Offsets on the disk and within the superblock, from the kernel's description of the format.
const SUPERBLOCK: usize = 1024;
const INODES: usize = 0x00;
const LAST_CHECK: usize = 0x40;
const COMPATIBLE_FEATURES: usize = 0x5c;
const JOURNAL_INODE: usize = 0xe0;
const DEFAULT_FLAGS: usize = 0x100;
const DEFAULT_OPTIONS: core::ops::Range<usize> = 0x200..0x240;

const HAS_JOURNAL: u32 = 0x4;
const DEFAULT_WRITEBACK: u32 = 0x60;
const DEFAULT_NO_BARRIER: u32 = 0x100;

pub(super) struct Ext4 {
    /// The journal is on another device, so a commit does not flush the one with the data.
    pub(super) external_journal: bool,
    /// As [`crate::base::platform::DiskOps::layout`]. resize2fs shrinks only what has just been
    /// checked.
    pub(super) layout: u32,
    /// As [`crate::base::platform::DiskOps::weakness`].
    pub(super) weakness: Option<&'static str>,
}

impl Ext4 {
    /// `path` is on ext4.
    #[inline(never)]
    pub(super) fn examine(path: &Path) -> Result<Ext4> {
        let superblock = read_superblock(path)?;
        let word = |offset: usize| {
            let bytes = superblock.get(offset..).and_then(|rest| rest.first_chunk());
            bytes.copied().map(u32::from_le_bytes).ok_or(Error::EUCLEAN)
        };
        let mut journal = word(COMPATIBLE_FEATURES)? & HAS_JOURNAL != 0;
        let mut writeback = word(DEFAULT_FLAGS)? & DEFAULT_WRITEBACK == DEFAULT_WRITEBACK;
        let mut barriers = word(DEFAULT_FLAGS)? & DEFAULT_NO_BARRIER == 0;
        let defaults = superblock.get(DEFAULT_OPTIONS).ok_or(Error::EUCLEAN)?;
        let shown = shown_options(path)?;
        for option in
            [defaults, &shown].into_iter().flat_map(|it| it.split(|it| b",\0".contains(it)))
        {
            match option {
                b"norecovery" | b"noload" => journal = false,
                b"data=writeback" => writeback = true,
                b"data=ordered" | b"data=journal" => writeback = false,
                b"barrier" | b"barrier=1" => barriers = true,
                b"nobarrier" | b"barrier=0" => barriers = false,
                _ => {}
            }
        }
        // SAFETY: `path` keeps its superblock alive, and that holds the device.
        let (has_cache, time_step) = unsafe {
            (c::bdev_write_cache((*path.superblock()).s_bdev), (*path.superblock()).s_time_gran)
        };
        // SAFETY: `path` holds its inode.
        let folds_case = unsafe { c::inode_is_casefolded(path.inode()) };
        let weaknesses = [
            (!journal, "has no journal, so a power loss could part files from their marks; add one with tune2fs -j, and mount it without noload"),
            (writeback, "is mounted with data=writeback, so after a power loss one version could name two contents; mount it with data=ordered"),
            (!barriers && has_cache, "is mounted with nobarrier on a disk with a write cache, so nothing on it is known to be stable; mount it with barrier"),
            (time_step != 1, "has 128-byte inodes, which keep times only to the second; move the store to an ext4 made with -I 256"),
            (folds_case, "ignores case in that directory, so two of a peer's files could have one name; use a directory without chattr +F"),
        ];
        Ok(Ext4 {
            layout: (word(INODES)?.rotate_left(16) ^ word(LAST_CHECK)?).max(1),
            external_journal: word(JOURNAL_INODE)? == 0,
            weakness: weaknesses.into_iter().find_map(|(found, text)| found.then_some(text)),
        })
    }
}

fn read_superblock(path: &Path) -> Result<Vec<u8>> {
    let (sb, mut copy) = (path.superblock(), Vec::new());
    // SAFETY: `path` keeps the superblock alive. The buffer holds a whole block until it is
    // released, and the fields that are used do not change while ext4 is mounted.
    unsafe {
        let size = (*sb).s_blocksize;
        let buffer = allocated(c::sb_bread(sb, (SUPERBLOCK / size) as u64)).or(Err(Error::EIO))?;
        let _release = Defer(|| c::brelse(buffer));
        let block = slice::from_raw_parts((*buffer).b_data, size);
        copy.extend_from_slice(block.get(SUPERBLOCK % size..).ok_or(Error::EUCLEAN)?)?;
    }
    Ok(copy)
}

fn shown_options(path: &Path) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    text.resize(4096, 0)?;
    let mut out = zeroed!(c::seq_file { buf: text.as_mut_ptr(), size: text.len() });
    // SAFETY: `path` is held, and printing uses only the buffer, its size and the count.
    check(unsafe {
        let show = (*(*path.superblock()).s_op).show_options.ok_or(Error::EMEDIUMTYPE)?;
        show(&mut out, path.dentry())
    })?;
    text.truncate(out.count);
    Ok(text)
}
