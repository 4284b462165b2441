// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One member of a cluster: a disk, the replica on it, and its user.

use super::Passwd;
use crate::base::error::Result;
use crate::logical::Follower;
use crate::physical::{self, ClaimedStore, Physical, Replica};
use crate::sys::Device;
use crate::user::User;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

const STORE: &str = "/store";

pub struct Machine {
    pub device: Device,
    pub replica: Arc<Replica>,
    pub user: User,
    pub passwd: Arc<Passwd>,
    /// One is missing while its pass is under way.
    pub(super) followers: RefCell<BTreeMap<usize, Option<Follower>>>,
}

impl Machine {
    pub(super) fn boot(
        device: Device,
        passwd: Arc<Passwd>,
        open: impl FnOnce(ClaimedStore) -> Result<Arc<Replica>, crate::base::text::Refusal>,
    ) -> Rc<Machine> {
        device.mount(STORE);
        let replica = ClaimedStore::claim(STORE.as_bytes())
            .and_then(|mut site| {
                site.accounts = Some(passwd.clone());
                open(site)
            })
            .unwrap_or_else(|refusal| panic!("{}", refusal.message));
        let user = User(Arc::new(Physical::passive(replica.clone())));
        Rc::new(Machine { device, replica, user, passwd, followers: RefCell::default() })
    }

    pub fn is_pulling(&self) -> bool {
        self.followers.borrow().values().any(Option::is_none)
    }

    pub fn is_forgotten(&self) -> bool {
        self.replica
            .with_roster(|roster| roster.is_forgotten(self.replica.identity.replica))
            .unwrap()
    }

    /// Its conflicts, as /proc/ficus lists them.
    pub fn conflicts(&self) -> Vec<String> {
        let mut rows = Vec::new();
        let mut keep = |row: &crate::physical::ConflictRow<'_>| {
            rows.push(row.to_string());
            Ok(())
        };
        physical::list_conflicts(&self.replica, None, &mut keep).unwrap();
        rows.sort();
        rows
    }
}
