// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows a configuration file as it is edited.

use std::path::Path;

use anyhow::Result;
use ficus_common::table::{self, Entry, Table};

use crate::log::Complaints;

pub struct Watched<E> {
    /// `None` until the file has been good once.
    table: Option<Table<E>>,
    /// Contents are compared, since sizes and times can miss an edit.
    seen: Option<Vec<u8>>,
    complaints: Complaints,
}

impl<E: Entry> Watched<E> {
    pub fn new() -> Self {
        Self { table: None, seen: None, complaints: Complaints::default() }
    }

    /// Keeps the table, and has any fault in the file logged again.
    pub fn anew(&mut self) {
        *self = Self { table: self.table.take(), ..Self::new() };
    }

    /// Reads the file and gives the last good table.
    pub fn refresh(&mut self) -> Option<&Table<E>> {
        self.update(table::read(Path::new(E::PATH)))
    }

    fn update(&mut self, contents: Result<Vec<u8>>) -> Option<&Table<E>> {
        if !contents.as_ref().is_ok_and(|text| self.seen.as_ref() == Some(text)) {
            let table = contents.and_then(|text| Table::parse(self.seen.insert(text)));
            let subject = match self.table {
                Some(_) => "keeping the last good table",
                None => "waiting for a good table",
            };
            self.complaints.note(subject, table.map(|table| self.table = Some(table)));
        }
        self.table.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use ficus_common::voltab::Volume;

    use super::*;

    #[test]
    fn a_bad_file_leaves_the_last_good_table() {
        let mut watched = Watched::<Volume>::new();
        let count = |text: &str| watched.update(Ok(text.into())).map(|t| t.entries().count());
        let counts = ["bad", "a /a", "a /a\nbad", "a /a\nb /b", ""].map(count);
        assert_eq!(counts, [None, Some(1), Some(1), Some(2), Some(0)]);
    }
}
