// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A layer that changes names, data and sizes, over local and remote volumes.

use ficus_sim::api::layer::DataPath;
use ficus_sim::base::error::Error;
use ficus_sim::base::posix::{AttributeChange, Kind, RenameMode, KEEP_SIZE, PUNCH_HOLE};
use ficus_sim::host::{FileSystem, MountOptions, MountRequest};
use ficus_sim::layers::{monitor, scramble, LayerType};
use ficus_sim::physical;
use ficus_sim::rng::Rng;
use ficus_sim::test_host::{chain, TestHost};
use ficus_sim::user::User;

fn stack(at: &TestHost, kind: &'static LayerType, lower: &User) -> User {
    let (file_system, lowers) = (FileSystem::Optional(kind), &[lower.0.clone()]);
    let request =
        MountRequest { file_system, source: b"none", lowers, options: MountOptions::default() };
    User(at.host.stacks.mount(&request).unwrap())
}

fn bytes(user: &User, path: &str) -> Vec<u8> {
    let node = user.node(path).unwrap();
    let size = user.0.attributes(&node).unwrap().size as usize;
    let mut data = vec![0; size + 1];
    assert_eq!(user.open(&node, false).unwrap().read(0, &mut data), Ok(size));
    data.truncate(size);
    data
}

fn list(user: &User, path: &str) -> Vec<String> {
    user.list(&user.node(path).unwrap()).unwrap()
}

/// Changes the file `f` at random, and compares it with a copy in memory after each change.
fn exercise(user: &User, seed: u64) -> Vec<u8> {
    let (mut rng, mut model) = (Rng(seed), Vec::new());
    user.write("f", "").unwrap();
    let node = user.node("f").unwrap();
    let file = user.open(&node, true).unwrap();
    for _ in 0..300 {
        let (start, length) = (rng.below(9000), 1 + rng.below(5000));
        let data: Vec<u8> = (0..length).map(|_| rng.below(256) as u8).collect();
        match rng.below(5) {
            0 => {
                let size = if rng.one_in(4) { 0 } else { start };
                let change = AttributeChange { size: Some(size as u64), ..Default::default() };
                user.0.set_attributes(&node, &change).unwrap();
                model.resize(size, 0);
            }
            1 => {
                model.extend(&data);
                assert_eq!(file.append(&data), Ok(model.len() as u64));
            }
            2 => {
                file.allocate(PUNCH_HOLE | KEEP_SIZE, start as u64, length as u64).unwrap();
                model.iter_mut().skip(start).take(length).for_each(|byte| *byte = 0);
            }
            _ => {
                file.write(start as u64, &data).unwrap();
                model.resize(model.len().max(start + length), 0);
                model[start..start + length].copy_from_slice(&data);
            }
        }
        assert_eq!(bytes(user, "f"), model);
    }
    file.sync(false).unwrap();
    model
}

#[test]
fn data_reads_back_as_written_and_replicates_in_its_stored_form() {
    let hosts = chain(2, "rw");
    let [above_a, above_b] = [0, 1].map(|it| stack(&hosts[it], &scramble::TYPE, &hosts[it].user()));
    let written = exercise(&above_a, 1);
    above_a.write("same", &"x".repeat(64)).unwrap();
    hosts[1].run("sync vol 60000");
    assert_eq!(bytes(&above_b, "f"), written);

    let stored = bytes(&hosts[1].user(), "~fnzr");
    assert_eq!(stored.len(), 16 + 64);
    let distinct: std::collections::BTreeSet<_> = stored[16..].iter().collect();
    assert!(distinct.len() > 8, "equal bytes must be stored differently at different offsets");
}

#[test]
fn it_fits_over_another_host_and_over_or_under_other_layers() {
    let hosts = chain(2, "rw");
    let at = &hosts[1];
    hosts[0].run(&format!("share vol {} {} rw root", at.name, at.key));
    let remote = stack(at, &scramble::TYPE, &at.mount(FileSystem::Transport, "h0:vol"));
    let written = exercise(&remote, 2);
    let local = stack(&hosts[0], &scramble::TYPE, &hosts[0].user());
    assert_eq!(bytes(&local, "f"), written);

    let watched = stack(&hosts[0], &monitor::TYPE, &local);
    let twice = stack(&hosts[0], &scramble::TYPE, &watched);
    exercise(&twice, 3);
    assert_eq!(list(&hosts[0].user(), ""), ["~s", "~~f"]);
    assert!(watched.0.changes_data() && !hosts[0].user().0.changes_data());
}

