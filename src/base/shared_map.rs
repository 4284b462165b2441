// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A map that several threads use.

use super::error::Result;
use super::platform::{Map, Mutex, Rank, Vec};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A map behind a leaf lock. Values are cloned out of it.
pub struct SharedMap<K, V> {
    map: Mutex<Map<K, V>>,
    /// Lets the usual case, an empty map, take no lock.
    len: AtomicUsize,
}

impl<K: Ord + Copy, V: Clone> SharedMap<K, V> {
    pub fn new() -> Result<Self> {
        Ok(SharedMap { map: Mutex::new(Map::new(), Rank::Leaf)?, len: AtomicUsize::new(0) })
    }

    /// What `change` returns is dropped after the lock, so it may be slow to drop.
    fn change<T>(&self, change: impl FnOnce(&mut Map<K, V>) -> T) -> T {
        let mut map = self.map.lock();
        let result = change(&mut map);
        self.len.store(map.len(), SeqCst);
        result
    }

    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, key: &K) -> Option<V> {
        (!self.is_empty()).then(|| self.map.lock().get(key).cloned())?
    }

    pub fn contains(&self, key: &K) -> bool {
        !self.is_empty() && self.map.lock().get(key).is_some()
    }

    pub fn insert(&self, key: K, value: V) -> Result {
        let replaced = self.change(|map| match map.get_mut(&key) {
            Some(old) => Ok(Some(core::mem::replace(old, value))),
            None => map.insert(key, value).map(|()| None),
        });
        replaced.map(drop)
    }

    /// Changes the key's value, if it has one.
    pub fn update(&self, key: &K, change: impl FnOnce(&mut V)) {
        self.map.lock().get_mut(key).map(change);
    }

    pub fn remove(&self, key: &K) -> Option<V> {
        (!self.is_empty()).then(|| self.change(|map| map.remove(key)))?
    }

    pub fn pop_first(&self) -> Option<(K, V)> {
        self.change(Map::pop_first)
    }

    pub fn clear(&self) {
        drop(self.change(core::mem::take));
    }

    /// `look` runs under the lock, so it must not sleep.
    pub fn inspect<T>(&self, look: impl FnOnce(&Map<K, V>) -> T) -> T {
        look(&self.map.lock())
    }

    /// A copy of the entries, in order of key.
    pub fn entries(&self) -> Result<Vec<(K, V)>> {
        let mut entries = Vec::with_capacity(self.len())?;
        self.map.lock().iter().try_for_each(|(key, value)| entries.push((*key, value.clone())))?;
        Ok(entries)
    }
}
