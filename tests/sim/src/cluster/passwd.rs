// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A host's accounts, and its maps. Users and groups have the same names and numbers.

use crate::base::error::{Error, Result};
use crate::model::ids::Label;
use crate::model::owners::{Accounts, Class};
use crate::sys;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::Mutex;

#[derive(Default)]
pub struct Passwd {
    accounts: Mutex<Vec<(String, u32)>>,
    /// Nobody answers questions about it.
    pub is_down: AtomicBool,
}

impl Passwd {
    /// Of several names for one id, the first is its own, and the others are mapped to it.
    pub fn set(&self, accounts: &[(&str, u32)]) {
        *self.accounts.lock().unwrap() = accounts.iter().map(|it| (it.0.into(), it.1)).collect();
    }

    fn find(&self, wanted: impl Fn(&(String, u32)) -> bool) -> Result<Option<(String, u32)>> {
        let found = self.accounts.lock().unwrap().iter().find(|it| wanted(it)).cloned();
        (!self.is_down.load(SeqCst)).then_some(found).ok_or(Error::EAGAIN)
    }
}

impl Accounts for Passwd {
    fn name(&self, _: Label, _: Class, id: u32) -> Result<sys::Vec<u8>> {
        Ok(sys::Vec(self.find(|it| it.1 == id)?.map_or(id.to_string(), |it| it.0).into()))
    }

    fn number(&self, _: Label, _: Class, name: &[u8]) -> Result<Option<u32>> {
        let name = String::from_utf8_lossy(name);
        Ok(self.find(|it| it.0 == name)?.map(|it| it.1).or(name.parse().ok()))
    }
}
