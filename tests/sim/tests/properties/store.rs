// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A damaged store is refused or used, without a panic and without harm to its plain files.

use crate::{damage, for_seeds};
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::codec::{checksum, Preamble};
use ficus_sim::physical::{Physical, Site};
use ficus_sim::platform::{DiskFileOps, DiskOps};
use ficus_sim::posix::{AttributeChange, XattrMode};
use ficus_sim::replication::exchange::ChangesRequest;
use ficus_sim::replication::ids::Dot;
use ficus_sim::replication::record::MARK_XATTR;
use ficus_sim::replication::roster::Member;
use ficus_sim::rng::Rng;
use ficus_sim::sys::{self, Device, Disk, Inode};
use ficus_sim::user::User;
use std::sync::Arc;

/// A length and a checksum.
const SEAL: usize = 12;

/// A cleanly closed store with files, a conflict and tombstones; and the volume's other replica.
fn closed_store() -> (Device, Member) {
    let cluster = Cluster::new(1, 2);
    let user = cluster.user(0);
    user.mkdir("dir").unwrap();
    for path in ["dir/kept", "both", "gone", "gone too"] {
        user.write(path, path).unwrap();
    }
    cluster.settle();
    (0..2).for_each(|at| cluster.user(at).write("both", &at.to_string()).unwrap());
    cluster.settle();
    user.remove("gone").and_then(|()| user.remove("gone too")).unwrap();
    (cluster.stop(0), cluster.machine(1).replica.member())
}

fn inode(disk: &Disk, path: &str) -> Inode {
    path.split('/').fold(disk.root(), |dir, name| disk.lookup(&dir, name.as_bytes()).unwrap())
}

fn read(disk: &Disk, path: &str) -> Vec<u8> {
    let inode = inode(disk, path);
    let mut bytes = vec![0; disk.attributes(&inode).unwrap().size as usize];
    disk.open(&inode, false, None).unwrap().read_at(0, &mut bytes).unwrap();
    bytes
}

/// Mostly makes the seal at `sealed_at` good again, so that the damage reaches the decoders.
fn damage_file(disk: &Disk, path: &str, sealed_at: Option<usize>, rng: &mut Rng) {
    let mut bytes = read(disk, path);
    match sealed_at.filter(|_| !rng.one_in(4)) {
        Some(at) => {
            let length = u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
            let end = at + SEAL + length as usize;
            let mut body = bytes[at + SEAL..end].to_vec();
            damage(&mut body, rng);
            let (length, sum) = ((body.len() as u32).to_le_bytes(), checksum(&body).to_le_bytes());
            bytes.splice(at..end, [&length[..], &sum, &body].concat());
        }
        None => damage(&mut bytes, rng),
    }
    let (inode, empty) =
        (inode(disk, path), AttributeChange { size: Some(0), ..Default::default() });
    disk.set_attributes(&inode, &empty).unwrap();
    disk.open(&inode, true, None).unwrap().write_at(0, &bytes).unwrap();
}

fn damage_mark(disk: &Disk, path: &str, rng: &mut Rng) {
    let inode = inode(disk, path);
    let mut bytes = disk.xattr(&inode, MARK_XATTR).unwrap().0;
    damage(&mut bytes, rng);
    disk.set_xattr(&inode, MARK_XATTR, &bytes, XattrMode::Any).unwrap();
}

/// Attaches the store and does a little of everything, any of which may fail.
fn attach_and_use(device: &Device, asker: Member) -> bool {
    device.mount("/damaged");
    let opened = Site::claim(b"/damaged").and_then(|site| site.open(Some(host_id(0))));
    let Ok(replica) = opened else { return false };
    let user = User(Arc::new(Physical::passive(replica.clone())));
    let (cursor, also) = (Dot::ZERO, sys::Vec::new());
    let request = ChangesRequest { asker, cursor, roster_digest: 0, also, merged: None };
    let _ = [
        user.0.changes(&request).map(drop),
        replica.is_held_by(&asker).map(drop),
        replica.list_conflicts(None, &mut |_| Ok(())),
        user.write("new", "new"),
        user.link("dir/kept", "link"),
        user.remove("both"),
        replica.keep_house().map(drop),
        replica.forget(asker),
        replica.keep_house().map(drop),
        replica.rescan(),
        replica.close(),
    ];
    true
}

fn survives(harm: impl Fn(&Disk, &mut Rng)) {
    let (original, asker) = closed_store();
    let mut attached = 0;
    for_seeds(2000, |rng| {
        let device = Device::holding(original.lock().clone());
        harm(&device.beneath(), rng);
        attached += u32::from(attach_and_use(&device, asker));
        assert_eq!(read(&device.beneath(), "dir/kept"), b"dir/kept");
    });
    assert!(attached > 100, "only {attached} damaged stores were attached");
}

#[test]
fn a_damaged_volume_file_is_survived() {
    survives(|disk, rng| damage_file(disk, ".ficus/volume", Some(Preamble::LENGTH), rng));
}

#[test]
fn a_damaged_checkpoint_is_survived() {
    survives(|disk, rng| damage_file(disk, ".ficus/checkpoint", Some(0), rng));
}

#[test]
fn a_damaged_log_is_survived() {
    survives(|disk, rng| damage_file(disk, ".ficus/log", None, rng));
}

#[test]
fn a_damaged_graveyard_is_survived() {
    survives(|disk, rng| damage_file(disk, ".ficus/graveyard", Some(0), rng));
}

#[test]
fn a_damaged_mark_or_bookmark_is_survived() {
    survives(|disk, rng| {
        damage_mark(disk, rng.pick(&[".ficus", "dir", "dir/kept", "both"]).unwrap(), rng)
    });
}
