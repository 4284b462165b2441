// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One seed: two or three hosts, their users, the faults, and the verdict.

use crate::ledger::{BootId, Ledger};
use crate::model::Model;
use crate::worker::Worker;
use ficus_sim::base::platform::{DiskFileOps, DiskOps, Handle, InodeOps};
use ficus_sim::rng::Rng;
use ficus_sim::sys::thread::{self, JoinHandle};
use ficus_sim::sys::{self, Device, Fault, Inode, Lock, Pace, Stream, TRACE};
use ficus_sim::test_host::{eventually, TestHost};
use ficus_sim::user::{TreeState, User};
use std::collections::BTreeMap;
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

/// The directory in which all users work.
pub const SHARED: &str = "shared";

#[derive(Debug, Default, PartialEq)]
pub struct Report {
    pub trace: Vec<String>,
    /// A hash of which thread ran when.
    pub schedule: u64,
    pub tally: BTreeMap<String, u64>,
}

/// What all threads record. Its locks are never held across a switch point.
#[derive(Default)]
pub struct Race {
    ledger: Mutex<Ledger>,
    report: Mutex<Report>,
}

/// One host from a start to a power loss.
pub struct Boot {
    pub id: BootId,
    pub user: User,
    test_host: TestHost,
    device: Device,
    is_off: AtomicBool,
    /// For each file that users have written, what the VFS's lock on its inode does for writes.
    written: Mutex<BTreeMap<Handle, Arc<Lock<()>>>>,
}

impl Boot {
    fn new(id: BootId, test_host: TestHost, device: Device) -> Arc<Boot> {
        let (is_off, written) = Default::default();
        Arc::new(Boot { id, user: test_host.user(), test_host, device, is_off, written })
    }

    pub fn is_off(&self) -> bool {
        self.is_off.load(Relaxed)
    }

    pub fn is_failing(&self) -> bool {
        self.device.lock().fault == Some(Fault::PowerFailsAfter(0))
    }

    pub fn write_lock(&self, inode: &Inode) -> Arc<Lock<()>> {
        self.written.lock().unwrap().entry(inode.handle()).or_default().clone()
    }

    /// `check` must find nothing, even while files change.
    fn check(&self, command: &str) {
        let reply = self.test_host.reply(command);
        let is_clean = reply.starts_with("ok\n") && reply.ends_with(" 0\n");
        assert!(is_clean || self.is_failing(), "{command} on {}: {reply:?}", self.test_host.name);
    }
}

impl Race {
    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap()
    }

    pub fn note(&self, step: String) {
        let line = format!("{:>6} {step}", sys::now_ms());
        if *TRACE {
            println!("{line}");
        }
        self.report.lock().unwrap().trace.push(line);
    }

    pub fn count(&self, event: &str) {
        self.add(event, 1);
    }

    fn add(&self, event: &str, times: usize) {
        *self.report.lock().unwrap().tally.entry(event.into()).or_default() += times as u64;
    }

    /// `plan` decides what is done. The simulation's seed decides in which order.
    pub fn run(plan: u64) -> Report {
        let mut lab = Lab::new(Rng(!plan));
        lab.work();
        let tree_state = lab.judge();
        lab.restart_and_compare(&tree_state);
        let report = std::mem::take(&mut *lab.race.report.lock().unwrap());
        Report { schedule: sys::schedule_digest(), ..report }
    }
}

struct Lab {
    race: Arc<Race>,
    rng: Rng,
    hosts: Vec<Arc<Boot>>,
    boots: usize,
    /// An end of each connection that is up, by its hosts, the lesser first.
    links: BTreeMap<(usize, usize), Stream>,
    users: Vec<(BootId, JoinHandle<Model>)>,
    admins: Vec<JoinHandle<()>>,
    longest_pause_ms: usize,
}

