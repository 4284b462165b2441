// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Translates users and groups between this host's ids and a server's, by way of their names.
//!
//! Users' requests and their replies have the server's ids. Each is looked up when it is first met.

use super::line::Line;
use super::message::Operation;
use crate::base::codec::{Coded, Decoder, Encoder, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, on_fresh_stack, Map, Mutex, Rank, Vec};
use crate::base::posix::{AttributeChange, Credentials, Owner, NOBODY};
use crate::model::ids::HostKey;
use crate::model::owners::{candidates, is_spelling, is_universal, Class, Directory, PLACEHOLDERS};
use crate::model::roster::Access;
use crate::physical::{self, Replica};

/// How long an answer is trusted. An older one serves while no other can be had.
const TRUSTED_MS: u64 = 10_000;
const MAX_KNOWN: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Side {
    Here,
    There,
}

/// For an id on one side, the one on the other if there is any, and until when that holds.
type Known = Map<(Side, Class, u32), (Option<u32>, u64)>;

pub(super) struct Owners(Mutex<Known>);

impl Owners {
    pub(super) fn new() -> Result<Owners> {
        Mutex::new(Map::new(), Rank::Leaf).map(Owners)
    }

    fn get(&self, side: Side, class: Class, id: u32) -> Option<(Option<u32>, u64)> {
        self.0.lock().get(&(side, class, id)).copied()
    }

    fn set(&self, key: (Side, Class, u32), other: Option<u32>, until: u64) -> Result {
        let mut known = self.0.lock();
        if known.len() >= MAX_KNOWN {
            *known = Map::new();
        }
        known.insert(key, (other, until))
    }
}

/// Translates for one request.
#[derive(Clone, Copy)]
pub(super) struct Translator<'a>(pub(super) &'a Line);

impl Translator<'_> {
    /// This host's id for one of the server's.
    pub(super) fn here(self, class: Class, id: u32) -> Result<u32> {
        self.translate(Side::There, class, id, true)?.ok_or(Error::EPROTO)
    }

    /// The server's id for one of this host's. It makes one if it has none.
    pub(super) fn there(self, class: Class, id: u32) -> Result<u32> {
        self.translate(Side::Here, class, id, true)?.ok_or(Error::EINVAL)
    }

    #[inline(never)]
    fn translate(self, side: Side, class: Class, id: u32, needed: bool) -> Result<Option<u32>> {
        let Some(accounts) = self.0.link.accounts().filter(|_| !is_universal(id)) else {
            return Ok(Some(id));
        };
        let directory = Directory { accounts: Some(accounts), volume: self.0.target.name };
        let known = || self.0.owners.get(side, class, id).filter(|it| it.0.is_some() || !needed);
        if known().is_none_or(|(_, until)| until <= now_ms()) {
            // This makes a request in the middle of another, which takes stack.
            let outcome = on_fresh_stack(|| match side {
                Side::There => self.look_up_theirs(directory, class, id),
                Side::Here => self.look_up_ours(directory, class, id, needed),
            });
            if let (Err(_), Some((old, _))) = (outcome, known()) {
                self.0.owners.set((side, class, id), old, now_ms() + TRUSTED_MS)?;
            } else {
                outcome?;
            }
        }
        Ok(known().and_then(|(other, _)| other))
    }

    fn look_up_theirs(self, directory: Directory<'_>, class: Class, id: u32) -> Result {
        let arguments = |out: &mut Encoder| class.put(out).and_then(|()| id.put(out));
        let spelling: Vec<u8> = self.0.ask(Operation::SpellOwner, &arguments)?;
        if !is_spelling(&spelling) {
            return Err(Error::EPROTO);
        }
        let (owners, until) = (&self.0.owners, now_ms() + TRUSTED_MS);
        let is_free =
            |&it: &u32| owners.get(Side::Here, class, it).is_none_or(|it| it.0 == Some(id));
        let (ours, lasting) = match directory.id(class, &spelling)? {
            Some(ours) => (ours, until),
            None => {
                (candidates(&spelling, PLACEHOLDERS).find(is_free).ok_or(Error::EPROTO)?, u64::MAX)
            }
        };
        if owners.get(Side::Here, class, ours).is_none_or(|it| it.0.is_none()) {
            owners.set((Side::Here, class, ours), Some(id), lasting)?;
        }
        owners.set((Side::There, class, id), Some(ours), until)
    }

    fn look_up_ours(self, directory: Directory<'_>, class: Class, id: u32, adding: bool) -> Result {
        if PLACEHOLDERS.contains(&id) {
            return Ok(());
        }
        let spelling = directory.spelling(class, id)?;
        let theirs = self.0.ask(Operation::FindOwner, &|out| {
            class.put(out).and_then(|()| spelling.put(out)).and_then(|()| adding.put(out))
        })?;
        self.0.owners.set((Side::Here, class, id), theirs, now_ms() + TRUSTED_MS)
    }

    pub(super) fn owner_here(self, Owner { uid, gid }: Owner) -> Result<Owner> {
        Ok(Owner { uid: self.here(Class::User, uid)?, gid: self.here(Class::Group, gid)? })
    }

    pub(super) fn owner_there(self, Owner { uid, gid }: Owner) -> Result<Owner> {
        Ok(Owner { uid: self.there(Class::User, uid)?, gid: self.there(Class::Group, gid)? })
    }

    pub(super) fn change(self, change: &AttributeChange) -> Result<AttributeChange> {
        let uid = change.uid.map(|id| self.there(Class::User, id)).transpose()?;
        let gid = change.gid.map(|id| self.there(Class::Group, id)).transpose()?;
        Ok(AttributeChange { uid, gid, ..*change })
    }

    /// A user whom the server does not know owns nothing there, and maps to nobody unless
    /// `writing`.
    #[inline(never)]
    pub(super) fn credentials(self, user: &Credentials, writing: bool) -> Result<Credentials> {
        let find = |class, id, adding| {
            Ok(self.translate(Side::Here, class, id, adding)?.unwrap_or(NOBODY))
        };
        let mut groups = user.groups.try_clone()?;
        groups.iter_mut().try_for_each(|id| find(Class::Group, *id, false).map(|it| *id = it))?;
        let (uid, gid) = (user.owner.uid, user.owner.gid);
        let owner =
            Owner { uid: find(Class::User, uid, writing)?, gid: find(Class::Group, gid, writing)? };
        Ok(Credentials { owner, groups })
    }
}

/// The server's side.
#[inline(never)]
pub(super) fn answer(
    replica: &Replica,
    host: &HostKey,
    operation: Operation,
    input: &mut Decoder<'_>,
    out: &mut Encoder,
) -> Result {
    let class = input.get()?;
    if operation == Operation::SpellOwner {
        return physical::spell_owner(replica, class, input.get()?)?.put(out);
    }
    let spelling = Some(input.blob()?).filter(|it| is_spelling(it)).ok_or(Error::EINVAL)?;
    let may_add = replica.with_roster(|roster| roster.access(host))? > Access::ReadOnly;
    match (input.get()?, may_add && replica.check_writable().is_ok()) {
        (true, false) => Err(Error::EROFS),
        (adding, _) => physical::find_owner(replica, class, spelling, adding)?.put(out),
    }
}
