// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Second-class replicas in a history.

use super::{trace, History, World};
use crate::cluster::host_id;
use crate::model::roster::Access;
use crate::physical;
use crate::rng::Rng;

/// Which hosts are second-class.
#[derive(Clone, Copy, Debug)]
pub(super) struct Guests {
    /// Those from this number on, at first.
    first: usize,
    /// Some are made writers on the way.
    upgrades: bool,
}

impl History {
    /// The same with up to three writers, and the other replicas second-class.
    pub fn with_guests(mut self) -> History {
        let mut rng = Rng(self.seed ^ 0x2c1a55);
        let first = 1 + rng.below(3.min(self.replicas - 1));
        self.guests =
            Some(Guests { first, upgrades: rng.one_in(4) && !self.conditions.one_writer });
        self
    }

    pub(super) fn access(&self, host: usize) -> Access {
        match self.guests {
            Some(guests) if host >= guests.first => Access::SecondClass,
            _ => Access::ReadWrite,
        }
    }

    /// The host that has users, if only one has.
    pub(super) fn author(&self) -> usize {
        self.guests.map_or(0, |guests| guests.first)
    }
}

impl World {
    pub(super) fn guest_step(&self, host: usize, rng: &mut Rng) {
        if host > 0 && self.history.guests.is_some_and(|it| it.upgrades) && rng.one_in(2) {
            let outcome = physical::share_with(
                &self.cluster.machine(0).replica,
                host_id(host),
                Access::ReadWrite,
            );
            trace!(self, "h0 upgrades h{host}: {outcome:?}");
            self.oracle.borrow_mut().excuse_returns();
            self.count("upgrades");
        } else if !self.history.conditions.one_writer {
            // Two writers may now adopt the same work, and a removal may reach only one in time.
            trace!(self, "h{host} gives up on its adopter");
            self.cluster.machine(host).replica.last_offer.withdraw();
            self.oracle.borrow_mut().excuse_returns();
        }
    }

    /// Any host may be waiting for any writer.
    pub(super) fn link_guests(&self, links: &mut Vec<(usize, usize)>) {
        if self.history.guests.is_some() {
            *links = (0..self.cluster.size()).flat_map(|a| (0..a).map(move |b| (b, a))).collect();
        }
    }

    pub(super) fn check_guests_take_no_slot(&self) {
        if let Some(Guests { first, upgrades: false }) = self.history.guests {
            let receipts: usize = (0..first).map(|it| self.cluster.check_no_guest_dots(it)).sum();
            if receipts > 0 {
                self.count("adoptions");
            }
        }
    }
}
