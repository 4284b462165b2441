// SPDX-License-Identifier: GPL-2.0 OR MIT

use super::*;

fn settled() -> Status {
    console::set_colors_enabled(false);
    let name: Name = "home".parse().unwrap();
    let replica = |host: &str, state: &str| Replica {
        key: ficus_common::key::Key::of(host.as_bytes()),
        volume: name.clone(),
        id: "2".into(),
        host: Some(host.into()),
        state: state.into(),
        incoming: Some(0),
        outgoing: Some(0),
        stalled: Some(0),
        heard: Some(600),
        error: None,
        holds: false,
        skeletal: false,
    };
    let others = vec![replica("b", "in-sync"), replica("c", "in-sync"), replica("d", "forgotten")];
    let volume = Attached {
        limits: Default::default(),
        name,
        id: "f".into(),
        store: "/srv/home".into(),
        replica: "1".into(),
        access: "rw".into(),
        mounts: 1,
        unpublished: 0,
        unadopted: 0,
        conflicts: 0,
        removed: 0,
        error: None,
        skeletal: false,
        retained: 0,
    };
    Status {
        volume,
        host: Some("a".into()),
        forgotten: false,
        others,
        shortage: Shortage::default(),
        missing: Missing::default(),
        faults: Faults::default(),
        twins: Vec::new(),
    }
}

#[test]
fn in_sync_is_said_only_when_nothing_is_pending() {
    assert_eq!(settled().lines()[0], "home: in sync");
    let upsets: [fn(&mut Status); 9] = [
        |status| status.volume.unpublished = 1,
        |status| status.volume.unadopted = 1,
        |status| status.volume.error = Some("ENOSPC".into()),
        |status| status.others[0].incoming = Some(1),
        |status| status.others[0].outgoing = Some(1),
        |status| status.others[0].stalled = Some(1),
        |status| status.others[0].state = "unreachable".into(),
        |status| status.others[0].state = "a-later-state".into(),
        |status| status.others.clear(),
    ];
    for upset in upsets {
        let mut status = settled();
        upset(&mut status);
        assert!(!status.lines().concat().contains("in sync"), "{:?}", status.lines());
        assert_eq!(status.to_json()["in_sync"], false);
    }
}

#[test]
fn work_is_called_safe_only_when_a_full_replica_has_all_of_it() {
    let mut status = settled();
    assert_eq!(status.safety(), None);
    (status.others[0].state, status.others[0].outgoing) = ("unreachable".into(), Some(5));
    assert_eq!(status.safety().unwrap(), "  nothing is only on this host: c has it all");
    status.others[1].skeletal = true;
    assert_eq!(status.safety().unwrap(), "  5 changes may be only on this host");
    (status.others[1].skeletal, status.volume.unpublished) = (false, 1);
    assert_eq!(status.safety().unwrap(), "  1 change may be only on this host");
    status.others.iter_mut().for_each(|replica| replica.outgoing = None);
    assert_eq!(status.safety().unwrap(), "  recent changes may be only on this host");
}

#[test]
fn forgetting_is_suggested_only_for_an_absent_holder() {
    let mut status = settled();
    status.volume.removed = 7;
    status.others[..2].iter_mut().for_each(|replica| replica.holds = true);
    status.others[1].state = "unreachable".into();
    let [held, way_out] = &status.reclamation()[..] else { panic!("expected two lines") };
    assert!(held.starts_with("  7 tombstones") && held.contains("held up by b, c;"), "{held}");
    assert!(way_out.ends_with("`ficus replica forget home c`"), "{way_out}");
    assert_eq!(status.to_json()["held_by"], json!(["b", "c"]));
}

#[test]
fn a_forgotten_replica_is_told_how_to_rejoin() {
    let Status { mut volume, mut others, .. } = settled();
    others[2].id = volume.replica.clone();
    volume.store = "/srv/my home".into();
    let status = Status::new(volume, &others, &[]);
    let lines = status.lines();
    assert!(lines[0].contains("has been forgotten"));
    assert!(lines[2].ends_with("`ficus replica add home '/srv/my home' --from b`"));
    let json = status.to_json();
    assert_eq!(
        json!([json["forgotten"], json["in_sync"], json["host"]]),
        json!([true, false, "d"])
    );
}

#[test]
fn an_absent_peer_is_named_with_what_it_lacks() {
    let mut status = settled();
    status.others[0].state = "unreachable".into();
    status.others[0].outgoing = Some(3);
    let lines = status.lines();
    assert_eq!(lines[0], "home: waiting for b");
    assert_eq!(lines[2], "  b: unreachable, 3 changes to send, last heard 10 minutes ago");
}

#[test]
fn a_replica_that_has_not_answered_is_not_up_to_date_nor_given_up() {
    let mut status = settled();
    (status.others[0].state, status.others[0].holds) = ("silent".into(), true);
    status.volume.removed = 1;
    let lines = status.lines();
    assert_eq!(lines[0], "home: waiting for b");
    assert_eq!(lines[2], "  b: not answering, last heard 10 minutes ago");
    assert!(!lines.concat().contains("forget"));
}

#[test]
fn a_stuck_file_is_named_by_its_path_or_else_by_its_id() {
    let mut status = settled();
    let fault = |path: Option<&str>| report::Fault {
        volume: status.volume.name.clone(),
        file: "ab-1".into(),
        action: "store".into(),
        error: "ENOSPC".into(),
        path: path.map(Into::into),
        advice: "does not fit; make room".into(),
    };
    status.faults = vec![fault(None), fault(Some("/film"))].into();
    let lines = status.lines();
    assert_eq!(lines[0], "home: 2 files are stuck");
    assert!(lines.contains(&"  /film does not fit; make room (ENOSPC)".into()), "{lines:?}");
    assert!(lines.contains(&"  the file ab-1 does not fit; make room (ENOSPC)".into()));
    let json = status.to_json();
    assert_eq!((&json["in_sync"], &json["stuck"][0]["path"]), (&json!(false), &json!("/film")));
}
