// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which of the volume's users and groups each id in a store stands for.

use crate::base::codec::{coded_enum, coded_struct, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::{Box, Guard, Map, Mutex, Rank, Vec};
use crate::model::owners::{candidates, is_universal, spell_number, Class, PLACEHOLDERS};
use crate::model::roster::Roster;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The most users and groups in one store.
const MAX_BINDINGS: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Current,
    /// The id has a new owner, but stands for the former until each file is assigned to either.
    Renamed,
    /// Its files are to get the id that now stands for its owner.
    Leaving,
}
coded_enum!(Stage { Current = 0, Renamed = 1, Leaving = 2 });

#[derive(Clone, Copy)]
pub(crate) struct Binding {
    pub(crate) class: Class,
    /// The id on disk, and the one in records.
    pub(crate) local: u32,
    pub(crate) shared: u32,
    /// It is from a store of format 1, whose peers know the owner by this number.
    pub(crate) inherited: bool,
    pub(crate) stage: Stage,
    pub(crate) former: u32,
    /// A file whose owner was set on this host at this counter or later goes with the id, if that
    /// comes to stand for another owner.
    pub(crate) since: u64,
}
coded_struct!(Binding { class, local, shared, inherited, stage, former, since });

impl Binding {
    pub(crate) fn new(class: Class, local: u32, shared: u32) -> Binding {
        let (stage, former, since) = (Stage::Current, shared, u64::MAX);
        Binding { class, local, shared, inherited: false, stage, former, since }
    }

    pub(crate) fn spelling(&self, roster: &Roster) -> Result<Vec<u8>> {
        match self.inherited {
            true => spell_number(self.shared),
            false => roster.owners.spelling(self.class, self.shared),
        }
    }

    pub(crate) fn is_placeholder(&self) -> bool {
        PLACEHOLDERS.contains(&self.local) && !(self.inherited && self.local == self.shared)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Flag {
    /// The store is of format 1, and no scan has found its ids yet.
    Inheriting,
    /// Some file has been stored under an id that stands for another owner.
    HasOriginals,
    /// Such files may belong under other ids by now.
    HasStaleAliases,
}

/// As it is saved.
#[derive(Default)]
pub(crate) struct BindingTable {
    by_local: Map<(Class, u32), Binding>,
    /// The id on disk for each of the volume's, of which several can share one.
    targets: Map<(Class, u32), u32>,
    /// By [`Flag`].
    flags: [bool; 3],
}

impl BindingTable {
    pub(crate) fn inherit(&mut self) {
        self.flags[Flag::Inheriting as usize] = true;
    }

    fn local(&self, class: Class, shared: u32) -> Option<u32> {
        self.targets.get(&(class, shared)).copied()
    }
}

pub(crate) struct Bindings {
    table: Mutex<Box<BindingTable>>,
    is_unsaved: AtomicBool,
}

impl Bindings {
    pub(crate) fn new(table: Box<BindingTable>) -> Result<Bindings> {
        Ok(Bindings { table: Mutex::new(table, Rank::Leaf)?, is_unsaved: AtomicBool::new(false) })
    }

    fn change(&self) -> Guard<'_, Box<BindingTable>> {
        self.is_unsaved.store(true, SeqCst);
        self.table.lock()
    }

    pub(crate) fn is_unsaved(&self) -> bool {
        self.is_unsaved.load(SeqCst)
    }

    pub(super) fn set_saved(&self) {
        self.is_unsaved.store(false, SeqCst);
    }

    pub(super) fn put(&self, out: &mut Encoder) -> Result {
        self.table.lock().put(out)
    }

    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.table.lock().flags[flag as usize]
    }

    pub(crate) fn set(&self, flag: Flag, value: bool) {
        if self.has(flag) != value {
            self.change().flags[flag as usize] = value;
        }
    }

    pub(crate) fn of_local(&self, class: Class, local: u32) -> Option<Binding> {
        self.table.lock().by_local.get(&(class, local)).copied()
    }