impl Lab {
    fn new(mut rng: Rng) -> Lab {
        let mut hosts: Vec<Arc<Boot>> = Vec::new();
        for number in 0..2 + rng.below(2) {
            let device = Device::new(rng.draw());
            let test_host = TestHost::on(&device, number);
            match hosts.first() {
                None => test_host.run("create vol /h0"),
                Some(first) => {
                    first.test_host.run(&format!("share vol h{number} {} rw", test_host.key));
                    test_host.connect(&first.test_host);
                    test_host.run(&format!("join vol /h{number} h0"));
                }
            }
            hosts.push(Boot::new(number, test_host, device));
        }
        hosts[0].user.mkdir(SHARED).unwrap();
        hosts[0].test_host.run("sync vol 60000");
        hosts.iter().for_each(|host| host.user.0.sync(true).unwrap());
        hosts[1..].iter().for_each(|host| host.test_host.run("disconnect h0"));
        let longest_pause_ms = *rng.pick(&[20, 200, 600]).unwrap();
        let (race, links, users, admins) = Default::default();
        Lab { race, rng, boots: hosts.len(), hosts, links, users, admins, longest_pause_ms }
    }

    fn work(&mut self) {
        self.connect_all();
        let pace = Pace {
            preempt_every: *self.rng.pick(&[8, 32, 128]).unwrap(),
            stall_every: self.rng.pick(&[512, 2048, 8192]).copied(),
        };
        self.race.note(format!("{} hosts, {pace:?}", self.hosts.len()));
        sys::set_pace(pace);
        (0..self.hosts.len()).for_each(|host| self.start_users(host));
        for _ in 0..8 {
            self.pause(1000);
            let host = self.rng.below(self.hosts.len());
            match self.rng.below(10) {
                0..2 => self.administer(host, "checks", |boot| boot.check("check vol repair")),
                2..4 => self.administer(host, "scans", |boot| {
                    let reply = boot.test_host.reply("scan vol");
                    assert!(reply == "ok\n" || boot.is_failing(), "scan: {reply}");
                }),
                4 => self.lose_power(host),
                5 => {
                    self.race.count("cuts");
                    self.cut(host);
                }
                _ => self.connect_all(),
            }
        }
        self.connect_all();
    }

    fn pause(&mut self, longest_ms: usize) {
        thread::sleep(Duration::from_millis(self.rng.below(longest_ms) as u64));
    }

    fn start_users(&mut self, host: usize) {
        for number in 0..2 + self.rng.below(2) {
            let (race, boot) = (self.race.clone(), self.hosts[host].clone());
            let name = format!("h{host}b{}u{number}", boot.id);
            let (seed, steps, pause) =
                (self.rng.draw(), 10 + self.rng.below(30), self.longest_pause_ms);
            let work = move || Worker::new(&race, &boot, name, seed).run(steps, pause);
            self.users.push((self.hosts[host].id, thread::spawn(work)));
        }
    }

    fn administer(&mut self, host: usize, event: &str, command: fn(&Boot)) {
        self.race.note(format!("h{host} {event}"));
        self.race.count(event);
        let boot = self.hosts[host].clone();
        self.admins.push(thread::spawn(move || command(&boot)));
    }

    fn connect_all(&mut self) {
        for (a, b) in (0..self.hosts.len()).flat_map(|b| (0..b).map(move |a| (a, b))) {
            self.links.entry((a, b)).or_insert_with(|| {
                self.race.note(format!("h{a} connects to h{b}"));
                let (ours, theirs) = Stream::pair();
                self.hosts[a].test_host.connect_by(ours.clone(), &self.hosts[b].test_host, theirs);
                ours
            });
        }
    }

    fn cut(&mut self, host: usize) {
        self.race.note(format!("h{host} is cut off"));
        self.links.retain(|&(a, b), stream| {
            if host == a || host == b {
                stream.shutdown(Shutdown::Both);
            }
            host != a && host != b
        });
    }

    /// The disk stops in the middle of some operation. The host then starts from what is left.
    fn lose_power(&mut self, host: usize) {
        let old = self.hosts[host].clone();
        self.race.note(format!("h{host} is about to lose power"));
        old.device.lock().fault = Some(Fault::PowerFailsAfter(self.rng.below(60)));
        self.pause(400);
        self.cut(host);
        let image = {
            let mut ext4 = old.device.lock();
            ext4.fault = Some(Fault::PowerFailsAfter(0));
            Device::holding(ext4.after_power_loss(&mut self.rng))
        };
        old.is_off.store(true, Relaxed);
        self.race.ledger().crashed(old.id);
        self.allow_torn_files(&old, &image);
        self.race.count("power losses");
        self.start(host, image);
        self.start_users(host);
        if self.rng.one_in(2) {
            self.connect_all();
        }
    }

