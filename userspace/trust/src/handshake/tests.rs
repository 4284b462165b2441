// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Handshakes over loopback.

use std::net::TcpListener;
use std::thread;

use rustls::ConnectionTrafficSecrets;

use super::*;

const SHORT: Duration = Duration::from_millis(300);

fn host() -> (HostKey, Key) {
    let pair = HostKey::generate().unwrap();
    let key = pair.key();
    (pair, key)
}

fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let dialed = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (dialed, listener.accept().unwrap().0)
}

fn dial(pair: &HostKey, socket: TcpStream, expected: &Key, limit: Duration) -> Result<Channel> {
    let mut channel =
        Credentials::new(pair)?.dial(socket, Purpose::Link, Admit::one(expected), limit)?;
    channel.receive::<()>()?;
    Ok(channel)
}

fn accept(pair: &HostKey, socket: TcpStream, known: &[Key], limit: Duration) -> Result<Channel> {
    let caller = Caller::hear(socket, limit)?;
    let mut channel = caller.answer(&Credentials::new(pair)?, Admit::Only(known.into()))?;
    channel.send(&())?;
    Ok(channel)
}

/// Gives the dialer's outcome, then the acceptor's.
fn meet(
    dialer: &HostKey,
    expected: &Key,
    acceptor: &HostKey,
    known: &[Key],
) -> [Result<Channel>; 2] {
    let (near, far) = sockets();
    thread::scope(|scope| {
        let accepted = scope.spawn(|| accept(acceptor, far, known, TIME_LIMIT));
        [dial(dialer, near, expected, TIME_LIMIT), accepted.join().unwrap()]
    })
}

#[track_caller]
fn assert_fails(outcome: Result<Channel>, cause: &str) {
    let message = format!("{:#}", outcome.err().expect("the handshake succeeded"));
    assert!(message.contains(cause), "{message}");
}

fn state((sequence, secrets): (u64, ConnectionTrafficSecrets)) -> (u64, Vec<u8>) {
    let ConnectionTrafficSecrets::Aes128Gcm { key, iv } = secrets else { panic!("wrong cipher") };
    (sequence, [key.as_ref(), iv.as_ref()].concat())
}

#[test]
fn known_hosts_learn_each_other_and_agree_on_keys_and_sequence() {
    let [(a, key_a), (b, key_b), (_, key_c)] = [(); 3].map(|()| host());
    let [dialed, accepted] = meet(&a, &key_b, &b, &[key_c, key_a.clone()]).map(Result::unwrap);
    assert_eq!((&dialed.key, &accepted.key), (&key_b, &key_a));
    let [dialed, accepted] = [dialed, accepted].map(|channel| channel.finish().unwrap().1);
    assert_eq!(state(dialed.tx), state(accepted.rx));
    assert_eq!(state(dialed.rx), state(accepted.tx));
}

#[test]
fn the_pinned_key_is_the_standard_public_key_info() {
    let (pair, _) = host();
    let credentials = Credentials::new(&pair).unwrap();
    assert_eq!(credentials.signer.key.public_key().unwrap().as_ref(), pair.public);
}

#[test]
fn an_unknown_dialer_is_refused_and_knows_it() {
    let [(a, key_a), (b, key_b), (_, key_c)] = [(); 3].map(|()| host());
    let [dialed, accepted] = meet(&a, &key_b, &b, &[key_c]);
    assert_fails(dialed, "does not trust this host");
    assert_fails(accepted, key_a.as_str());
}

#[test]
fn a_host_with_the_wrong_key_is_refused_by_the_dialer() {
    let [(a, key_a), (_, key_b), (c, key_c)] = [(); 3].map(|()| host());
    let [dialed, accepted] = meet(&a, &key_b, &c, &[key_a]);
    assert_fails(dialed, key_c.as_str());
    assert_fails(accepted, "does not trust this host");
}

#[test]
fn a_known_public_key_is_useless_without_its_private_key() {
    let [(a, key_a), (b, key_b), (c, _)] = [(); 3].map(|()| host());
    let false_a = HostKey { private: c.private, public: a.public };
    let [dialed, accepted] = meet(&false_a, &key_b, &b, &[key_a.clone()]);
    assert_fails(accepted, "BadSignature");
    assert!(dialed.is_err());
    let [dialed, accepted] = meet(&b, &key_a, &false_a, &[key_b]);
    assert_fails(dialed, "BadSignature");
    assert!(accepted.is_err());
}

#[test]
fn a_silent_host_is_given_up_on() {
    let [(a, _), (_, key_b)] = [(); 2].map(|()| host());
    let (_silent, socket) = sockets();
    assert_fails(accept(&a, socket, &[], SHORT), "too long");
    let (socket, _silent) = sockets();
    assert_fails(dial(&a, socket, &key_b, SHORT), "too long");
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
    assert_fails(accept(&host().0, socket, &[], SHORT), "too long");
    assert!(trickle.join().unwrap(), "the sender was never cut off");
}

#[test]
fn another_protocol_is_refused_at_once() {
    let (mut browser, socket) = sockets();
    browser.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert_fails(accept(&host().0, socket, &[], TIME_LIMIT), "does not speak TLS");
}

#[test]
fn bytes_that_arrive_with_the_acceptance_stay_in_the_socket() {
    let [(a, key_a), (b, key_b)] = [(); 2].map(|()| host());
    let (near, far) = sockets();
    thread::spawn(move || {
        // Corked, the acceptance and what follows it travel in one segment.
        socket2::SockRef::from(&far).set_tcp_cork(true).unwrap();
        let (mut socket, _) = accept(&b, far, &[key_a], TIME_LIMIT).unwrap().finish().unwrap();
        socket.write_all(b"for the module").unwrap();
    });
    let mut rest = String::new();
    dial(&a, near, &key_b, TIME_LIMIT)
        .unwrap()
        .finish()
        .unwrap()
        .0
        .read_to_string(&mut rest)
        .unwrap();
    assert_eq!(rest, "for the module");
}

#[test]
fn a_stranger_that_is_let_in_must_still_hold_the_key_that_it_shows() {
    let [(a, key_a), (b, key_b), (c, _)] = [(); 3].map(|()| host());
    let false_a = HostKey { private: c.private, public: a.public.clone() };
    let [honest, posing] = [a, false_a].map(|guest| {
        let (near, far) = sockets();
        let (guest, admit) = (Credentials::new(&guest).unwrap(), Admit::one(&key_b));
        let guest = thread::spawn(move || guest.dial(near, Purpose::Join, admit, TIME_LIMIT));
        let caller = Caller::hear(far, TIME_LIMIT).unwrap();
        assert_eq!(caller.purpose, Purpose::Join);
        let outcome = caller.answer(&Credentials::new(&b).unwrap(), Admit::Anyone);
        drop(guest.join());
        outcome
    });
    assert_eq!(honest.unwrap().key, key_a);
    assert_fails(posing, "BadSignature");
}

#[test]
fn a_message_may_span_records_and_nothing_may_trail_the_last() {
    let [(a, key_a), (b, key_b)] = [(); 2].map(|()| host());
    let [mut dialed, mut accepted] = meet(&a, &key_b, &b, &[key_a]).map(Result::unwrap);
    let long = "x".repeat(frame::LARGEST - 2);
    dialed.send(&long).unwrap();
    assert_eq!(accepted.receive::<String>().unwrap(), long);

    dialed.exchange.tls.writer().write_all(b"\0\0\0\x04null, and more").unwrap();
    dialed.exchange.send().unwrap();
    accepted.receive::<()>().unwrap();
    assert!(accepted.finish().is_err());
}
