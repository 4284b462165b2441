// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Collections whose growth can fail, and can be made to.

use crate::base::error::{Error, Result};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

thread_local! {
    static ALLOCATIONS_LEFT: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Fails one allocation of this thread, after so many more have succeeded.
pub fn fail_allocation_after(count: Option<usize>) {
    ALLOCATIONS_LEFT.set(count);
}

/// Runs a part of the simulator itself, whose allocations neither fail nor count.
pub fn reliably<T>(work: impl FnOnce() -> T) -> T {
    let left = ALLOCATIONS_LEFT.take();
    let outcome = work();
    ALLOCATIONS_LEFT.set(left);
    outcome
}

fn allocate() -> Result {
    let Some(left) = ALLOCATIONS_LEFT.get() else { return Ok(()) };
    ALLOCATIONS_LEFT.set(left.checked_sub(1));
    (left > 0).then_some(()).ok_or(Error::ENOMEM)
}

pub fn share<T>(value: T) -> Result<Arc<T>> {
    allocate().map(|()| Arc::new(value))
}

pub fn boxed<T>(value: T) -> Result<Box<T>> {
    allocate().map(|()| Box::new(value))
}

#[derive(Debug, PartialEq, Eq)]
pub struct Vec<T>(pub std::vec::Vec<T>);

impl<T> Vec<T> {
    pub const fn new() -> Self {
        Vec(std::vec::Vec::new())
    }

    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let mut items = Vec::new();
        items.reserve(capacity).map(|()| items)
    }

    fn reserve(&mut self, more: usize) -> Result {
        if self.0.capacity() - self.0.len() < more {
            allocate()?;
            self.0.reserve(more);
        }
        Ok(())
    }

    pub fn push(&mut self, item: T) -> Result {
        self.reserve(1).map(|()| self.0.push(item))
    }

    pub fn insert(&mut self, index: usize, item: T) -> Result {
        self.reserve(1).map(|()| self.0.insert(index, item))
    }

    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    pub fn remove(&mut self, index: usize) -> Option<T> {
        (index < self.0.len()).then(|| self.0.remove(index))
    }

    pub fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn retain(&mut self, keep: impl FnMut(&T) -> bool) {
        self.0.retain(keep);
    }
}

impl<T: Copy> Vec<T> {
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result {
        self.reserve(items.len()).map(|()| self.0.extend_from_slice(items))
    }

    pub fn resize(&mut self, length: usize, item: T) -> Result {
        self.reserve(length.saturating_sub(self.0.len())).map(|()| self.0.resize(length, item))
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

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;
    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl<'a, T> IntoIterator for &'a Vec<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;
    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

pub struct Map<K, V>(BTreeMap<K, V>);

impl<K: Ord, V> Map<K, V> {
    pub fn new() -> Self {
        Map(BTreeMap::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key)
    }

    pub fn insert(&mut self, key: K, value: V) -> Result {
        allocate().map(|()| drop(self.0.insert(key, value)))
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    pub fn pop_first(&mut self) -> Option<(K, V)> {
        self.0.pop_first()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.0.iter()
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.0.values()
    }
}

impl<K: Ord, V> Default for Map<K, V> {
    fn default() -> Self {
        Map::new()
    }
}

pub struct Once<T>(std::sync::OnceLock<T>);

impl<T> Once<T> {
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        Once(std::sync::OnceLock::new())
    }

    pub fn as_ref(&self) -> Option<&T> {
        self.0.get()
    }

    pub fn populate(&self, value: T) -> bool {
        self.0.set(value).is_ok()
    }
}
