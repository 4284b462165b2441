// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Vectors and maps whose growth can fail.

use super::heap::Heap;
use crate::base::error::{Error, Result};
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::{fmt, slice};
use kernel::alloc::flags::{GFP_KERNEL, __GFP_NOWARN};
use kernel::alloc::Flags;
use kernel::rbtree::RBTree;

/// Sizes can come from a peer, so a refusal is an error for the caller and not a warning.
fn flags() -> Flags {
    GFP_KERNEL | __GFP_NOWARN
}

fn no_memory<E>(_: E) -> Error {
    Error::ENOMEM
}

type Items<T> = kernel::alloc::Vec<T, Heap>;

/// A growable array. A large one need not be physically contiguous.
pub struct Vec<T>(Items<T>);

impl<T> Vec<T> {
    /// An empty vector, which holds no memory.
    pub const fn new() -> Self {
        Vec(Items::new())
    }

    /// An empty vector with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let mut vector = Vec::new();
        vector.make_room(capacity).map(|()| vector)
    }

    #[inline]
    fn make_room(&mut self, more: usize) -> Result {
        match more <= self.0.capacity() - self.0.len() {
            true => Ok(()),
            false => self.grow(more),
        }
    }

    #[inline(never)]
    fn grow(&mut self, more: usize) -> Result {
        self.0.reserve(more, flags()).map_err(no_memory)
    }

    /// Adds an item at the end.
    #[inline]
    pub fn push(&mut self, item: T) -> Result {
        self.make_room(1)?;
        self.0.push_within_capacity(item).map_err(no_memory)
    }

    /// Adds an item before the one at `index`; `EINVAL` if that is past the end.
    pub fn insert(&mut self, index: usize, item: T) -> Result {
        self.make_room(1)?;
        self.0.insert_within_capacity(index, item).map_err(|_| Error::EINVAL)
    }

    /// How many items it has room for.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Takes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Takes the item at `index`, keeping the rest in order.
    pub fn remove(&mut self, index: usize) -> Option<T> {
        self.0.remove(index).ok()
    }

    /// Drops all but the first `length` items.
    pub fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }

    /// Drops every item.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Drops the items that `keep` refuses.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.0.retain(|item| keep(item));
    }
}

impl<T: Copy> Vec<T> {
    /// Adds copies of `items` at the end.
    #[inline]
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result {
        self.make_room(items.len())?;
        // SAFETY: There is room, which is filled before it is counted.
        unsafe {
            let end = self.0.as_mut_ptr().add(self.0.len());
            end.copy_from_nonoverlapping(items.as_ptr(), items.len());
            self.0.inc_len(items.len());
        }
        Ok(())
    }

    /// Cuts it to `length`, or fills it up to that with `item`.
    pub fn resize(&mut self, length: usize, item: T) -> Result {
        let more = length.saturating_sub(self.0.len());
        self.truncate(length);
        self.make_room(more)?;
        let spare = self.0.spare_capacity_mut().get_mut(..more).ok_or(Error::ENOMEM)?;
        match size_of::<T>() {
            // The kernel's compiler options keep a loop from becoming `memset`.
            // SAFETY: The item is one byte, and these are copies of it.
            1 => unsafe { spare.as_mut_ptr().write_bytes(core::mem::transmute_copy(&item), more) },
            _ => spare.fill(MaybeUninit::new(item)),
        }
        // SAFETY: That many have been filled.
        unsafe { self.0.inc_len(more) };
        Ok(())
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Vec::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T: fmt::Debug> fmt::Debug for Vec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

impl<T: PartialEq> PartialEq for Vec<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Eq> Eq for Vec<T> {}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = <Items<T> as IntoIterator>::IntoIter;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<'a, T> IntoIterator for &'a Vec<T> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T> IntoIterator for &'a mut Vec<T> {
    type Item = &'a mut T;
    type IntoIter = slice::IterMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

/// A map that is ordered by key.
pub struct Map<K, V> {
    tree: RBTree<K, V>,
    length: usize,
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Map { tree: RBTree::new(), length: 0 }
    }
}

impl<K: Ord, V> Map<K, V> {
    /// An empty map, which holds no memory.
    pub fn new() -> Self {
        Map::default()
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.length
    }

    /// Whether it has no entries.
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The value for `key`.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.tree.get(key)
    }

    /// The value for `key`, to change.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.tree.get_mut(key)
    }

    /// Sets the value for `key`. Replacing one cannot fail.
    pub fn insert(&mut self, key: K, value: V) -> Result {
        if let Some(old) = self.tree.get_mut(&key) {
            *old = value;
            return Ok(());
        }
        self.tree.try_create_and_insert(key, value, flags()).map_err(no_memory)?;
        self.length += 1;
        Ok(())
    }

    /// Takes the value for `key`.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        let value = self.tree.remove(key)?;
        self.length -= 1;
        Some(value)
    }

    /// Takes the entry with the least key.
    pub fn pop_first(&mut self) -> Option<(K, V)> {
        let (_, node) = self.tree.cursor_front_mut()?.remove_current();
        self.length -= 1;
        Some(node.to_key_value())
    }

    /// The entries, in order of key.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.tree.iter()
    }

    /// The values, in order of key.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.tree.values()
    }
}
