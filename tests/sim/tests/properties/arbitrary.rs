// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Random values of every type that has an encoding.

use ficus_sim::api::layer::Identity;
use ficus_sim::base::platform::Handle;
use ficus_sim::base::posix::*;
use ficus_sim::model::access::{AccessHistory, Limit};
use ficus_sim::model::exchange::*;
use ficus_sim::model::ids::*;
use ficus_sim::model::mark::*;
use ficus_sim::model::pattern::Pattern;
use ficus_sim::model::receipt::*;
use ficus_sim::model::reclamation::Ledger;
use ficus_sim::model::record::*;
use ficus_sim::model::roster::*;
use ficus_sim::model::version::*;
use ficus_sim::rng::Rng;
use ficus_sim::sys;

pub trait Arbitrary {
    fn arbitrary(rng: &mut Rng) -> Self;
}

pub fn any<T: Arbitrary>(rng: &mut Rng) -> T {
    T::arbitrary(rng)
}

macro_rules! made_by {
    ($rng:ident; $($type:ty => $value:expr;)*) => {$(
        impl Arbitrary for $type {
            fn arbitrary($rng: &mut Rng) -> Self {
                $value
            }
        }
    )*};
}

macro_rules! made_of_fields {
    ($($type:ident { $($field:tt),* })*) => {
        made_by! { rng; $($type => $type { $($field: any(rng)),* };)* }
    };
}

fn one_of<T: Copy>(rng: &mut Rng, values: &[T]) -> T {
    *rng.pick(values).unwrap()
}

made_by! { rng;
    // Of every length, and often at an end of the range.
    u64 => match rng.below(8) {
        0 => 0,
        1 => u64::MAX,
        _ => rng.draw() >> rng.below(64),
    };
    usize => any::<u64>(rng) as usize;
    u32 => any::<u64>(rng) as u32;
    u16 => any::<u64>(rng) as u16;
    u8 => rng.draw() as u8;
    bool => rng.one_in(2);
    Time => Time { seconds: any::<u64>(rng) as i64, nanoseconds: any::<u32>(rng) % 1_000_000_000 };
    // A few more writers than the dictionary of a stream holds, so that it both hits and evicts.
    WriterId => WriterId((rng.below(12) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    Dot => Dot { counter: any::<u64>(rng).min(Dot::MAX_COUNTER), writer: any(rng) };
    HostKey => HostKey(std::array::from_fn(|_| any(rng)));
    Label => Label::new(&b"a.B_9-".repeat(11)[..=rng.below(64)]).unwrap();
    Kind => Kind::from_number(one_of(rng, &[1, 2, 4, 6, 8, 10, 12])).unwrap();
    Access => one_of(rng, &[Access::None, Access::ReadOnly, Access::SecondClass, Access::ReadWrite]);
    RenameMode => one_of(rng, &[RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange]);
    XattrMode => one_of(rng, &[XattrMode::Any, XattrMode::Create, XattrMode::Replace]);
    ConflictKind => {
        use ConflictKind::*;
        one_of(rng, &[Update, Name, Orphan, Move])
    };
    VersionVector => {
        let mut vector = VersionVector::default();
        (0..rng.below(5)).for_each(|_| _ = vector.add(any(rng), &Lineage::default()).unwrap());
        vector
    };
    Adopted => one_of(rng, &[Adopted::Name, Adopted::Version]);
    Receipts => {
        let mut receipts = Receipts::default();
        (0..rng.below(3)).for_each(|_| receipts.add(any(rng)).unwrap());
        receipts
    };
    Lineage => {
        let mut lineage = Lineage::default();
        (0..rng.below(8)).for_each(|_| _ = lineage.add(any(rng)).unwrap());
        lineage
    };
    Ledger => {
        let (mut ledger, lineage) = (Ledger::default(), Lineage::default());
        (0..rng.below(4)).for_each(|_| _ = ledger.credit(any(rng), &any(rng), &lineage).unwrap());
        ledger
    };
    Roster => {
        let mut roster = Roster::new(any(rng), any(rng));
        (0..rng.below(3)).for_each(|_| _ = roster.enrol(any(rng)).unwrap());
        (0..rng.below(3)).for_each(|_| _ = roster.grant(any(rng)).unwrap());
        roster.lineage = any(rng);
        for text in [&b"*.o"[..], b"/build/"].into_iter().take(rng.below(3)) {
            let text = ficus_sim::base::codec::copy_of(text).unwrap();
            roster.ignored.set(Pattern { text, active: any(rng), stamp: any(rng) }).unwrap();
        }
        roster
    };
    Record => Record::new(any(rng), any(rng)).unwrap();
    Mark => {
        let mut mark = Mark::new(any(rng), any(rng)).unwrap();
        *mark = any(rng);
        if rng.one_in(2) {
            (mark.modified, mark.stamps) = Default::default();
        }
        mark
    };
}

made_of_fields! {
    VolumeId { 0 }
    ReplicaId { 0 }
    FileId { 0 }
    HostId { key, name }
    Handle { number, generation }
    Owner { uid, gid }
    Writer { id, replica, parent }
    Member { replica, host, forgotten, skeletal }
    Grant { host, access, root, stamp }
    Place { parent, name }
    Conflict { kind, original }
    Name { dot, revision, place, conflict }
    Version { dot, vector, since }
    Receipt { adopted, original, event }
    XattrStamp { key, dot }
    Stamps { permissions, owner, all_xattrs, xattrs }
    MarkFields {
        id, kind, history, names, modified, version, stamps, removed, copy_of, former, successor,
        split, receipts, access
    }
    Limit { dot, permissions, audience, common }
    AccessHistory { seen, limits }
    Xattr { name, value }
    Properties { permissions, owner, modified, device, target, xattrs }
    ChangesRequest { asker, cursor, roster_digest, also, merged }
    Change { record, size, absent }
    Changes { replica, roster, changes, unreadable, cursor, remaining, ledger }
    Want { id, version, offset, end }
    Progress { replica, head, followed, unpublished, roster_digest, watermarks }
    Watermarks { sample, published, edits, caught_up }
    NewVersion { id, version }
    Notification { host, progress, news, greeting, versions }
    Identity { volume, name, replica }
    Attributes {
        number, kind, permissions, owner, links, device, size, blocks, accessed, modified, changed
    }
    AttributeChange { permissions, uid, gid, size, accessed, modified }
    Space { block_size, blocks, free_blocks, available_blocks, files, free_files }
}

impl<T: Arbitrary> Arbitrary for Option<T> {
    fn arbitrary(rng: &mut Rng) -> Self {
        rng.one_in(2).then(|| any(rng))
    }
}

impl<T: Arbitrary> Arbitrary for sys::Vec<T> {
    fn arbitrary(rng: &mut Rng) -> Self {
        sys::Vec((0..rng.below(4)).map(|_| any(rng)).collect())
    }
}
