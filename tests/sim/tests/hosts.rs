// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whole hosts, with their threads and connections, driven as the programs drive the module.
//! Every lock taken here is checked against the stated order.

use ficus_sim::host::{Caller, FileSystem, Host, MountOptions, MountRequest, REPORTS};
use ficus_sim::sys::{Device, Socket};
use ficus_sim::user::User;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

const ROOT: Caller = Caller { privileged: true, uid: 0 };

struct Machine {
    name: String,
    key: String,
    host: Arc<Host>,
}

impl Machine {
    fn new(number: usize) -> Machine {
        let (name, key) = (format!("h{number}"), format!("{number:02}").repeat(32));
        Device::new(number as u64).mount(&format!("/{name}"));
        let machine = Machine { name, key, host: Host::new().unwrap() };
        machine.run(&format!("identify {} {}", machine.name, machine.key));
        machine
    }

    fn reply(&self, command: &str) -> String {
        self.host.control(command.as_bytes(), ROOT).to_string()
    }

    #[track_caller]
    fn run(&self, command: &str) {
        assert_eq!(self.reply(command), "ok\n", "{command}");
    }

    fn connect(&self, other: &Machine) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        self.run(&format!(
            "connect {} {} {} dialed",
            other.name,
            other.key,
            Socket::descriptor(ours)
        ));
        other.run(&format!(
            "connect {} {} {} accepted",
            self.name,
            self.key,
            Socket::descriptor(theirs)
        ));
    }

    fn mount(&self, file_system: FileSystem, source: &str) -> User {
        let request = MountRequest {
            file_system,
            source: source.as_bytes(),
            lowers: &[],
            options: MountOptions::default(),
        };
        User(self.host.mount(&request).unwrap())
    }

    fn user(&self) -> User {
        self.mount(FileSystem::Logical, "vol")
    }

    fn column(&self, report: &str, index: usize) -> Vec<String> {
        let text = self
            .host
            .report(REPORTS.iter().find(|it| it.name == report).unwrap())
            .unwrap()
            .to_string();
        let mut values: Vec<String> =
            text.lines().skip(1).map(|row| row.split(' ').nth(index).unwrap().into()).collect();
        values.sort();
        values
    }
}

#[track_caller]
fn eventually(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "it did not come about");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Each host is connected to the one before it alone, and has its replica from there.
fn chain(length: usize, access: &str) -> Vec<Machine> {
    let machines: Vec<_> = (0..length).map(Machine::new).collect();
    machines[0].run("create vol /h0");
    machines[1..]
        .iter()
        .for_each(|it| machines[0].run(&format!("share vol {} {} {access}", it.name, it.key)));
    for pair in machines.windows(2) {
        pair[1].connect(&pair[0]);
        pair[1].run(&format!("join vol /{} {}", pair[1].name, pair[0].name));
        pair[1].run(&format!("sync vol 60000 {}", pair[0].name));
    }
    machines
}

#[test]
fn changes_and_reclamation_cross_a_chain_unasked() {
    let machines = chain(4, "rw");
    machines[0].user().write("f", "data").unwrap();
    eventually(|| machines[3].user().read("f").is_ok());
    machines[3].user().remove("f").unwrap();
    eventually(|| machines[0].user().read("f").is_err());
    eventually(|| machines.iter().all(|machine| machine.column("volumes", 8) == ["0"]));
}

#[test]
fn sync_succeeds_only_once_replicas_hold_the_same() {
    let machines = chain(2, "rw");
    let [a, b] = &machines[..] else { unreachable!() };
    a.run("disconnect h1");
    a.user().write("f", "a").and(b.user().write("f", "b")).unwrap();
    assert_eq!(
        a.reply("sync vol 300"),
        "error 110 vol is not in sync: the replica on h1 cannot be reached\n"
    );
    assert_eq!(a.column("replicas", 3), ["local", "unreachable"]);

    a.connect(b);
    a.run("sync vol 60000");
    assert_eq!(a.user().album(), b.user().album());
    assert_eq!(b.column("conflicts", 1), ["name"]);
    eventually(|| machines.iter().all(|it| it.column("replicas", 3) == ["in-sync", "local"]));
}

#[test]
fn a_read_only_host_follows_and_holds_up_no_reclamation() {
    let machines = chain(2, "ro");
    let [a, b] = &machines[..] else { unreachable!() };
    a.user().write("f", "data").unwrap();
    b.run("sync vol 60000");
    assert_eq!(b.user().remove("f"), Err(ficus_sim::error::Error::EROFS));
    a.user().remove("f").unwrap();
    a.run("sync vol 60000");
    eventually(|| machines.iter().all(|machine| machine.column("volumes", 8) == ["0"]));
}

#[test]
fn many_callers_share_one_connection() {
    let machines = chain(2, "rw");
    let remote = machines[1].mount(FileSystem::Transport, "h0:vol");
    std::thread::scope(|scope| {
        for caller in 0..40 {
            let remote = &remote;
            scope.spawn(move || {
                (0..10).for_each(|file| remote.write(&format!("{caller}-{file}"), "data").unwrap())
            });
        }
    });
    machines[0].run("sync vol 60000");
    assert_eq!(machines[1].user().album().unwrap().len(), 402);
}

#[test]
fn shutting_down_ends_a_waiting_command() {
    let machines = chain(2, "rw");
    machines[0].run("disconnect h1");
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| machines[0].reply("sync vol 999999999"));
        std::thread::sleep(Duration::from_millis(100));
        machines[0].host.shut_down();
        assert!(waiting.join().unwrap().starts_with("error"));
    });
}

#[test]
fn an_ordinary_user_can_administer_nothing() {
    let machines = chain(1, "rw");
    for command in ["detach vol", "scan vol", "forget vol h1", "disconnect h1", "create other /h0"]
    {
        let reply =
            machines[0].host.control(command.as_bytes(), Caller { privileged: false, uid: 1000 });
        assert_eq!(reply.to_string(), "error 1 only root may give this command\n");
    }
}
