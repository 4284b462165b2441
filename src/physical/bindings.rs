// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which of the volume's users and groups each id in a store stands for.

use crate::base::codec::{coded_enum, coded_struct, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::{Map, Vec};
use crate::model::owners::{candidates, is_universal, Class, PLACEHOLDERS};

/// The most users and groups in one store.
const MAX_BINDINGS: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Current,
    /// It stands for its former owner, until each file has been given to that one or the new.
    Renamed,
    /// Its files are to get the id that now stands for its owner.
    Leaving,
}
coded_enum!(Stage { Current = 0, Renamed = 1, Leaving = 2 });

#[derive(Clone, Copy)]
pub(super) struct Binding {
    pub(super) class: Class,
    /// The id on disk, and the one in records.
    pub(super) local: u32,
    pub(super) shared: u32,
    /// It is from a store of format 1, whose peers know the owner by this number.
    pub(super) inherited: bool,
    pub(super) stage: Stage,
    pub(super) former: u32,
    /// A file whose owner was set on this host at this counter or later goes with the id, if that
    /// comes to stand for another owner.
    pub(super) since: u64,
}
coded_struct!(Binding { class, local, shared, inherited, stage, former, since });

impl Binding {
    pub(super) fn new(class: Class, local: u32, shared: u32) -> Binding {
        let (stage, former, since) = (Stage::Current, shared, u64::MAX);
        Binding { class, local, shared, inherited: false, stage, former, since }
    }

    pub(super) fn is_placeholder(&self) -> bool {
        PLACEHOLDERS.contains(&self.local) && !(self.inherited && self.local == self.shared)
    }
}

#[derive(Default)]
pub(super) struct Bindings {
    by_local: Map<(Class, u32), Binding>,
    /// The id on disk for each of the volume's, of which several can share one.
    targets: Map<(Class, u32), u32>,
    /// The store is of format 1, and no scan has found its ids yet.
    pub(super) inheriting: bool,
    /// Some file has been stored under an id that stands for another owner.
    pub(super) has_originals: bool,
    /// Such files may belong under other ids by now.
    pub(super) has_stale_aliases: bool,
    pub(super) unsaved: bool,
}

impl Bindings {
    pub(super) fn of_local(&self, class: Class, local: u32) -> Option<Binding> {
        self.by_local.get(&(class, local)).copied()
    }

    pub(super) fn shared(&self, class: Class, local: u32) -> Option<u32> {
        let binding = self.of_local(class, local);
        let shared =
            binding.map(|it| if it.stage == Stage::Renamed { it.former } else { it.shared });
        is_universal(local).then_some(local).or(shared)
    }

    pub(super) fn local(&self, class: Class, shared: u32) -> Option<u32> {
        is_universal(shared).then_some(shared).or(self.targets.get(&(class, shared)).copied())
    }

    pub(super) fn all(&self) -> Result<Vec<Binding>> {
        let mut all = Vec::with_capacity(self.by_local.len())?;
        self.by_local.values().try_for_each(|binding| all.push(*binding)).map(|()| all)
    }

    pub(super) fn find(&self, wanted: impl Fn(&Binding) -> bool) -> Option<Binding> {
        self.by_local.values().copied().find(wanted)
    }

    /// Whatever id stood for the same owner until now is leaving.
    pub(super) fn bind(&mut self, new: Binding) -> Result {
        if self.by_local.len() >= MAX_BINDINGS {
            return Err(Error::EOVERFLOW);
        }
        self.unsaved = true;
        self.by_local.insert((new.class, new.local), new)?;
        self.redirect(new.class, new.shared, new.local)
    }

    /// Has the volume's id be stored as `local`, which may stand for another.
    pub(super) fn redirect(&mut self, class: Class, shared: u32, local: u32) -> Result {
        let old = self.local(class, shared).filter(|&old| old != local);
        self.unsaved = true;
        self.targets.insert((class, shared), local)?;
        let old = old.and_then(|old| self.by_local.get_mut(&(class, old)));
        old.into_iter().filter(|it| it.shared == shared).for_each(|it| it.stage = Stage::Leaving);
        Ok(())
    }

    /// The volume's ids that are stored as another's, each with that id on disk.
    pub(super) fn aliases(&self) -> Result<Vec<(Class, u32, u32)>> {
        let mut aliases = Vec::new();
        for (&(class, shared), &local) in self.targets.iter() {
            if self.of_local(class, local).is_none_or(|it| it.shared != shared) {
                aliases.push((class, shared, local))?;
            }
        }
        Ok(aliases)
    }

    pub(super) fn forget_alias(&mut self, class: Class, shared: u32) {
        self.targets.remove(&(class, shared));
    }

    /// Ends a binding's stage, once no file needs it.
    pub(super) fn settle(&mut self, binding: Binding) {
        let key = (binding.class, binding.local);
        match self.by_local.get_mut(&key) {
            Some(it) if it.stage == Stage::Leaving => drop(self.by_local.remove(&key)),
            Some(it) => (it.stage, it.since) = (Stage::Current, u64::MAX),
            None => {}
        }
    }

    pub(super) fn free_placeholder(&self, class: Class, spelling: &[u8]) -> Result<u32> {
        let is_free = |&id: &u32| self.of_local(class, id).is_none();
        candidates(spelling, PLACEHOLDERS).find(is_free).ok_or(Error::EOVERFLOW)
    }
}

impl Coded for Bindings {
    fn put(&self, out: &mut Encoder) -> Result {
        let flags = [self.inheriting, self.has_originals, self.has_stale_aliases];
        flags.iter().try_for_each(|flag| flag.put(out))?;
        self.by_local.len().put(out)?;
        self.by_local.values().try_for_each(|binding| binding.put(out))?;
        self.targets.len().put(out)?;
        self.targets.iter().try_for_each(|((class, shared), local)| {
            class.put(out).and_then(|()| shared.put(out)).and_then(|()| local.put(out))
        })
    }

    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        let mut bindings = Bindings {
            inheriting: input.get()?,
            has_originals: input.get()?,
            has_stale_aliases: input.get()?,
            ..Bindings::default()
        };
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
