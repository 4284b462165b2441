// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which of the volume's users and groups each id in a store stands for.

use crate::codec::{coded_enum, coded_struct, Coded, Decoder, Encoder};
use crate::error::{Error, Result};
use crate::platform::{Map, Vec};
use crate::replication::owners::{candidates, is_universal, Class, PLACEHOLDERS};

/// The most users and groups in one store.
const MAX_BINDINGS: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Current,
    /// Its files are to get new stamps, since it stood for another owner when peers heard of them.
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
}
coded_struct!(Binding { class, local, shared, inherited, stage });

impl Binding {
    pub(super) fn new(class: Class, local: u32, shared: u32) -> Binding {
        Binding { class, local, shared, inherited: false, stage: Stage::Current }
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
    pub(super) unsaved: bool,
}

impl Bindings {
    pub(super) fn of_local(&self, class: Class, local: u32) -> Option<Binding> {
        self.by_local.get(&(class, local)).copied()
    }

    pub(super) fn shared(&self, class: Class, local: u32) -> Option<u32> {
        is_universal(local).then_some(local).or(self.of_local(class, local).map(|it| it.shared))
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
        self.targets.insert((class, shared), local)?;
        let old = old.and_then(|old| self.by_local.get_mut(&(class, old)));
        old.into_iter().filter(|it| it.shared == shared).for_each(|it| it.stage = Stage::Leaving);
        Ok(())
    }

    /// Forgets the volume's ids that are stored as another's, or as one that is leaving.
    pub(super) fn forget_aliases(&mut self) -> Result {
        let mut kept = Map::new();
        for binding in self.by_local.values() {
            if let Some(local) = self.local(binding.class, binding.shared) {
                kept.insert((binding.class, binding.shared), local)?;
            }
        }
        self.targets = kept;
        Ok(())
    }

    /// Ends a binding's stage, once no file needs it.
    pub(super) fn settle(&mut self, binding: Binding) {
        let key = (binding.class, binding.local);
        match self.by_local.get_mut(&key) {
            Some(it) if it.stage == Stage::Leaving => drop(self.by_local.remove(&key)),
            Some(it) => it.stage = Stage::Current,
            None => {}
        }
    }

    pub(super) fn free_placeholder(&self, class: Class, spelling: &[u8]) -> Result<u32> {
        let is_free = |&id: &u32| self.of_local(class, id).is_none();
        candidates(spelling, PLACEHOLDERS).find(is_free).ok_or(Error::EOVERFLOW)
    }
}

/// Each binding is followed by the id on disk that its owner has now.
impl Coded for Bindings {
    fn put(&self, out: &mut Encoder) -> Result {
        self.inheriting.put(out)?;
        self.by_local.len().put(out)?;
        self.by_local.values().try_for_each(|it| {
            it.put(out).and_then(|()| self.local(it.class, it.shared).unwrap_or(it.local).put(out))
        })
    }

    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        let mut bindings = Bindings { inheriting: input.get()?, ..Bindings::default() };
        for _ in 0..input.get::<usize>()? {
            let binding: Binding = input.get()?;
            bindings.by_local.insert((binding.class, binding.local), binding)?;
            bindings.targets.insert((binding.class, binding.shared), input.get()?)?;
        }
        Ok(bindings)
    }
}
