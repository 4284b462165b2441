// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a directory must hold that only one user changes, whatever goes on around it.

use ficus_sim::user::TreeState;
use std::collections::BTreeMap;

/// It is told of every operation that succeeds, and ignores those outside its directory.
pub struct Model {
    pub top: String,
    /// Indexes into `files`.
    names: BTreeMap<String, usize>,
    /// Contents and permissions.
    files: Vec<(String, u16)>,
}

fn is_within(path: &str, dir: &str) -> bool {
    path.strip_prefix(dir).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Model {
    pub fn new(top: String) -> Model {
        Model { top, names: BTreeMap::new(), files: Vec::new() }
    }

    pub fn create(&mut self, path: &str, permissions: u16) {
        if is_within(path, &self.top) {
            self.names.insert(path.into(), self.files.len());
            self.files.push((String::new(), permissions));
        }
    }

    pub fn write(&mut self, path: &str, contents: &str) {
        self.names.get(path).iter().for_each(|&&file| self.files[file].0 = contents.into());
    }

    pub fn chmod(&mut self, path: &str, permissions: u16) {
        self.names.get(path).iter().for_each(|&&file| self.files[file].1 = permissions);
    }

    pub fn link(&mut self, from: &str, to: &str) {
        if let Some(&file) = self.names.get(from) {
            self.names.insert(to.into(), file);
        }
    }

    pub fn remove(&mut self, path: &str) {
        self.names.remove(path);
    }

    /// Between two links to one file, it does nothing.
    pub fn rename(&mut self, from: &str, to: &str) {
        if self.names.get(from) != self.names.get(to) {
            self.names.remove(to);
            let moved = |(path, file): (String, usize)| match is_within(&path, from) {
                true => (path.replacen(from, to, 1), file),
                false => (path, file),
            };
            self.names = std::mem::take(&mut self.names).into_iter().map(moved).collect();
        }
    }

    pub fn judge(&self, tree_state: &TreeState) {
        let found = tree_state.keys().filter(|path| is_within(path, &self.top));
        for path in found.chain(self.names.keys()) {
            let expected = self.names.get(path).map(|&file| {
                let links = self.names.iter().filter(|(_, &other)| other == file);
                let links: Vec<_> = links.map(|(path, _)| path).collect();
                (&self.files[file].0, self.files[file].1, links)
            });
            let found = tree_state.get(path).map(|file| {
                let links =
                    tree_state.iter().filter(|(_, other)| other.first_link == file.first_link);
                (&file.contents, file.permissions, links.map(|(path, _)| path).collect())
            });
            assert_eq!(found, expected, "/{path} is not as its only writer left it");
        }
    }
}
