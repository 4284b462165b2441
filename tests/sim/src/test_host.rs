// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A whole host, with its threads and connections, driven as the programs drive the module.

use crate::base::error::Error;
use crate::host::{reports, Caller, FileSystem, Host, MountOptions, MountRequest, Subject};
use crate::sys::{describe_threads, thread, Device, Socket, Stream};
use crate::user::User;
use std::sync::Arc;
use std::time::Duration;

pub struct TestHost {
    pub name: String,
    pub key: String,
    pub host: Arc<Host>,
    pub device: Device,
}

impl TestHost {
    pub fn new(number: usize) -> TestHost {
        TestHost::on(&Device::new(number as u64), number)
    }

    /// The device is at `/h0` for host 0, and so on.
    pub fn on(device: &Device, number: usize) -> TestHost {
        let (name, key) = (format!("h{number}"), format!("{number:02}").repeat(32));
        device.mount(&format!("/{name}"));
        let test_host = TestHost { name, key, host: Host::new().unwrap(), device: device.clone() };
        test_host.run(&format!("identify {} {}", test_host.name, test_host.key));
        test_host
    }

    pub fn reply(&self, command: &str) -> String {
        self.reply_to(0, command)
    }

    pub fn reply_to(&self, uid: u32, command: &str) -> String {
        let caller = Caller { privileged: uid == 0, uid, descriptors: &|_| Err(Error::EBADF) };
        self.host.control(command.as_bytes(), caller).to_string()
    }

    /// Gives a command in which the descriptor 0 stands for `path` of `user`'s mount.
    pub fn reply_about(&self, user: &User, path: &str, command: &str) -> String {
        let descriptors =
            |_| Ok(Subject { layer: user.0.clone(), node: user.node(path)?, writable: true });
        let caller = Caller { privileged: true, uid: 0, descriptors: &descriptors };
        self.host.control(command.as_bytes(), caller).to_string()
    }

    #[track_caller]
    pub fn run(&self, command: &str) {
        assert_eq!(self.reply(command), "ok\n", "{command}");
    }

    pub fn connect(&self, other: &TestHost) {
        let (ours, theirs) = Stream::pair();
        self.connect_by(ours, other, theirs);
    }

    pub fn connect_by(&self, ours: Stream, other: &TestHost, theirs: Stream) {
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

    pub fn mount(&self, file_system: FileSystem, source: &str) -> User {
        let request = MountRequest {
            file_system,
            source: source.as_bytes(),
            lowers: &[],
            options: MountOptions::default(),
        };
        User(self.host.stacks.mount(&request).unwrap())
    }

    pub fn user(&self) -> User {
        self.mount(FileSystem::Logical, "vol")
    }

    pub fn column(&self, report: &str, index: usize) -> Vec<String> {
        let text = reports()
            .find(|it| it.name == report)
            .unwrap()
            .read(&self.host, true)
            .unwrap()
            .to_string();
        let mut values: Vec<String> =
            text.lines().skip(1).map(|row| row.split(' ').nth(index).unwrap().into()).collect();
        values.sort();
        values
    }
}

#[track_caller]
pub fn eventually(condition: impl Fn() -> bool) {
    for _ in 0..6000 {
        if condition() {
            return;
        }
        thread::sleep(Duration::from_millis(10));
    }
    panic!(
        "it did not come about in a minute:
{}",
        describe_threads()
    );
}

/// Each host is connected to the one before it alone, and has its replica from there.
pub fn chain(length: usize, access: &str) -> Vec<TestHost> {
    let test_hosts: Vec<_> = (0..length).map(TestHost::new).collect();
    test_hosts[0].run("create vol /h0");
    test_hosts[1..]
        .iter()
        .for_each(|it| test_hosts[0].run(&format!("share vol {} {} {access}", it.name, it.key)));
    for pair in test_hosts.windows(2) {
        pair[1].connect(&pair[0]);
        pair[1].run(&format!("join vol /{} {}", pair[1].name, pair[0].name));
        pair[1].run(&format!("sync vol 60000 {}", pair[0].name));
    }
    test_hosts
}
