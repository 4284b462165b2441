// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What happens to machines in a history.

use super::{trace, World, MAX_REPLICAS};
use crate::cluster::set_request_hook;
use crate::physical;
use crate::rng::Rng;
use crate::sys::{Device, Fault};

impl World {
    pub(super) fn fault_step(&self, host: usize, rng: &mut Rng) {
        let (conditions, machine) = (self.history.conditions, self.cluster.machine(host));
        let fault = machine.device.lock().fault;
        let saved_hook = set_request_hook(None);
        match rng.below(12) {
            _ if machine.is_pulling() => {}
            _ if matches!(fault, Some(Fault::PowerFailsAfter(_))) => self.crash(host),
            _ if fault.is_some() => self.set_fault(host, None),
            0..2 if conditions.restarts => self.restart(host),
            2..4 if conditions.crashes => self.crash(host),
            4 if conditions.crashes => {
                self.set_fault(host, Some(Fault::PowerFailsAfter(rng.below(40))))
            }
            5..7 if conditions.shortages => self.set_fault(host, Some(Fault::Full)),
            7 if conditions.membership
                && self.cluster.size() < MAX_REPLICAS
                && !machine.is_forgotten() =>
            {
                let joined = self.cluster.join(host);
                trace!(self, "{joined:?} joins from h{host}");
                self.count("replicas joined");
            }
            8 if conditions.membership => self.forget_or_rejoin(host, rng),
            9 if conditions.old_disks => {
                trace!(self, "h{host}'s disk is copied");
                self.images.borrow_mut().insert(host, self.cluster.image(host));
            }
            10..12 if conditions.old_disks && !conditions.membership => {
                self.use_old_disk(host, rng)
            }
            _ => {}
        }
        set_request_hook(saved_hook);
    }

    fn set_fault(&self, host: usize, fault: Option<Fault>) {
        trace!(self, "h{host}'s disk: {fault:?}");
        self.cluster.machine(host).device.lock().fault = fault;
        self.oracle.borrow_mut().excuse_returns();
    }

    fn close_files(&self, host: usize) {
        self.handles.borrow_mut().retain(|handle| handle.host != host);
    }

    fn restart(&self, host: usize) {
        trace!(self, "h{host} restarts");
        self.close_files(host);
        self.cluster.start(host, self.cluster.stop(host));
        self.oracle.borrow_mut().synced(host);
        let scans = self.cluster.machine(host).replica.stats.scans.get();
        assert!(
            scans == 0 || self.history.conditions.shortages,
            "h{host} scans after a clean stop"
        );
        self.count("clean restarts");
    }

    fn crash(&self, host: usize) {
        trace!(self, "h{host} loses power");
        self.boot_from(host, self.cluster.cut_power(host));
        self.count("crashes");
    }

    fn boot_from(&self, host: usize, device: Device) {
        self.close_files(host);
        self.cluster.start(host, device);
        self.show(host);
        self.check_recovery(host);
        let mut oracle = self.oracle.borrow_mut();
        oracle.crashed(&self.cluster, host);
        oracle.audit(&self.cluster.machine(host), host);
    }

    /// The journal must have led to all that a look at the whole store would find.
    fn check_recovery(&self, host: usize) {
        let replica = self.cluster.machine(host).replica.clone();
        let by_scan = replica.stats.scans.get() > 0;
        self.count(if by_scan { "recoveries by a scan" } else { "recoveries by the journal" });
        let outcome = physical::audit(&replica, false, &mut |finding| {
            let path = String::from_utf8_lossy(finding.path.unwrap_or_default());
            panic!("h{host} has not recovered {path}: {:?}", finding.flaw)
        });
        outcome.unwrap();
    }

    /// Restores a host from its copy, or runs the copy beside it.
    fn use_old_disk(&self, host: usize, rng: &mut Rng) {
        let Some(image) = self.images.borrow_mut().remove(&host) else { return };
        if rng.one_in(2) && self.cluster.size() < MAX_REPLICAS {
            let clone = self.cluster.add_clone(image);
            trace!(self, "h{clone} boots from the copy of h{host}");
            self.oracle.borrow_mut().adopt_torn_files(&self.cluster, clone, host);
            self.count("cloned disks");
        } else {
            trace!(self, "h{host} is restored from its copy");
            self.oracle.borrow_mut().losing_disk(&self.cluster, host);
            self.cluster.cut_power(host);
            self.boot_from(host, image);
            self.count("restored disks");
        }
    }

    /// The first host is never forgotten, and does all the forgetting.
    fn forget_or_rejoin(&self, host: usize, rng: &mut Rng) {
        if host == 0 || self.is_faulty(0) {
            return;
        }
        if !self.is_forgotten(host) {
            trace!(self, "h0 forgets h{host}");
            physical::forget_replica(
                &self.cluster.machine(0).replica,
                self.cluster.machine(host).replica.member(),
            )
            .unwrap();
            self.oracle.borrow_mut().excuse_returns();
            self.count("replicas forgotten");
        } else if rng.one_in(2) {
            self.rejoin(host);
        }
    }

    fn is_forgotten(&self, host: usize) -> bool {
        let id = self.cluster.machine(host).replica.identity.replica;
        (0..self.cluster.size()).any(|index| {
            self.cluster
                .machine(index)
                .replica
                .with_roster(|roster| roster.is_forgotten(id))
                .unwrap()
        })
    }

    fn rejoin(&self, host: usize) {
        self.close_files(host);
        let outcome = self.cluster.rejoin(host, 0);
        trace!(self, "h{host} rejoins: {outcome:?}");
        self.show(host);
        self.oracle.borrow_mut().synced(host);
        self.count("replicas rejoined");
    }

    pub(super) fn end_faults(&self) {
        for host in 0..self.cluster.size() {
            let fault = self.cluster.machine(host).device.lock().fault;
            match fault {
                Some(Fault::PowerFailsAfter(_)) => self.crash(host),
                Some(Fault::Full) => self.set_fault(host, None),
                None => {}
            }
            physical::publish_all(&self.cluster.machine(host).replica).unwrap();
        }
        (1..self.cluster.size())
            .filter(|&host| self.is_forgotten(host))
            .for_each(|host| self.rejoin(host));
    }
}