    pub(crate) fn shared(&self, class: Class, local: u32) -> Option<u32> {
        let owner = |it: Binding| if it.stage == Stage::Renamed { it.former } else { it.shared };
        is_universal(local).then_some(local).or_else(|| self.of_local(class, local).map(owner))
    }

    pub(crate) fn local(&self, class: Class, shared: u32) -> Option<u32> {
        is_universal(shared).then_some(shared).or_else(|| self.table.lock().local(class, shared))
    }

    pub(crate) fn all(&self) -> Result<Vec<Binding>> {
        let mut all = Vec::new();
        self.table.lock().by_local.values().try_for_each(|binding| all.push(*binding))?;
        Ok(all)
    }

    /// The first binding that is `wanted`, which runs under a leaf lock.
    pub(crate) fn find(&self, wanted: impl Fn(&Binding) -> bool) -> Option<Binding> {
        self.table.lock().by_local.values().copied().find(wanted)
    }

    /// Adds a binding. Any other id that stood for the same owner becomes [`Stage::Leaving`].
    pub(crate) fn bind(&self, new: Binding) -> Result {
        let mut table = self.change();
        if table.by_local.len() >= MAX_BINDINGS {
            return Err(Error::EOVERFLOW);
        }
        table.by_local.insert((new.class, new.local), new)?;
        drop(table);
        self.redirect(new.class, new.shared, new.local)
    }

    /// Stores the volume's id `shared` as `local` from now on, even if that stands for another.
    pub(crate) fn redirect(&self, class: Class, shared: u32, local: u32) -> Result {
        let old = self.local(class, shared).filter(|&old| old != local);
        let mut table = self.change();
        table.targets.insert((class, shared), local)?;
        let old = old.and_then(|old| table.by_local.get_mut(&(class, old)));
        old.into_iter().filter(|it| it.shared == shared).for_each(|it| it.stage = Stage::Leaving);
        Ok(())
    }

    /// The volume's ids that are stored as another's, each with that id on disk.
    pub(crate) fn aliases(&self) -> Result<Vec<(Class, u32, u32)>> {
        let (table, mut aliases) = (self.table.lock(), Vec::new());
        for (&(class, shared), &local) in table.targets.iter() {
            if table.by_local.get(&(class, local)).is_none_or(|it| it.shared != shared) {
                aliases.push((class, shared, local))?;
            }
        }
        Ok(aliases)
    }

    pub(crate) fn forget_alias(&self, class: Class, shared: u32) {
        self.change().targets.remove(&(class, shared));
    }

    /// Ends a binding's stage, once no file needs it.
    pub(crate) fn settle(&self, binding: Binding) {
        let (mut table, key) = (self.change(), (binding.class, binding.local));
        match table.by_local.get_mut(&key) {
            Some(it) if it.stage == Stage::Leaving => drop(table.by_local.remove(&key)),
            Some(it) => (it.stage, it.since) = (Stage::Current, u64::MAX),
            None => {}
        }
    }

    pub(crate) fn free_placeholder(&self, class: Class, spelling: &[u8]) -> Result<u32> {
        let is_free = |&id: &u32| self.of_local(class, id).is_none();
        candidates(spelling, PLACEHOLDERS).find(is_free).ok_or(Error::EOVERFLOW)
    }
}

impl Coded for BindingTable {
    fn put(&self, out: &mut Encoder) -> Result {
        self.flags.iter().try_for_each(|flag| flag.put(out))?;
        self.by_local.len().put(out)?;
        self.by_local.values().try_for_each(|binding| binding.put(out))?;
        self.targets.len().put(out)?;
        self.targets.iter().try_for_each(|((class, shared), local)| {
            class.put(out).and_then(|()| shared.put(out)).and_then(|()| local.put(out))
        })
    }

    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        let flags = [input.get()?, input.get()?, input.get()?];
        let mut bindings = BindingTable { flags, ..BindingTable::default() };
        for _ in 0..input.get::<usize>()? {
            let binding: Binding = input.get()?;
            bindings.by_local.insert((binding.class, binding.local), binding)?;
        }
        for _ in 0..input.get::<usize>()? {
            bindings.targets.insert((input.get()?, input.get()?), input.get()?)?;
        }
        Ok(bindings)
    }
}
