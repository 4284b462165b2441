// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes that users make. A file that has no mark yet costs no more than a note in memory.

use crate::api::layer::Expected;
use crate::api::layer::Extent;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Disk, DiskOps, Inode, InodeOps};
use crate::base::posix::{
    is_file_name, AttributeChange, Kind, NewFile, RenameMode, XattrMode, NAME_MAX,
};
use crate::model::ids::Dot;
use crate::model::mark::{MarkFields, Place, MAX_LINKS};
use crate::model::policy::Key::{Consistency, KeepVersions};
use crate::model::policy::{Policy, POLICY_XATTR};
use crate::model::record::{replicates, MARK_XATTR, SERVICE_NAME};
use crate::physical::disk::object::Object;
use crate::physical::disk::reaper;
use crate::physical::namespace::keeping::Parting;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use core::sync::atomic::Ordering::SeqCst;

pub(crate) fn check_name(name: &[u8]) -> Result {
    match name.len() {
        _ if is_file_name(name) => Ok(()),
        0..=NAME_MAX => Err(Error::EINVAL),
        _ => Err(Error::ENAMETOOLONG),
    }
}

fn is(a: &Inode, b: &Inode) -> bool {
    a.handle() == b.handle()
}

impl Replica {
    /// Runs `body` with `dir` locked, or the whole tree. Before it changes anything, it may give
    /// `EINPROGRESS` to be run again once a patch is done, or `EDEADLK` to be run with the whole tree.
    pub(crate) fn change<T>(
        &self,
        dir: Option<&Inode>,
        mut body: impl FnMut(&mut Tree<'_>) -> Result<T>,
    ) -> Result<T> {
        // It may need the space or the quota of what was just removed.
        self.reaper.reap();
        self.change_unreaped(dir, &mut body)
    }

    fn change_unreaped<T>(
        &self,
        mut dir: Option<&Inode>,
        mut body: impl FnMut(&mut Tree<'_>) -> Result<T>,
    ) -> Result<T> {
        loop {
            let mut tree = Tree::lock(self, dir)?;
            self.check_writable()?;
            let head = self.catalog.head();
            let outcome = body(&mut tree);
            if self.catalog.head() != head {
                self.news.note_local();
            }
            match outcome {
                Err(Error::EDEADLK) if dir.take().is_some() => continue,
                Err(Error::ENOSPC) if !tree.midway && self.history.free_space(0) => continue,
                Err(Error::EINPROGRESS) => {
                    drop(tree);
                    self.await_patch()?;
                    continue;
                }
                _ => {}
            }
            self.schedule.ask_for_haste();
            // A mount keeps its own caches right; any other must be told.
            if self.mounts.count() > 1 {
                self.invalidate();
            }
            return outcome;
        }
    }

    /// The directory whose lock may be enough for changing the file.
    pub(crate) fn directory_to_lock(&self, inode: &Inode) -> Option<Inode> {
        let place = (inode.kind() != Kind::Directory).then(|| self.store.disk.place(inode).ok());
        place.flatten().flatten().map(|(dir, _)| dir)
    }

    /// Users may not touch `.ficus`, and only Ficus puts things in the orphanage's top.
    pub(crate) fn check_entry(&self, dir: &Inode, name: &[u8], adding: bool) -> Result {
        check_name(name)?;
        let reserved = is(dir, &self.store.service)
            || (is(dir, &self.store.root) && name == SERVICE_NAME)
            || (adding && is(dir, &self.store.orphanage));
        (!reserved).then_some(()).ok_or(Error::EPERM)
    }

    pub(crate) fn create(&self, dir: &Inode, name: &[u8], new: &NewFile<'_>) -> Result<Inode> {
        self.check_entry(dir, name, true)?;
        self.change(Some(dir), |tree| {
            tree.check_entries_optimistic(dir, new.kind)?;
            tree.store.journal.intend_entry(dir, name)?;
            let inode = tree.disk.create(dir, name, new)?;
            tree.after_the_fact(|tree| tree.welcome(&inode));
            tree.touch(dir);
            Ok(inode)
        })
    }

    pub(crate) fn link(&self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
        self.check_entry(dir, name, true)?;
        self.change(None, |tree| {
            tree.check_current(inode)?;
            tree.check_optimistic(dir).and_then(|()| tree.check_optimistic(inode))?;
            tree.store.journal.intend_entry(dir, name).and(self.moves.note(dir, name))?;
            match tree.names(inode)? as usize {
                _ if inode.kind() == Kind::Directory => return Err(Error::EPERM),
                0 if inode.links() == 0 && tree.load(inode)?.is_none() => {
                    return tree.give_first_name(inode, dir, name)
                }
                0 => return Err(Error::ENOENT),
                MAX_LINKS.. => return Err(Error::EMLINK),
                _ => {}
            }
            let mut object = tree.adopt(inode)?;
            tree.prepare_to_name(&mut object, (dir, name))?;
            let place = Place::new(tree.directory_id(dir)?, name)?;
            tree.disk.link(inode, dir, name)?;
            tree.touch(dir);
            tree.after_the_fact(|tree| tree.rename_in_mark(&mut object, None, place));
            Ok(())
        })
    }

    pub(crate) fn remove(
        &self,
        dir: &Inode,
        name: &[u8],
        directory: bool,
        expected: &Expected,
    ) -> Result {
        self.check_entry(dir, name, false)?;
        self.prepare_parting(Parting::removed(dir, name))?;
        self.change_unreaped(Some(dir).filter(|_| !directory), |tree| {
            let found = tree.disk.lookup(dir, name);
            tree.check_entries_optimistic(
                dir,
                found.as_ref().map_or(Kind::Regular, |it| it.kind()),
            )?;
            let inode = found?;
            tree.check_locked(&inode, Some(dir))?;
            tree.check_removable(&inode)?;
            tree.check_expected(Some(&inode), expected)?;
            match (inode.kind() == Kind::Directory, directory) {
                (true, false) => return Err(Error::EISDIR),
                (false, true) => return Err(Error::ENOTDIR),
                _ => {}
            }
            match tree.unlink(&inode, dir, name) {
                Err(Error::ENOTEMPTY) if self.graft_target(&inode)?.is_some() => {
                    tree.clear_graft(&inode)?;
                    tree.unlink(&inode, dir, name)
                }
                outcome => outcome,
            }
        })
    }

    pub(crate) fn rename(
        &self,
        from: (&Inode, &[u8]),
        to: (&Inode, &[u8]),
        mode: RenameMode,
        expected: &[Expected; 2],
    ) -> Result {
        let (crosses, exchange) = (!is(from.0, to.0), mode == RenameMode::Exchange);
        self.check_entry(from.0, from.1, crosses && exchange)?;
        self.check_entry(to.0, to.1, crosses)?;
        let parting = (mode == RenameMode::Replace).then(|| Parting::replaced(to.0, to.1));
        parting.into_iter().try_for_each(|parting| self.prepare_parting(parting))?;
        self.change(Some(to.0).filter(|_| !crosses), |tree| {
            tree.check_optimistic(from.0).and_then(|()| tree.check_optimistic(to.0))?;
            let source = tree.disk.lookup(from.0, from.1)?;
            let target = tree.disk.lookup(to.0, to.1).unless(Error::ENOENT)?;
            target.iter().chain([&source]).try_for_each(|it| tree.check_locked(it, Some(to.0)))?;
            target.iter().try_for_each(|target| tree.check_removable(target))?;
            tree.check_expected(Some(&source), &expected[0])?;
            tree.check_expected(target.as_ref(), &expected[1])?;
            if target.as_ref().is_some_and(|target| is(target, &source)) {
                return tree.disk.rename(from, to, mode);
            }
            let mut replaced =
                target.as_ref().map(|target| tree.marked(target)).transpose()?.flatten();
            // Peers must hear of a replacement together with the removal, or they would show a gap.
            // And patterns go by where a file has been, too.
            let needs_mark = replaced.is_some() || (tree.has_patterns() && !from.0.is_encrypted());
            let mut moved =
                if needs_mark { Some(tree.adopt(&source)?) } else { tree.marked(&source)? };
            if let Some(moved) = moved.as_mut().filter(|_| tree.has_patterns()) {
                tree.prepare_to_move(
                    moved,
                    [from, to],
                    &mut replaced,
                    target.as_ref().filter(|_| exchange),
                )?;
            }
            let mut parents = None;
            if moved.is_some() {
                parents = Some((tree.directory_id(from.0)?, tree.directory_id(to.0)?));
            }

            let doomed = replaced.as_ref().filter(|_| !exchange);
            if let (Some(moved), Some(doomed)) = (&mut moved, doomed) {
                // An editor's save must not take a file's pin.
                moved.keep = moved.keep.or(doomed.keep);
            }
            for (dir, name) in [to, from].into_iter().take(1 + usize::from(exchange)) {
                tree.store.journal.intend_entry(dir, name).and(self.moves.note(dir, name))?;
            }
            tree.unnaming(doomed, target.as_ref().zip(parting), |disk| {
                disk.rename(from, to, mode)
            })?;
            if self.uses(KeepVersions) && !crosses && !exchange {
                // It is only a hint.
                let _ = tree.note_renamed(&source, from.0, from.1);
            }
            tree.touch(from.0);
            tree.touch(to.0);
            if let (Some(moved), Some((old, new))) = (&mut moved, parents) {
                tree.after_the_fact(|tree| {
                    tree.rename_in_mark(
                        moved,
                        Some(Place::new(old, from.1)?),
                        Place::new(new, to.1)?,
                    )
                });
                if let Some(swapped) = replaced.as_mut().filter(|_| exchange) {
                    tree.after_the_fact(|tree| {
                        tree.rename_in_mark(
                            swapped,
                            Some(Place::new(new, to.1)?),
                            Place::new(old, from.1)?,
                        )
                    });
                }
            }
            if let Some(target) = target.filter(|_| !exchange) {
                if replaced.as_ref().is_some_and(|it| !it.ignored) {
                    tree.after_the_fact(|tree| tree.end_departure(source.handle()));
                }
                tree.after_the_fact(|tree| tree.unnamed(&target, replaced, to.0, to.1));
            }
            Ok(())
        })
    }

    fn change_attributes(
        &self,
        inode: &Inode,
        body: impl Fn(&mut Tree<'_>, &Inode) -> Result,
    ) -> Result {
        if is(inode, &self.store.service) || is(inode, &self.store.orphanage) {
            return Err(Error::EPERM);
        }
        let dir = self.directory_to_lock(inode);
        self.change(dir.as_ref(), |tree| {
            tree.check_locked(inode, dir.as_ref())?;
            tree.check_current(inode).and_then(|()| body(tree, inode))
        })
    }

    pub(crate) fn set_attributes(&self, inode: &Inode, change: &AttributeChange) -> Result {
        change.size.into_iter().try_for_each(|size| self.keep_before_resizing(inode, size))?;
        self.change_attributes(inode, |tree, inode| {
            if change.is_stamped() || change.size.is_some() {
                tree.check_optimistic(inode)?;
            }
            let truncated = match change.size {
                Some(_) if inode.kind() != Kind::Regular => return Err(Error::EINVAL),
                Some(size) => tree.prepare_to_write(inode, size == 0)?.map(|it| (it, size)),
                None => None,
            };
            let stamps = change.is_stamped() && tree.names(inode)? > 0;
            let object = if stamps { tree.marked(inode)? } else { None };
            let stamp = |mark: &mut MarkFields, dot| {
                mark.stamp_attributes(change, dot);
                Ok(())
            };
            tree.stamped(object, stamp, |disk| {
                let Some((activity, size)) = truncated else {
                    return disk.set_attributes(inode, change);
                };
                let extent = if size == 0 { Extent::Emptying } else { Extent::From(size) };
                let _writing = activity.begin_write(extent, || {
                    let modified = Some(disk.now());
                    disk.set_attributes(
                        inode,
                        &AttributeChange { modified, ..Default::default() },
                    )?;
                    disk.commit()
                })?;
                disk.set_attributes(inode, change)?;
                if size == 0 {
                    activity.set_unguarded(0);
                }
                Ok(())
            })
        })
    }

    /// Sets an xattr, or with no value removes it.
    pub(crate) fn set_xattr(
        &self,
        inode: &Inode,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result {
        if name.starts_with(MARK_XATTR) {
            return Err(Error::EPERM);
        }
        self.change_attributes(inode, |tree, inode| {
            let policy = value.filter(|_| name == POLICY_XATTR);
            if policy.is_some_and(|text| Policy::read(text).is_strict()) {
                return Err(Error::EREMOTE);
            } else if replicates(name) {
                tree.check_optimistic(inode)?;
            }
            tree.note_policy(policy);
            // The mark takes its room first, so that xattrs can never leave it none.
            let object = (tree.names(inode)? > 0).then(|| tree.adopt(inode)).transpose()?;
            let stamp = |mark: &mut MarkFields, dot| mark.stamps.stamp_xattr(name, dot);
            tree.stamped(object.filter(|_| replicates(name)), stamp, |disk| match value {
                Some(value) => disk.set_xattr(inode, name, value, mode),
                None => disk.remove_xattr(inode, name),
            })
        })
    }
}

impl Tree<'_> {
    /// Fails with `EDEADLK` unless the lock that is held is enough for changing the file. That of
    /// `dir` is, if the file has its only name there and nothing ties it to files elsewhere.
    #[inline(never)]
    pub(crate) fn check_locked(&self, inode: &Inode, dir: Option<&Inode>) -> Result {
        let replica = self.replica;
        let is_alone = || {
            inode.kind() != Kind::Directory
                && inode.links() == 1
                && !(replica.health.is_damaged()
                    || replica.uses(KeepVersions)
                    || replica.uses(Consistency))
                && replica.directory_to_lock(inode).map(|it| it.handle()) == dir.map(Inode::handle)
        };
        (self.is_whole() || is_alone()).then_some(()).ok_or(Error::EDEADLK)
    }

    /// Records what has been done to the tree. It has been done, so a failure is left to recovery.
    fn after_the_fact(&mut self, record: impl FnOnce(&mut Self) -> Result) {
        self.midway = true;
        self.midway = record(self).is_err();
        self.give_up_if_midway();
    }

    /// Tracks a file that a user has just made.
    fn welcome(&mut self, inode: &Inode) -> Result {
        let activity = self.replica.tracker.track(inode)?;
        activity.touch();
        activity.set_prepared(true);
        activity.born.store(self.replica.schedule.ticks(), SeqCst);
        self.replica.schedule.making().count_file();
        Ok(())
    }

    /// A patch that keeps failing must not hold its file for good.
    fn check_removable(&mut self, inode: &Inode) -> Result {
        self.check_optimistic(inode)?;
        self.check_unpatched(inode)
            .or_else(|error| self.store.patching.is_stuck().then_some(()).ok_or(error))
    }

    /// Fails with `ESTALE` unless what was found under a name is what the user saw there.
    #[inline(never)]
    pub(crate) fn check_expected(&mut self, found: Option<&Inode>, expected: &Expected) -> Result {
        let agrees = match (*expected, found) {
            (Expected::Anything, _) | (Expected::Nothing, None) => true,
            (Expected::Handle(handle), Some(inode)) => self.replica.handle(inode)? == handle,
            (Expected::Id(id), Some(inode)) => {
                self.marked_as_saved(inode)?.is_some_and(|it| it.mark.id == id)
            }
            _ => false,
        };
        agrees.then_some(()).ok_or(Error::ESTALE)
    }

    pub(crate) fn check_unpatched(&self, inode: &Inode) -> Result {
        (!self.store.patching.covers(inode)).then_some(()).ok_or(Error::EINPROGRESS)
    }

    pub(crate) fn unlink(&mut self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
        // Edits made beneath the mount matter only to a file that may outlast this.
        let may_last = inode.links() > 1 || self.replica.is_selective();
        let mut object = if may_last { self.marked(inode)? } else { self.marked_as_saved(inode)? };
        if let Some(object) = object.as_mut().filter(|_| self.has_patterns()) {
            self.confine(object)?;
            // Removing is how a full disk is emptied.
            self.bequeath_pattern(object, dir, name).unless(Error::ENOSPC).unless(Error::EDQUOT)?;
        }
        let parting = Some((inode, Parting::removed(dir, name)));
        self.unnaming(object.as_ref(), parting, |disk| disk.remove(dir, name))?;
        self.touch(dir);
        self.after_the_fact(|tree| tree.unnamed(inode, object, dir, name));
        Ok(())
    }

    /// Links a file that was made with no name. It is marked at once, since its inode knows no place.
    #[inline(never)]
    fn give_first_name(&mut self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
        let place = Place::new(self.directory_id(dir)?, name)?;
        let activity = self.replica.tracker.track(inode)?;
        self.disk.link(inode, dir, name)?;
        activity.touch();
        self.touch(dir);
        self.after_the_fact(|tree| {
            let mut object = tree.new_object(inode.clone(), place)?;
            object.open = true;
            tree.commit(&mut object)
        });
        Ok(())
    }

    /// Whether any other links that the file has are outside the store.
    fn has_one_place(&self, Object { mark, .. }: &Object) -> bool {
        !self.replica.health.is_damaged()
            && mark.names.windows(2).all(|it| matches!(it, [a, b] if a.place == b.place))
    }

    /// Makes a change that takes one of the object's names.
    fn unnaming(
        &mut self,
        object: Option<&Object>,
        parting: Option<(&Inode, Parting<'_>)>,
        change: impl FnOnce(&Disk) -> Result,
    ) -> Result {
        let last = object.filter(|it| it.inode.links() == 1 || self.has_one_place(it));
        object.iter().try_for_each(|it| self.store.journal.intend_file(it.mark.id))?;
        let retained = last.map_or(Ok(false), |it| self.retain(it))?;
        let staged = parting.is_some_and(|(inode, parting)| self.stage(inode, Some(parting)));
        let outcome = change(self.disk);
        self.add_to_history(staged);
        outcome.inspect_err(|_| {
            if let Some(object) = last.filter(|_| retained) {
                self.after_the_fact(|tree| tree.release(object.mark.id));
            }
        })
    }

    /// Changes an attribute. The stamp comes first, since no scan could tell that one is missing.
    fn stamped(
        &mut self,
        object: Option<Object>,
        stamp: impl FnOnce(&mut MarkFields, Dot) -> Result,
        change: impl FnOnce(&Disk) -> Result,
    ) -> Result {
        let Some(mut object) = object else { return change(self.disk) };
        let unstamped = object.mark.try_clone()?;
        stamp(&mut object.mark, self.tick())?;
        self.supersede_access(&mut object.mark, unstamped.access_stamps())?;
        match object.mark.access_stamps() == unstamped.access_stamps() {
            true => object.save(self.store)?,
            false => object.save_before_access_change(self.store)?,
        }
        let outcome = change(self.disk);
        self.after_the_fact(|tree| match outcome {
            Ok(()) => object.save_outline(tree.store).and_then(|()| tree.log(&object)),
            Err(_) => {
                object.mark = unstamped;
                object.save_after_change(tree.store)
            }
        });
        outcome
    }

    /// Fails if an incoming version has taken the inode's place, so that a change meant for its
    /// name is tried again. An inode that is open for writing is never replaced, only unlinked.
    fn check_current(&mut self, inode: &Inode) -> Result {
        self.check_unpatched(inode)?;
        let nameless = self.names(inode)? == 0 && !inode.has_writers();
        let Some(object) = (if nameless { self.load(inode)? } else { None }) else { return Ok(()) };
        self.live(object.mark.id)?.map_or(Ok(()), |_| Err(Error::ESTALE))
    }

    pub(crate) fn rename_in_mark(
        &mut self,
        object: &mut Object,
        old: Option<Place>,
        new: Place,
    ) -> Result {
        let is_directory = object.mark.kind == Kind::Directory;
        let before =
            (is_directory || object.absent).then(|| object.mark.names.try_clone()).transpose()?;
        let beside = object.mark.names.iter().find(|it| it.place.parent == new.parent);
        let former =
            old.as_ref().or(beside.map(|it| &it.place)).map(Place::try_clone).transpose()?;
        if let Some(old) = old {
            object.mark.drop_name(&old);
            object.mark.former = Some(old).filter(|_| is_directory);
        }
        let dot = self.tick();
        object.mark.add_name(new, dot, self.lineage())?;
        self.commit_names(object, former.as_ref())?;
        before.iter().try_for_each(|before| self.follow_move(before, &object.mark.names))
    }

    /// Records that a user has removed or replaced one of the inode's names.
    pub(crate) fn unnamed(
        &mut self,
        inode: &Inode,
        object: Option<Object>,
        dir: &Inode,
        name: &[u8],
    ) -> Result {
        let is_last = object.as_ref().is_some_and(|it| self.has_one_place(it));
        let names = if is_last { 0 } else { self.names(inode)? };
        if names == 0 {
            self.let_go(inode);
        }
        let Some(mut object) = object else { return Ok(()) };
        object.mark.note_removal(self.tick(), self.lineage())?;
        if names > 0 {
            object.mark.drop_name(&Place::new(self.directory_id(dir)?, name)?);
            return match object.ignored {
                true => self.commit(&mut object),
                false => self.commit_names(&mut object, None),
            };
        }
        if inode.links() == 0 {
            object.release(self.store);
        }
        if !object.ignored {
            self.replica.schedule.removing().count_file();
        }
        let is_small = || self.disk.attributes(inode).is_ok_and(|it| it.size <= reaper::MAX_SIZE);
        if self.replica.schedule.removing().is_on() && inode.links() == 0 && is_small() {
            self.replica.reaper.keep(inode);
        }
        if inode.kind() == Kind::Directory {
            object.mark.former = object.mark.names.pop().map(|name| name.place);
        }
        let tombstone = self.tombstone(inode, object.mark);
        self.bury_unless(object.ignored, &tombstone)
    }
}
