// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A whole host, with a mock peer at the other end of a socket.

use ficus_sim::api::layer::RemoteNode;
use ficus_sim::base::codec::{encode, Coded, Encoder};
use ficus_sim::base::posix::{Credentials, Kind, Owner};
use ficus_sim::cluster::host_id;
use ficus_sim::model::ids::FileId;
use ficus_sim::sys::{self, Socket, Stream};
use ficus_sim::test_host::{chain, TestHost};
use ficus_sim::wire::*;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::Duration;

/// Shorter than the timeout for a stalled peer.
const AT_ONCE: Duration = Duration::from_secs(8);
const CREATE: u64 = 48;

fn connect(test_host: &TestHost, mock: usize, first: &[u8]) -> Stream {
    let ((ours, mut theirs), host) = (Stream::pair(), host_id(mock));
    let descriptor = Socket::descriptor(ours);
    test_host.run(&format!("connect {} {} {descriptor} accepted", host.name, host.key));
    theirs.write_all(first).unwrap();
    theirs
}

fn hangs_up(mut socket: &Stream, limit: Duration) -> bool {
    socket.set_timeout(limit);
    !io::copy(&mut socket, &mut io::sink()).is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
}

/// Sends a request, and gives the first byte of its reply.
fn errno_of(mut socket: &Stream, request: &[u8]) -> u8 {
    socket.read_exact(&mut [0; HELLO.len()]).and(socket.write_all(request)).unwrap();
    loop {
        let mut header = [0; 16];
        socket.read_exact(&mut header).unwrap();
        let mut body = vec![0; u32::from_le_bytes(header[..4].try_into().unwrap()) as usize];
        socket.read_exact(&mut body).unwrap();
        if header[4..8] == REPLY.to_le_bytes() {
            return body[0];
        }
    }
}

/// Lets the mock write, and gives its request to make a pipe in the volume's root.
fn creation(test_host: &TestHost, mock: usize, name: &str) -> Vec<u8> {
    let host = host_id(mock);
    test_host.run(&format!("share vol {} {} rw root", host.name, host.key));
    let (mut out, owner) = (Encoder::default(), Owner::default());
    let parts = [
        out.number(CREATE),
        test_host.user().0.identity().unwrap().volume.put(&mut out),
        Credentials { owner, groups: sys::Vec::new() }.put(&mut out),
        RemoteNode::any(FileId::ROOT).put(&mut out),
        out.blob(name.as_bytes()),
        Kind::Fifo.put(&mut out),
        // The mode, umask, user, group, device and target.
        out.raw(&encode(&0o644u16).unwrap()).and(out.raw(&[0; 5])),
    ];
    assert_eq!(parts, parts.map(|_| Ok(())));
    frame(REQUEST, 1, &out.bytes)
}

#[test]
fn a_bad_header_ends_the_connection_before_its_body_and_no_other() {
    let test_hosts = chain(2, "rw");
    let headers = [
        (REQUEST, (2 << 20) + 1),
        (REQUEST, u32::MAX),
        (REPLY, (8 << 20) + 1),
        (REPLY, 8 << 20),
        (POST, (8 << 10) + 1),
        (PING, 1),
        (PONG, 1),
        (RELEASE, 1),
        (0, 0),
        (7, 0),
    ];
    for (kind, length) in headers {
        let mock = connect(&test_hosts[0], 9, &[HELLO, &header(kind, 1, length)].concat());
        assert!(hangs_up(&mock, AT_ONCE), "kind {kind}, length {length}");
    }
    assert!(hangs_up(&connect(&test_hosts[0], 9, &[b'x'; HELLO.len()]), AT_ONCE));
    test_hosts[0].user().write("f", "data").unwrap();
    test_hosts[0].run("sync vol 60000");
    assert_eq!(test_hosts[1].user().read("f").unwrap(), "data");
}

#[test]
fn a_request_that_is_cut_anywhere_does_nothing() {
    let test_host = &chain(1, "rw")[0];
    let (request, before) = (creation(test_host, 9, "pipe"), test_host.user().tree_state());
    for length in 0..request.len() {
        let mock = connect(test_host, 9, &[HELLO, &request[..length]].concat());
        mock.shutdown(Shutdown::Write);
        assert!(hangs_up(&mock, AT_ONCE), "cut at {length}");
    }
    for length in 16..request.len() {
        let short = frame(REQUEST, 1, &request[16..length]);
        assert_ne!(errno_of(&connect(test_host, 9, HELLO), &short), 0, "cut at {length}");
    }
    assert_eq!(test_host.user().tree_state(), before);
    assert_eq!(errno_of(&connect(test_host, 9, HELLO), &request), 0);
    assert!(test_host.user().node("pipe").is_ok());
}

#[test]
fn a_request_cannot_name_a_place_outside_its_directory() {
    let test_host = &chain(1, "rw")[0];
    test_host.user().make("link", Kind::Symlink, "..").unwrap();
    let before = test_host.user().tree_state();
    for name in ["..", ".", "", "../out", "/out", "link/out", "a\0b", ".ficus", ".ficus/log"] {
        let request = creation(test_host, 9, name);
        assert_ne!(errno_of(&connect(test_host, 9, HELLO), &request), 0, "{name:?}");
    }
    assert_eq!(test_host.user().tree_state(), before);
}

#[test]
fn a_peer_that_stalls_is_dropped_and_one_that_is_idle_is_not() {
    let (test_host, began) = (&chain(1, "rw")[0], sys::now_ms());
    let idle = connect(test_host, 9, HELLO);
    let half_a_frame = [HELLO, &header(REQUEST, 1, 2 << 20), &[0; 20_000]].concat();
    let beginnings = [&[][..], &HELLO[..9], &half_a_frame].into_iter().zip(10..);
    let stalled: Vec<_> = beginnings.map(|(first, mock)| connect(test_host, mock, first)).collect();
    assert!(stalled.iter().all(|mock| hangs_up(mock, Duration::from_secs(30))));
    assert!(sys::now_ms() >= began + 10_000);
    assert!(!hangs_up(&idle, Duration::from_millis(100)));
}

#[test]
fn a_peer_that_asks_and_never_listens_is_dropped() {
    let test_host = &chain(1, "rw")[0];
    let (mut mock, request) = (connect(test_host, 9, HELLO), frame(REQUEST, 1, &[127]));
    mock.set_timeout(AT_ONCE);
    let refusal = (0..1_000_000).find_map(|_| mock.write_all(&request).err());
    let refusal = refusal.map(|it| it.kind());
    assert_eq!(refusal, Some(ErrorKind::BrokenPipe));
}

#[test]
fn a_flood_of_connections_from_one_peer_leaves_one() {
    let test_host = &chain(1, "rw")[0];
    let mut flood: Vec<_> = (0..100).map(|_| connect(test_host, 9, HELLO)).collect();
    assert_eq!(test_host.column("peers", 0), ["h9"]);
    assert!(!hangs_up(&flood.pop().unwrap(), Duration::from_millis(100)));
    assert!(flood.iter().all(|mock| hangs_up(mock, AT_ONCE)));
}

#[test]
fn a_peer_that_never_answers_is_given_up_with_no_lock_held() {
    let test_host = &chain(1, "rw")[0];
    let mock = connect(test_host, 9, HELLO);
    let reply = test_host.reply("recall vol h9");
    assert!(reply.contains("ETIMEDOUT") && hangs_up(&mock, AT_ONCE), "{reply}");
}
