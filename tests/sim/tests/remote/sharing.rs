// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Several hosts use one file at one server: they append to it, write it and run it.

use crate::{another_client, resize, with_a_client};
use ficus_sim::api::layer::{File, OpenRequest};
use ficus_sim::base::error::{Error, Result};
use ficus_sim::logical::Claim;
use ficus_sim::sys::thread;
use ficus_sim::user::User;

fn run(user: &User) -> Result<File> {
    user.0.open(&user.node("f")?, &OpenRequest { executing: true, ..OpenRequest::default() })
}

fn open_to_write(user: &User) -> Result<File> {
    user.open(&user.node("f")?, true)
}

#[test]
fn appends_from_the_server_and_two_clients_are_all_kept_whole() {
    let ([a, _b, _c], user) = with_a_client("rw root");
    let (_d, other) = another_client(&a, 3);
    let record = |writer: usize, number: usize| format!("{writer}:{number:07}\n");
    let writers = [a.user(), user, other];
    let ends = thread::scope(|scope| {
        let threads = [0, 1, 2].map(|writer| {
            let user = &writers[writer];
            scope.spawn(move || {
                let file = open_to_write(user).unwrap();
                let append = |number| file.append(record(writer, number).as_bytes());
                (0..200).map(|number| append(number).unwrap() as usize).collect::<Vec<_>>()
            })
        });
        threads.map(|thread| thread.join())
    });
    let contents = a.user().read("f").unwrap();
    assert_eq!(contents.len(), 10 + 3 * 200 * 10);
    for (writer, ends) in ends.iter().enumerate() {
        for (number, &end) in ends.iter().enumerate() {
            assert_eq!(contents[end - 10..end], record(writer, number));
        }
    }
}

#[test]
fn appends_are_made_once_at_the_next_replica_whether_or_not_it_has_heard_of_them() {
    for has_heard in [false, true] {
        let ([a, b, c], user) = with_a_client("rw root");
        let file = open_to_write(&user).unwrap();
        if !has_heard {
            a.run("disconnect h1");
        }
        assert_eq!(file.append(b"AB"), Ok(12));
        if has_heard {
            a.run("sync vol 60000");
        }
        c.run("disconnect h0");
        assert_eq!(file.append(b"CD"), Ok(14));
        assert_eq!(b.user().read("f").unwrap(), "0123456789ABCD");
    }
}

#[test]
fn a_file_is_not_written_while_it_runs_nor_run_while_it_is_written() {
    let ([a, _b, _c], user) = with_a_client("rw root");
    let ((_d, other), server) = (another_client(&a, 3), a.user());
    let node = server.node("f").unwrap();
    let run_at_server = || Claim::for_local_program(server.0.sharing().unwrap(), &node);

    let program = run(&user).unwrap();
    for writer in [&server, &other] {
        assert_eq!(open_to_write(writer).err(), Some(Error::ETXTBSY));
        let truncated = writer.0.set_attributes(&writer.node("f").unwrap(), &resize(0));
        assert_eq!(truncated, Err(Error::ETXTBSY));
    }
    drop(program);

    let program = run_at_server().unwrap();
    assert_eq!(open_to_write(&user).err(), Some(Error::ETXTBSY));
    drop(program);

    let (_reader, writer) = (user.open(&user.node("f").unwrap(), false), open_to_write(&user));
    assert_eq!(run_at_server().err(), Some(Error::ETXTBSY));
    assert_eq!(run(&other).err(), Some(Error::ETXTBSY));
    drop(writer);
    assert!(run(&other).is_ok() && run_at_server().is_ok());
}
