// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What one copy of a directory, and of a file, does.

use ficus_sim::base::error::{Error, Result};
use ficus_sim::linearizable::{is_linearizable, Call, Model};
use std::collections::BTreeMap;

/// The owner of the file under each name, by which files are told apart.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Directory(BTreeMap<&'static str, u32>);

#[derive(Clone, Copy, Debug)]
pub enum Naming {
    Create(&'static str, u32),
    Remove(&'static str),
    Rename(&'static str, &'static str),
    /// The file with this owner.
    Link(u32, &'static str),
    LookUp(&'static str),
}

impl Model for Directory {
    type Request = Naming;
    type Response = Result<u32>;

    fn apply(&mut self, request: &Naming) -> Result<u32> {
        let names = &mut self.0;
        match *request {
            Naming::Link(file, _) if !names.values().any(|&it| it == file) => Err(Error::ENOENT),
            Naming::Create(name, _) | Naming::Link(_, name) if names.contains_key(name) => {
                Err(Error::EEXIST)
            }
            Naming::Create(name, file) | Naming::Link(file, name) => {
                names.insert(name, file);
                Ok(0)
            }
            Naming::Remove(name) => names.remove(name).map(|_| 0).ok_or(Error::ENOENT),
            Naming::Rename(from, to) => {
                let file = *names.get(from).ok_or(Error::ENOENT)?;
                if names.get(to) != Some(&file) {
                    names.remove(from);
                    names.insert(to, file);
                }
                Ok(0)
            }
            Naming::LookUp(name) => names.get(name).copied().ok_or(Error::ENOENT),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Contents(pub Vec<u8>);

#[derive(Clone, Debug)]
pub enum Access {
    Write(usize, Vec<u8>),
    Append(Vec<u8>),
    Resize(usize),
    Read,
    /// A write under a lock, which must find what was read under that lock.
    Swap(Vec<u8>, Vec<u8>),
}

impl Model for Contents {
    type Request = Access;
    type Response = Vec<u8>;

    fn apply(&mut self, request: &Access) -> Vec<u8> {
        match request {
            Access::Write(offset, data) => {
                self.0.resize(self.0.len().max(offset + data.len()), 0);
                self.0[*offset..][..data.len()].copy_from_slice(data);
            }
            Access::Append(data) => self.0.extend(data),
            Access::Resize(size) => self.0.resize(*size, 0),
            Access::Swap(old, new) if self.0 == *old => self.0 = new.clone(),
            Access::Swap(..) => return b"changed under a lock".to_vec(),
            Access::Read => return self.0.clone(),
        }
        Vec::new()
    }
}

#[test]
fn the_checker_tells_stale_reads_from_concurrent_ones() {
    let write = |began, end: Option<u64>| Call::<Contents> {
        host: 0,
        request: Access::Write(0, b"x".to_vec()),
        began,
        ended: end.map(|end| (end, Vec::new())),
    };
    let read = |began, text: &str| Call {
        host: 1,
        request: Access::Read,
        began,
        ended: Some((began + 1, text.into())),
    };
    let check = |calls: &[Call<Contents>]| is_linearizable(Contents::default(), calls);
    assert!(check(&[write(0, Some(9)), read(1, ""), read(3, "x")]));
    assert!(check(&[write(0, None), read(10, ""), read(20, "x")]));
    assert!(!check(&[write(0, Some(1)), read(2, "")]));
    assert!(!check(&[write(0, Some(9)), read(1, "x"), read(3, "")]));
    assert!(!check(&[read(0, "x"), write(2, None)]));
}
