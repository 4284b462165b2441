// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Values survive their encodings, and no bytes panic a decoder or the code that uses its result.

use crate::arbitrary::{any, Arbitrary};
use crate::{damage, for_seeds};
use ficus_sim::api::layer::Identity;
use ficus_sim::base::codec::{decode, encode, Coded, Encoder};
use ficus_sim::base::error::Error;
use ficus_sim::base::platform::Handle;
use ficus_sim::base::posix::*;
use ficus_sim::model::exchange::*;
use ficus_sim::model::ids::*;
use ficus_sim::model::mark::*;
use ficus_sim::model::reclamation::Ledger;
use ficus_sim::model::record::*;
use ficus_sim::model::roster::*;
use ficus_sim::model::version::*;
use ficus_sim::rng::Rng;
use ficus_sim::sys;
use std::fmt::Debug;

macro_rules! for_each_type {
    ($check:ident, $rng:ident) => {
        for_each_type!($check, $rng: u16, u32, u64, usize, bool, sys::Vec<u8>, Time, Owner, Kind,
            VolumeId, ReplicaId, WriterId, Dot, FileId, HostKey, Label, HostId, Handle, Writer,
            Lineage, VersionVector, Member, Access, Grant, Roster, Ledger, Place, ConflictKind,
            Conflict, Name, Version, XattrStamp, Stamps, Mark, Xattr, Properties, Record,
            ChangesRequest, Change, Changes, Want, Progress, NewVersion, Notification, Identity,
            Attributes, AttributeChange, Space, RenameMode, XattrMode)
    };
    ($check:ident, $rng:ident: $($type:ty),*) => {{ $($check::<$type>($rng);)* }};
}

fn round_trip<T: Arbitrary + Coded + Debug>(rng: &mut Rng) {
    let value: T = any(rng);
    let mut bytes = encode(&value).unwrap();
    let copy: T = decode(&bytes).unwrap();
    // Not all can be compared, and a dot prints only part of its writer: so both checks.
    assert_eq!(format!("{copy:?}"), format!("{value:?}"));
    assert_eq!(encode(&copy).unwrap(), bytes);
    bytes.truncate(rng.below(bytes.len()));
    assert_eq!(decode::<T>(&bytes).err(), Some(Error::EBADMSG), "a part of {value:?}");
}

fn damaged<T: Arbitrary + Coded>(rng: &mut Rng) -> Option<T> {
    let mut bytes = match rng.one_in(4) {
        true => (0..rng.below(80)).map(|_| any::<u8>(rng) >> rng.below(8)).collect(),
        false => encode(&any::<T>(rng)).unwrap().0,
    };
    damage(&mut bytes, rng);
    decode(&bytes).inspect_err(|&error| assert_eq!(error, Error::EBADMSG)).ok()
}

fn refused_or_stable<T: Arbitrary + Coded>(rng: &mut Rng) {
    if let Some(value) = damaged::<T>(rng) {
        let bytes = encode(&value).unwrap();
        assert_eq!(encode(&decode::<T>(&bytes).unwrap()).unwrap(), bytes);
    }
}

#[test]
fn every_value_comes_back_from_its_encoding_and_not_from_a_part_of_it() {
    for_seeds(1000, |rng| for_each_type!(round_trip, rng));
}

#[test]
fn damaged_bytes_are_refused_or_give_a_value_that_encodes_again() {
    for_seeds(5000, |rng| for_each_type!(refused_or_stable, rng));
}

#[test]
fn values_from_damaged_bytes_merge_without_a_panic() {
    fn survivor<T: Arbitrary + Coded>(rng: &mut Rng) -> T {
        std::iter::repeat_with(|| damaged(rng)).take(1000).flatten().next().unwrap()
    }
    for_seeds(3000, |rng| {
        let (mut roster, mut other): (Roster, Roster) = (survivor(rng), survivor(rng));
        other.volume = roster.volume;
        assert!(matches!(roster.merge(&other), Ok(_) | Err(Error::EBADMSG)));
        let mut ledger: Ledger = survivor(rng);
        ledger.absorb(any(rng), any(rng), &survivor(rng), &roster).unwrap();
        let (ours, theirs): (Record, Record) = (survivor(rng), survivor(rng));
        assert!(matches!(theirs.validate(), Ok(()) | Err(Error::EBADMSG)));
        assert_eq!(ours.merged(&theirs, &roster.lineage).unwrap().mark.id, ours.mark.id);
    });
}

#[test]
fn a_list_cannot_claim_more_items_than_a_stream_may_hold() {
    for count in [1 << 20, u64::MAX] {
        let mut out = Encoder::default();
        out.number(count).and_then(|()| out.raw(&vec![0; 1 << 20])).unwrap();
        assert_eq!(decode::<sys::Vec<bool>>(&out.bytes).err(), Some(Error::EBADMSG));
    }
}

#[test]
fn small_items_cannot_take_much_more_memory_than_the_longest_real_reply() {
    let decoded = |count: usize| {
        let record = || Record::bare(Mark::new(FileId::ROOT, Kind::Fifo).unwrap()).unwrap();
        let changes = (0..count).map(|_| Change { record: record(), size: None, absent: false });
        let bytes = encode(&sys::Vec(changes.collect())).unwrap();
        decode::<sys::Vec<Change>>(&bytes).map(|changes| changes.len())
    };
    // A real record counts for more than 32 bytes.
    assert_eq!(decoded(REPLY_BUDGET / 32), Ok(REPLY_BUDGET / 32));
    assert_eq!(decoded(100_000), Err(Error::EBADMSG));
}