    /// ext4 may leave a file that users have written in any state.
    fn allow_torn_files(&self, old: &Boot, image: &Device) {
        let disk = image.beneath();
        let written: Vec<Handle> = old.written.lock().unwrap().keys().copied().collect();
        for inode in written.into_iter().flat_map(|handle| disk.find(handle)) {
            let mut bytes = vec![0; inode.size() as usize];
            disk.open(&inode, false, None).unwrap().read_at(0, &mut bytes).unwrap();
            self.race.ledger().allow(&String::from_utf8_lossy(&bytes));
        }
    }

    fn start(&mut self, host: usize, device: Device) {
        self.race.note(format!("h{host} starts"));
        let test_host = TestHost::on(&device, host);
        test_host.run(&format!("attach vol /h{host}"));
        self.hosts[host] = Boot::new(self.boots, test_host, device);
        self.boots += 1;
    }

    /// Waits for the users to end and the replicas to agree, and checks the promises.
    fn judge(&mut self) -> TreeState {
        let models: Vec<_> = self.users.drain(..).map(|(boot, it)| (boot, it.join())).collect();
        self.admins.drain(..).for_each(JoinHandle::join);
        self.race.note("the users are done".into());
        self.hosts.iter().for_each(|host| host.test_host.run("sync vol 600000"));
        sys::set_pace(Pace { preempt_every: 256, stall_every: None });
        // Tombstones go last of all.
        eventually(|| {
            thread::sleep(Duration::from_millis(500));
            self.hosts.iter().all(|host| host.test_host.column("volumes", 8) == ["0"])
        });
        self.hosts.iter().for_each(|host| host.test_host.run("sync vol 60000"));

        let tree_state = self.common_tree();
        for (path, file) in &tree_state {
            self.race.note(format!("/{path} ends as {:o} {:?}", file.permissions, file.contents));
            self.race.ledger().saw(BootId::MAX, path, &file.contents);
        }
        let owed = self.race.ledger().judge(&tree_state);
        self.race.add("updates that had to last", owed);
        for (boot, model) in models {
            if self.hosts.iter().any(|host| host.id == boot) {
                model.judge(&tree_state);
            }
        }
        self.hosts.iter().for_each(|host| host.check("check vol"));
        for kind in self.hosts[0].test_host.column("conflicts", 1) {
            self.race.count(&format!("{kind} conflicts"));
        }
        tree_state
    }

    /// What the races left on the disk must be as right as what they left in memory.
    fn restart_and_compare(&mut self, tree_state: &TreeState) {
        let host = self.rng.below(self.hosts.len());
        let old = self.hosts[host].clone();
        self.cut(host);
        if self.rng.one_in(2) {
            old.test_host.run("detach vol");
        }
        old.device.lock().sync().unwrap();
        let image = old.device.lock().after_power_loss(&mut self.rng);
        self.start(host, Device::holding(image));
        assert_eq!(self.common_tree(), *tree_state, "h{host} has changed in a restart");
        self.hosts[host].check("check vol");
    }

    fn common_tree(&self) -> TreeState {
        let conflicts = |host: &Boot| [1, 2].map(|it| host.test_host.column("conflicts", it));
        let tree_state = self.hosts[0].user.tree_state().unwrap();
        for host in &self.hosts[1..] {
            let (other, name) = (host.user.tree_state().unwrap(), &host.test_host.name);
            for path in tree_state.keys().chain(other.keys()) {
                assert_eq!(
                    tree_state.get(path),
                    other.get(path),
                    "h0 and {name} differ at /{path}"
                );
            }
            assert_eq!(conflicts(&self.hosts[0]), conflicts(host), "h0's and {name}'s conflicts");
        }
        tree_state
    }
}
