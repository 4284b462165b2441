// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ids by which a volume knows users and groups, and the names that they stand for.
//!
//! Records carry these ids, and each host maps them to its own. That of a name is a hash, so hosts
//! agree on it without asking each other. An id that has no name stands for that number.

use super::ids::Label;
use super::record::Properties;
use crate::base::codec::{coded_enum, coded_struct, copy_of};
use crate::base::error::{Error, Result};
use crate::base::platform::{insert_sorted, sha256, Vec};
use crate::base::posix::{ACCESS_ACL, CAPABILITIES, DEFAULT_ACL, NOBODY};
use crate::base::text::Text;
use core::ops::Range;

/// The most names of users and groups that a volume may ever have had.
pub const MAX_NAMES: usize = 1 << 14;
pub const MAX_NAME_LENGTH: usize = 64;
/// The volume's ids for names.
const HASHED: Range<u32> = 0x8000_0000..u32::MAX;
/// A host's ids for owners that it has no account for. Neither shadow nor systemd gives them out.
pub const PLACEHOLDERS: Range<u32> = 0x7f00_0000..0x7f80_0000;

const ACL_HEADER: usize = 4;
const ACL_USER: u8 = 0x02;
const ACL_GROUP: u8 = 0x08;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    User,
    Group,
}
coded_enum!(Class { User = 0, Group = 1 });

impl Class {
    pub fn word(self) -> &'static str {
        match self {
            Class::User => "user",
            Class::Group => "group",
        }
    }
}

/// Gives each user and group another id.
pub type Renumbering<'a> = &'a mut dyn FnMut(Class, u32) -> Result<u32>;

/// Root and nobody are the same everywhere.
pub fn is_universal(id: u32) -> bool {
    id == 0 || id == NOBODY
}

/// Whether `text` can spell an owner: a name, or a number if it has none.
pub fn is_spelling(text: &[u8]) -> bool {
    matches!(text.len(), 1..=MAX_NAME_LENGTH)
        && text.iter().all(|byte| byte.is_ascii_graphic() && !b"=:\\".contains(byte))
}

pub fn spell_number(id: u32) -> Result<Vec<u8>> {
    copy_of(Text::of(format_args!("{id}")).whole()?.as_bytes())
}

pub fn parse_number(spelling: &[u8]) -> Option<u32> {
    let digits = core::str::from_utf8(spelling).ok()?;
    digits.parse().ok().filter(|&id| id != u32::MAX && !digits.starts_with('+'))
}

/// The ids of `range` that an owner may get, best first. The first is the same on every host and in
/// every volume.
pub fn candidates(spelling: &[u8], range: Range<u32>) -> impl Iterator<Item = u32> {
    let [a, b, c, d, ..] = sha256(spelling);
    let first = range.start + u32::from_le_bytes([a, b, c, d]) % (range.end - range.start).max(1);
    (first..range.end).chain(range.start..first)
}

#[derive(Debug, PartialEq, Eq)]
struct Entry {
    class: Class,
    id: u32,
    name: Vec<u8>,
}
coded_struct!(Entry { class, id, name });

/// In order of class and id. It only grows.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct OwnerNames(Vec<Entry>);
coded_struct!(OwnerNames { 0 });

impl OwnerNames {
    fn position(&self, class: Class, id: u32) -> Result<usize, usize> {
        self.0.binary_search_by_key(&(class, id), |entry| (entry.class, entry.id))
    }

    pub fn name(&self, class: Class, id: u32) -> Option<&[u8]> {
        Some(&self.0.get(self.position(class, id).ok()?)?.name)
    }

    pub fn spelling(&self, class: Class, id: u32) -> Result<Vec<u8>> {
        self.name(class, id).map_or_else(|| spell_number(id), copy_of)
    }

    /// The id for an owner. It passes over those that are `taken`.
    pub fn id(&self, class: Class, spelling: &[u8], taken: impl Fn(u32) -> bool) -> Option<u32> {
        let known = self.0.iter().filter(|it| it.class == class && *it.name == *spelling);
        let number = parse_number(spelling).filter(|id| !HASHED.contains(id));
        let fresh = number.into_iter().chain(candidates(spelling, HASHED));
        let fresh = fresh.filter(|&id| self.name(class, id).is_none());
        known.map(|entry| entry.id).chain(fresh).find(|&id| !taken(id))
    }

    /// Records the name of an id. Of two names, the lesser wins. Returns whether anything changed.
    pub fn add(&mut self, class: Class, id: u32, name: &[u8]) -> Result<bool> {
        if !is_spelling(name) || is_universal(id) {
            return Err(Error::EBADMSG);
        }
        match self.position(class, id) {
            Err(_) if self.0.len() >= MAX_NAMES => Err(Error::EOVERFLOW),
            Err(at) => self.0.insert(at, Entry { class, id, name: copy_of(name)? }).map(|()| true),
            Ok(at) => match self.0.get_mut(at).filter(|known| *name < *known.name) {
                Some(known) => copy_of(name).map(|name| known.name = name).map(|()| true),
                None => Ok(false),
            },
        }
    }

