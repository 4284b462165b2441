// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One replica's pass over another's log, with whatever network faults the history allows.

use super::{trace, World};
use crate::base::error::Error;
use crate::cluster::set_request_hook;
use crate::model::roster::Access;
use crate::physical;
use crate::rng::Rng;
use crate::sys::fail_allocation_after;
use std::cell::Cell;
use std::rc::Rc;

impl World {
    pub(super) fn meet(self: &Rc<Self>, into: usize, rng: &mut Rng) {
        let from = (into + 1 + rng.below(self.cluster.size() - 1)) % self.cluster.size();
        let from = if self.cluster.shuns(into, from) { 0 } else { from };
        let (conditions, machine) = (self.history.conditions, self.cluster.machine(into));
        let publishes = !rng.one_in(4);
        trace!(
            self,
            "h{into} pulls from h{from}{}",
            if publishes { ", which publishes" } else { "" }
        );
        if publishes {
            let _ = physical::publish_all(&self.cluster.machine(from).replica);
        }
        if conditions.short_replies {
            physical::shorten_replies(
                &self.cluster.machine(from).replica,
                1 + self.history.seed % 4,
            );
            self.count("passes in short replies");
        }
        if self.history.seed % 3 == 1 {
            [from, into]
                .iter()
                .for_each(|&host| self.cluster.machine(host).replica.deltas.count_as_large(1));
        }
        let (world, stormy, draws) = (
            self.clone(),
            conditions.bad_links && self.depth.get() < 2,
            Cell::new(Rng(rng.draw())),
        );
        let outer = set_request_hook(stormy.then(|| -> crate::cluster::RequestHook {
            Rc::new(move |deliver| {
                let mut rng = draws.get();
                draws.set(Rng(rng.draw()));
                world.storm(&mut rng, deliver)
            })
        }));
        let starved = conditions.shortages && !stormy && rng.one_in(3);
        fail_allocation_after(starved.then(|| rng.below(400)));
        self.depth.set(self.depth.get() + 1);
        let scans = machine.replica.stats.scans.get();
        let outcome = self.cluster.pull(into, from);
        self.depth.set(self.depth.get() - 1);
        fail_allocation_after(None);
        set_request_hook(outer);
        trace!(self, "  h{into} has pulled: {outcome:?}");

        // A change of patterns calls for a scan too.
        let troubled = conditions.shortages
            || conditions.crashes
            || conditions.old_disks
            || conditions.ignoring;
        match outcome {
            Ok(0) | Err(Error::EBUSY) => {}
            Ok(_) => self.count("files stalled"),
            Err(Error::EAGAIN) if self.history.access(from) == Access::SecondClass => {
                self.count("work withheld from a second adopter")
            }
            Err(Error::ENODEV) if self.cluster.shuns(into, from) => {}
            Err(Error::ENOTCONN) if stormy => self.count("passes cut short"),
            Err(Error::EIDRM) if conditions.membership => self.count("forgotten replicas told so"),
            Err(Error::ENODEV) if conditions.membership || conditions.restarts => {}
            Err(Error::ENOMEM) if starved => self.count("passes out of memory"),
            // The disk refuses at random, which can look like a lack of room for xattrs alone.
            Err(Error::ENOSPC | Error::E2BIG) if conditions.shortages => {
                self.count("passes out of space")
            }
            Err(Error::EIO | Error::EAGAIN | Error::ENODEV) if troubled => {}
            Err(error) => panic!("h{into} cannot pull from h{from}: {error}"),
        }
        assert!(
            troubled || machine.replica.stats.scans.get() == scans,
            "h{into} had to scan for no cause"
        );
        self.oracle.borrow_mut().audit(&machine, into);
        self.check_guests_take_no_slot();
        self.show(into);
    }

    /// Loses, repeats or delays one request or its reply.
    fn storm(
        self: &Rc<Self>,
        rng: &mut Rng,
        deliver: &dyn Fn() -> Result<Vec<u8>, Error>,
    ) -> Result<Vec<u8>, Error> {
        let meanwhile = |rng: &mut Rng| (0..1 + rng.below(6)).for_each(|_| self.step(rng));
        match rng.below(16) {
            0 => Err(Error::ENOTCONN),
            1 => deliver().and(Err(Error::ENOTCONN)),
            2 => deliver().and_then(|_| deliver()),
            3 => {
                meanwhile(rng);
                deliver()
            }
            4..7 => deliver().inspect(|_| {
                self.count("late replies");
                meanwhile(rng);
            }),
            _ => deliver(),
        }
    }
}
