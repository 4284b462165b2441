// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A damaged store is refused or used, without a panic and without harm to its plain files.

use super::{choose, join};
use crate::base::codec::{checksum, Preamble};
use crate::base::platform::{DiskFileOps, DiskOps};
use crate::base::posix::{AttributeChange, XattrMode};
use crate::cluster::{host_id, Cluster};
use crate::model::exchange::ChangesRequest;
use crate::model::ids::Dot;
use crate::model::record::MARK_XATTR;
use crate::model::roster::Member;
use crate::physical::{self, ClaimedStore, Physical};
use crate::sys::{self, Device, Disk, Inode};
use crate::user::User;
use std::ops::Range;
use std::sync::Arc;

/// A length and a checksum.
const SEAL: usize = 12;
const MARKED: [&str; 4] = [".ficus", "dir", "dir/kept", "both"];
/// Each with the offset of a seal that is made good, so that damage reaches the decoders.
const FILES: [(&str, Option<usize>); 7] = [
    (".ficus/log", None),
    (".ficus/graveyard", None),
    (".ficus/graveyard", Some(0)),
    (".ficus/checkpoint", None),
    (".ficus/checkpoint", Some(0)),
    (".ficus/volume", None),
    (".ficus/volume", Some(Preamble::LENGTH)),
];

thread_local! {
    static STORE: (Device, Member) = closed_store();
}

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

/// Attaches the store and does a little of everything, any of which may fail.
fn attach_and_use(device: &Device, asker: Member) -> bool {
    device.mount("/damaged");
    let opened = ClaimedStore::claim(b"/damaged").and_then(|site| site.open(Some(host_id(0))));
    let Ok(replica) = opened else { return false };
    let user = User(Arc::new(Physical::passive(replica.clone())));
    let (cursor, also) = (Dot::ZERO, sys::Vec::new());
    let request = ChangesRequest { asker, cursor, roster_digest: 0, also, merged: None };
    let _ = [
        user.0.peer().changes(&request).map(drop),
        physical::is_held_by(&replica, &asker).map(drop),
        physical::list_conflicts(&replica, None, &mut |_| Ok(())),
        user.write("new", "new"),
        user.link("dir/kept", "link"),
        user.remove("both"),
        physical::run_publisher_round(&replica).map(drop),
        physical::forget_replica(&replica, asker),
        physical::run_publisher_round(&replica).map(drop),
        physical::rescan(&replica),
        physical::close(&replica),
    ];
    true
}

fn fresh_copy() -> (Device, Member) {
    STORE.with(|(original, asker)| (Device::holding(original.lock().clone()), *asker))
}

fn survives(harm: impl FnOnce(&Disk)) -> bool {
    let (device, asker) = fresh_copy();
    harm(&device.beneath());
    let attached = attach_and_use(&device, asker);
    assert_eq!(read(&device.beneath(), "dir/kept"), b"dir/kept");
    attached
}

pub(super) fn mark_samples() -> Vec<Vec<u8>> {
    let disk = fresh_copy().0.beneath();
    let mark = |path| disk.xattr(&inode(&disk, path), MARK_XATTR).unwrap().0;
    MARKED.into_iter().enumerate().map(|(choice, path)| join(choice, &[mark(path)])).collect()
}

pub(super) fn run_mark(input: &[u8]) -> bool {
    let (path, mark) = choose(input, &MARKED);
    let set = |disk: &Disk| disk.set_xattr(&inode(disk, path), MARK_XATTR, mark, XattrMode::Any);
    // More would not fit in an inode's block.
    mark.len() <= 4000 && survives(|disk| set(disk).unwrap())
}

/// The part of a file that an input stands for.
fn body(bytes: &[u8], sealed_at: Option<usize>) -> Range<usize> {
    sealed_at.map_or(0..bytes.len(), |at| {
        let length = u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
        at + SEAL..at + SEAL + length as usize
    })
}

pub(super) fn file_samples() -> Vec<Vec<u8>> {
    let disk = fresh_copy().0.beneath();
    let sample = |(choice, (path, sealed_at))| {
        let bytes = read(&disk, path);
        join(choice, &[bytes[body(&bytes, sealed_at)].to_vec()])
    };
    FILES.into_iter().enumerate().map(sample).collect()
}

pub(super) fn run_file(input: &[u8]) -> bool {
    let ((path, sealed_at), new) = choose(input, &FILES);
    survives(|disk| {
        let mut bytes = read(disk, path);
        bytes.splice(body(&bytes, sealed_at), new.iter().copied());
        if let Some(at) = sealed_at {
            let (length, sum) = ((new.len() as u32).to_le_bytes(), checksum(new).to_le_bytes());
            bytes[at..at + SEAL].copy_from_slice(&[&length[..], &sum].concat());
        }
        let empty = AttributeChange { size: Some(0), ..Default::default() };
        disk.set_attributes(&inode(disk, path), &empty).unwrap();
        disk.open(&inode(disk, path), true, None).unwrap().write_at(0, &bytes).unwrap();
    })
}