    pub(super) fn merge(&mut self, other: &OwnerNames) -> Result<bool> {
        other.0.iter().try_fold(false, |grew, it| match self.add(it.class, it.id, &it.name) {
            Err(Error::EOVERFLOW) => Ok(grew),
            added => Ok(added? || grew),
        })
    }
}

impl Properties {
    /// Renumbers every user and group in them.
    #[inline(never)]
    pub fn renumber(&mut self, renumber: Renumbering<'_>) -> Result {
        self.owner.uid = renumber(Class::User, self.owner.uid)?;
        self.owner.gid = renumber(Class::Group, self.owner.gid)?;
        self.xattrs.iter_mut().try_for_each(|it| renumber_xattr(&it.name, &mut it.value, renumber))
    }
}

/// Whether the xattr's value can have users or groups in it.
pub fn has_owners(xattr: &[u8]) -> bool {
    [ACCESS_ACL, DEFAULT_ACL, CAPABILITIES].contains(&xattr)
}

pub fn renumber_xattr(name: &[u8], value: &mut Vec<u8>, renumber: Renumbering<'_>) -> Result {
    match (name, value.split_last_chunk_mut::<4>()) {
        // The third revision ends with the root of the user namespace that they are for.
        (CAPABILITIES, Some((rest @ [_, _, _, 3, ..], root))) if rest.len() == 20 => {
            *root = renumber(Class::User, u32::from_le_bytes(*root))?.to_le_bytes();
            Ok(())
        }
        (ACCESS_ACL | DEFAULT_ACL, Some(_)) => renumber_acl(value, renumber),
        _ => Ok(()),
    }
}

/// Entries end up in order of tag and id, as tools write them, so that equal ACLs have equal bytes.
fn renumber_acl(acl: &mut Vec<u8>, renumber: Renumbering<'_>) -> Result {
    let mut entries: Vec<([u8; 2], u32, [u8; 2])> = Vec::new();
    for entry in acl.get(ACL_HEADER..).unwrap_or_default().chunks(8) {
        // A malformed ACL is left for the disk to refuse.
        let &[tag, high_tag, bits, high_bits, a, b, c, d] = entry else { return Ok(()) };
        let id = match (tag, u32::from_le_bytes([a, b, c, d])) {
            (ACL_USER, id) => renumber(Class::User, id)?,
            (ACL_GROUP, id) => renumber(Class::Group, id)?,
            (_, id) => id,
        };
        match entries.iter_mut().find(|it| (it.0, it.1) == ([tag, high_tag], id)) {
            // Two of the volume's owners map to one account here.
            Some((.., [known, _])) => *known &= bits,
            None => {
                insert_sorted(&mut entries, ([tag, high_tag], id, [bits, high_bits]), |a, b| a < b)?
            }
        }
    }
    acl.truncate(ACL_HEADER);
    entries.iter().try_for_each(|(tag, id, bits)| {
        [&tag[..], bits, &id.to_le_bytes()].iter().try_for_each(|it| acl.extend_from_slice(it))
    })
}

/// One host's users and groups. Both questions may wait, and fail with `EAGAIN` if nobody answers.
pub trait Accounts: Send + Sync {
    /// How the volume spells this id of the host's.
    fn name(&self, volume: Label, class: Class, id: u32) -> Result<Vec<u8>>;
    /// The host's id for an owner of the volume's, if it has one. A number is that number, unless
    /// it is mapped to another.
    fn number(&self, volume: Label, class: Class, name: &[u8]) -> Result<Option<u32>>;
}

/// The accounts of one host, as one volume sees them.
#[derive(Clone, Copy)]
pub struct Directory<'a> {
    /// With none, no id has a name.
    pub accounts: Option<&'a dyn Accounts>,
    pub volume: Label,
}

impl Directory<'_> {
    /// The spelling of an id of the host's. It leads back to that id.
    #[inline(never)]
    pub fn spelling(&self, class: Class, id: u32) -> Result<Vec<u8>> {
        let Some(accounts) = self.accounts else { return spell_number(id) };
        let name = accounts.name(self.volume, class, id)?;
        match is_spelling(&name) && accounts.number(self.volume, class, &name)? == Some(id) {
            true => Ok(name),
            false => spell_number(id),
        }
    }

    /// The host's id for an owner, if it has one. A number that had no account where it came from
    /// must not go to the account that has it here.
    #[inline(never)]
    pub fn id(&self, class: Class, spelling: &[u8]) -> Result<Option<u32>> {
        let id = self.mapped(class, spelling)?;
        match id.filter(|&id| parse_number(spelling) == Some(id) && !is_universal(id)) {
            Some(id) => Ok((*self.spelling(class, id)? == *spelling).then_some(id)),
            None => Ok(id),
        }
    }

    /// As [`Self::id`], but a number stays that number even if an account here has it.
    pub fn mapped(&self, class: Class, spelling: &[u8]) -> Result<Option<u32>> {
        let id = match self.accounts {
            Some(accounts) => accounts.number(self.volume, class, spelling)?,
            None => parse_number(spelling),
        };
        Ok(id.filter(|id| !PLACEHOLDERS.contains(id)))
    }
}