#[test]
fn its_files_never_offer_the_backing_file() {
    let hosts = chain(1, "rw");
    let (plain, above) = (hosts[0].user(), stack(&hosts[0], &scramble::TYPE, &hosts[0].user()));
    let open = |user: &User, path| user.open(&user.node(path).unwrap(), true).unwrap();
    above.write("f", "data").unwrap();
    assert!(matches!(open(&plain, "~s").path(), DataPath::Backing(_)));
    assert!(matches!(open(&above, "f").path(), DataPath::PageCache));

    above.0.policies().set_policy(&above.node("f").unwrap(), b"consistency=strict").unwrap();
    let strict = open(&above, "f");
    assert!(matches!(strict.path(), DataPath::Direct));
    strict.write(2, b"TA!").unwrap();
    assert_eq!(strict.append(b"?"), Err(Error::EOPNOTSUPP));
    assert_eq!(above.read("f").unwrap(), "daTA!");
}

#[test]
fn names_are_changed_in_every_operation_and_foreign_ones_are_hidden() {
    let hosts = chain(1, "rw");
    let (plain, above) = (hosts[0].user(), stack(&hosts[0], &scramble::TYPE, &hosts[0].user()));
    above.mkdir("dir").and(above.write("one", "1")).and(above.write("two", "2")).unwrap();
    above.link("one", "dir/link").and(above.rename("two", "dir/Two")).unwrap();
    above.rename_with("one", "dir/Two", RenameMode::Exchange).unwrap();
    above.make("soft", Kind::Symlink, "dir/link").unwrap();
    above.remove("dir/link").unwrap();
    assert_eq!(
        [list(&plain, ""), list(&plain, "~qve")].concat(),
        ["~bar", "~fbsg", "~qve", "~Gjb"]
    );
    assert_eq!([above.read("one").unwrap(), above.read("dir/Two").unwrap()], ["2", "1"]);
    let target = |user: &User, path| user.0.read_link(&user.node(path).unwrap()).unwrap().to_vec();
    assert_eq!([target(&above, "soft"), target(&plain, "~fbsg")], [b"dir/link", b"qve/yvax"]);

    let root = above.0.root().unwrap();
    assert_eq!(*above.0.place(&above.node("dir").unwrap()).unwrap().1, *b"dir");
    assert_eq!(*above.0.shown_name(&root, b"~qve").unwrap(), *b"dir");
    for foreign in ["plain", "~", "~.", "~.."] {
        plain.write(foreign, "").unwrap();
        assert_eq!(above.0.shown_name(&root, foreign.as_bytes()).err(), Some(Error::ENOENT));
    }
    assert_eq!(list(&above, ""), ["dir", "one", "soft"]);
    assert_eq!(above.mkdir(&"n".repeat(254)), Ok(()));
    assert_eq!(above.mkdir(&"n".repeat(255)), Err(Error::ENAMETOOLONG));
}

#[test]
fn a_kept_version_is_read_through_it() {
    let hosts = chain(1, "rw");
    let above = stack(&hosts[0], &scramble::TYPE, &hosts[0].user());
    let root = above.0.root().unwrap();
    above.0.policies().set_policy(&root, b"keep-versions=2").unwrap();
    for text in ["first", "second"] {
        above.write("f", text).unwrap();
        physical::publish_all(above.0.replica().unwrap()).unwrap();
    }
    assert_eq!(above.read("f;1").unwrap(), "first");
    assert!(above.0.is_special_name(b"f;1") && !above.0.is_special_name(b"f"));
    assert_eq!(above.0.lookup_entry(&root, b"f;1").err(), Some(Error::ENOENT));
}
