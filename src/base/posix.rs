// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The plain values that file operations take and give, shared by layers and platforms.

use super::platform::Vec;

/// The longest name of a directory entry.
pub const NAME_MAX: usize = 255;
/// The longest target of a symbolic link.
pub const TARGET_MAX: usize = 4095;
/// The largest xattr value, and the largest list of xattr names.
pub const XATTR_MAX: usize = 65536;
/// The xattr that holds an access ACL.
pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
/// The xattr that holds a default ACL.
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
/// The xattr that holds a program's capabilities, which any write removes.
pub const CAPABILITIES: &[u8] = b"security.capability";
/// The user and group that own nothing, and that a squashed root becomes.
pub const NOBODY: u32 = 65534;
/// The mode of `fallocate` that frees a range and keeps the size.
pub const PUNCH_HOLE: u32 = 0x03;
/// The mode of `fallocate` that only reserves space.
pub const KEEP_SIZE: u32 = 0x01;
/// The mode of `fallocate` that zeroes a range.
pub const ZERO_RANGE: u32 = 0x10;
/// The modes of `fallocate` that move data, and so cannot safely be repeated.
pub const COLLAPSE_OR_INSERT: u32 = 0x08 | 0x20;
/// The set-user-id bit of a mode.
pub const SETUID: u16 = 0o4000;
/// The set-group-id bit of a mode.
pub const SETGID: u16 = 0o2000;

/// The type of a file, numbered as `d_type` and the top four bits of a mode are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    Character = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    Block = 6,
    /// A regular file.
    Regular = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A Unix socket.
    Socket = 12,
}

impl Kind {
    /// The kind with this `d_type`.
    pub fn from_number(number: u8) -> Option<Kind> {
        use Kind::*;
        [Fifo, Character, Directory, Block, Regular, Symlink, Socket]
            .into_iter()
            .find(|kind| *kind as u8 == number)
    }
}

/// A time since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// Whole seconds.
    pub seconds: i64,
    /// Below 1,000,000,000.
    pub nanoseconds: u32,
}

/// A user and a group, as ids of the initial user namespace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner {
    /// The user.
    pub uid: u32,
    /// The group.
    pub gid: u32,
}

/// Who a process acts as.
#[derive(Debug, Default)]
pub struct Credentials {
    /// The user and the group.
    pub owner: Owner,
    /// The supplementary groups.
    pub groups: Vec<u32>,
}

/// What `stat` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// The inode number; in a local replica, that of the present version's inode.
    pub number: u64,
    /// The type.
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// The owner.
    pub owner: Owner,
    /// The number of hard links.
    pub links: u32,
    /// The kernel's `dev_t`, for devices.
    pub device: u32,
    /// The size in bytes.
    pub size: u64,
    /// The space used, in units of 512 bytes.
    pub blocks: u64,
    /// The last read.
    pub accessed: Time,
    /// The last change of contents.
    pub modified: Time,
    /// The last change of the inode.
    pub changed: Time,
}

/// The attributes to set; `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct AttributeChange {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The user.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The size. Setting it also sets the modification time, to now unless `modified` is given.
    pub size: Option<u64>,
    /// The access time.
    pub accessed: Option<Time>,
    /// The modification time.
    pub modified: Option<Time>,
}

impl AttributeChange {
    /// Whether it sets an attribute that replicates apart from the contents.
    pub fn is_stamped(&self) -> bool {
        self.permissions.is_some()
            || self.uid.or(self.gid).is_some()
            || (self.modified.is_some() && self.size.is_none())
    }
}

/// A file to make.
#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    /// The type.
    pub kind: Kind,
    /// The permissions asked for.
    pub permissions: u16,
    /// Taken off `permissions` unless the directory has a default ACL.
    pub umask: u16,
    /// The creator. A setgid directory overrides the group.
    pub owner: Owner,
    /// The kernel's `dev_t`, for devices.
    pub device: u32,
    /// The target, for symbolic links.
    pub target: &'a [u8],
}

impl NewFile<'_> {
    /// A file that only root can reach.
    pub fn private(kind: Kind) -> Self {
        let permissions = if kind == Kind::Directory { 0o700 } else { 0o600 };
        NewFile { kind, permissions, umask: 0, owner: Owner::default(), device: 0, target: b"" }
    }
}

/// What a rename does about an existing target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    /// Replaces it.
    Replace,
    /// Fails with `EEXIST`.
    NoReplace,
    /// Swaps with it.
    Exchange,
}

/// What setting an xattr requires of the old value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Nothing.
    Any,
    /// That there is none.
    Create,
    /// That there is one.
    Replace,
}

/// One entry of a directory listing, which includes `.` and `..`.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// The name.
    pub name: &'a [u8],
    /// The inode number.
    pub number: u64,
    /// The type, where the directory records it.
    pub kind: Option<Kind>,
    /// The position from which a listing starts with this entry.
    pub position: u64,
}

/// Takes directory entries; returns false to refuse one, which ends the listing before it.
pub type EntrySink<'s> = &'s mut dyn FnMut(Entry<'_>) -> bool;

/// What `statfs` shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    /// Bytes in a block.
    pub block_size: u64,
    /// All blocks.
    pub blocks: u64,
    /// Free blocks.
    pub free_blocks: u64,
    /// Blocks free to ordinary users.
    pub available_blocks: u64,
    /// All inodes.
    pub files: u64,
    /// Free inodes.
    pub free_files: u64,
}

/// Whether a directory entry can have this name.
pub fn is_file_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= NAME_MAX
        && !name.iter().any(|&byte| byte == b'/' || byte == 0)
}
