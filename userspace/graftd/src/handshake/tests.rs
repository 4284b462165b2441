// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Handshakes over loopback.

use std::net::TcpListener;
use std::thread;

use rustls::ConnectionTrafficSecrets;

use super::*;

const SHORT: Duration = Duration::from_millis(300);

fn host(name: &str) -> (HostKey, Peer) {
    let pair = HostKey::generate().unwrap();
    let peer = Peer { host: name.parse().unwrap(), key: pair.key(), address: None };
    (pair, peer)
}

fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let dialed = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (dialed, listener.accept().unwrap().0)
}

fn dial(pair: &HostKey, socket: TcpStream, expected: &Peer) -> Result<Session> {
    Credentials::new(pair)?.dial(socket, expected, TIME_LIMIT)
}

fn accept(pair: &HostKey, socket: TcpStream, known: &[Peer], limit: Duration) -> Result<Session> {
    Credentials::new(pair)?.accept(socket, known.into(), limit)
}

/// Gives the dialer's outcome, then the acceptor's.
fn meet(
    dialer: &HostKey,
    expected: &Peer,
    acceptor: &HostKey,
    known: &[Peer],
) -> [Result<Session>; 2] {
    let (near, far) = sockets();
    thread::scope(|scope| {
        let accepted = scope.spawn(|| accept(acceptor, far, known, TIME_LIMIT));
        [dial(dialer, near, expected), accepted.join().unwrap()]
    })
}

#[track_caller]
fn assert_fails(outcome: Result<Session>, cause: &str) {
    let message = format!("{:#}", outcome.err().expect("the handshake succeeded"));
    assert!(message.contains(cause), "{message}");
}

fn state((sequence, secrets): (u64, ConnectionTrafficSecrets)) -> (u64, Vec<u8>) {
    let ConnectionTrafficSecrets::Aes128Gcm { key, iv } = secrets else { panic!("wrong cipher") };
    (sequence, [key.as_ref(), iv.as_ref()].concat())
}

#[test]
fn known_hosts_learn_each_other_and_agree_on_keys_and_sequence() {
    let [(a, peer_a), (b, peer_b), (_, peer_c)] = ["a", "b", "c"].map(host);
    let [dialed, accepted] = meet(&a, &peer_b, &b, &[peer_c, peer_a.clone()]).map(Result::unwrap);
    assert_eq!((dialed.peer, accepted.peer), (peer_b, peer_a));
    assert_eq!(state(dialed.secrets.tx), state(accepted.secrets.rx));
    assert_eq!(state(dialed.secrets.rx), state(accepted.secrets.tx));
}

#[test]
fn the_pinned_key_is_the_standard_public_key_info() {
    let (pair, _) = host("a");
    let credentials = Credentials::new(&pair).unwrap();
    assert_eq!(credentials.key.key.public_key().unwrap().as_ref(), pair.public);
}

#[test]
fn an_unknown_dialer_is_refused_and_knows_it() {
    let [(a, peer_a), (b, peer_b), (_, peer_c)] = ["a", "b", "c"].map(host);
    let [dialed, accepted] = meet(&a, &peer_b, &b, &[peer_c]);
    assert_fails(dialed, "does not trust this host");
    assert_fails(accepted, peer_a.key.as_str());
}

#[test]
fn a_host_with_the_wrong_key_is_refused_by_the_dialer() {
    let [(a, peer_a), (_, peer_b), (c, peer_c)] = ["a", "b", "c"].map(host);
    let [dialed, accepted] = meet(&a, &peer_b, &c, &[peer_a]);
    assert_fails(dialed, peer_c.key.as_str());
    assert_fails(accepted, "does not trust this host");
}

#[test]
fn a_known_public_key_is_useless_without_its_private_key() {
    let [(a, peer_a), (b, peer_b), (c, _)] = ["a", "b", "c"].map(host);
    let false_a = HostKey { private: c.private, public: a.public };
    let [dialed, accepted] = meet(&false_a, &peer_b, &b, &[peer_a.clone()]);
    assert_fails(accepted, "BadSignature");
    assert!(dialed.is_err());
    let [dialed, accepted] = meet(&b, &peer_a, &false_a, &[peer_b]);
    assert_fails(dialed, "BadSignature");
    assert!(accepted.is_err());
}

#[test]
fn a_silent_host_is_given_up_on() {
    let [(a, _), (_, peer_b)] = ["a", "b"].map(host);
    let (_silent, socket) = sockets();
    assert_fails(accept(&a, socket, &[], SHORT), "too long");
    let (socket, _silent) = sockets();
    assert_fails(Credentials::new(&a).unwrap().dial(socket, &peer_b, SHORT), "too long");
}

#[test]
fn trickling_bytes_does_not_extend_the_limit() {
    let (mut slow, socket) = sockets();
    let trickle = thread::spawn(move || {
        slow.write_all(&[22, 3, 1, 16, 0]).unwrap();
        (0..200).any(|_| {
            thread::sleep(SHORT / 10);
            slow.write_all(&[0]).is_err()
        })
    });
    assert_fails(accept(&host("a").0, socket, &[], SHORT), "too long");
    assert!(trickle.join().unwrap(), "the sender was never cut off");
}

#[test]
fn another_protocol_is_refused_at_once() {
    let (mut browser, socket) = sockets();
    browser.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert_fails(accept(&host("a").0, socket, &[], TIME_LIMIT), "does not speak TLS");
}

#[test]
fn bytes_that_arrive_with_the_acceptance_stay_in_the_socket() {
    let [(a, peer_a), (b, peer_b)] = ["a", "b"].map(host);
    let (near, far) = sockets();
    thread::spawn(move || {
        // Corked, the acceptance and what follows it travel in one segment.
        socket2::SockRef::from(&far).set_tcp_cork(true).unwrap();
        let mut session = accept(&b, far, &[peer_a], TIME_LIMIT).unwrap();
        session.socket.write_all(b"for the module").unwrap();
    });
    let mut rest = String::new();
    dial(&a, near, &peer_b).unwrap().socket.read_to_string(&mut rest).unwrap();
    assert_eq!(rest, "for the module");
}
