// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The binary encoding shared by marks, store files and the wire; see
//! Documentation/internals/formats.md.

use super::error::{Error, Result};
use super::platform::{boxed, Box, Vec};
use super::posix::{Kind, Owner, Time};

/// Cloning that can run out of memory.
pub trait TryClone: Sized {
    fn try_clone(&self) -> Result<Self>;
}

/// A value with an encoding. Decoding bad bytes fails with `EBADMSG`.
pub trait Coded: Sized {
    fn put(&self, out: &mut Encoder) -> Result;
    fn get(input: &mut Decoder<'_>) -> Result<Self>;
}

pub fn encode(value: &impl Coded) -> Result<Vec<u8>> {
    let mut out = Encoder::default();
    value.put(&mut out)?;
    Ok(out.bytes)
}

/// Ignores trailing bytes, which is where later releases add fields.
pub fn decode<T: Coded>(bytes: &[u8]) -> Result<T> {
    T::get(&mut Decoder::new(bytes))
}

pub fn copy_of(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut copy = Vec::with_capacity(bytes.len())?;
    copy.extend_from_slice(bytes)?;
    Ok(copy)
}

/// FNV-1a. It detects accidental damage, but not tampering.
pub fn checksum(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

const SLOTS: usize = 8;

/// The writers seen recently in one stream, each with its last counter, so a dot takes two bytes.
#[derive(Default)]
struct Dictionary {
    slots: [(u64, u64); SLOTS],
    added: usize,
}

impl Dictionary {
    fn add(&mut self, writer: u64, counter: u64) {
        self.slots[self.added % SLOTS] = (writer, counter);
        self.added += 1;
    }
}

#[derive(Default)]
pub struct Encoder {
    pub bytes: Vec<u8>,
    dictionary: Dictionary,
}

impl Encoder {
    /// An encoder with capacity for `bytes`, so that its buffer is not reallocated as it grows.
    pub fn with_room(bytes: usize) -> Result<Encoder> {
        Ok(Encoder { bytes: Vec::with_capacity(bytes)?, ..Encoder::default() })
    }

    pub fn raw(&mut self, bytes: &[u8]) -> Result {
        self.begin()?;
        self.bytes.extend_from_slice(bytes)
    }

    #[inline]
    fn begin(&mut self) -> Result {
        if self.bytes.capacity() == 0 {
            self.bytes = Vec::with_capacity(128)?;
        }
        Ok(())
    }

    pub fn number(&mut self, mut value: u64) -> Result {
        self.begin()?;
        while value >= 0x80 {
            self.bytes.push(value as u8 | 0x80)?;
            value >>= 7;
        }
        self.bytes.push(value as u8)
    }

    pub fn signed(&mut self, value: i64) -> Result {
        self.number(((value << 1) ^ (value >> 63)) as u64)
    }

    pub fn blob(&mut self, bytes: &[u8]) -> Result {
        self.number(bytes.len() as u64)?;
        self.raw(bytes)
    }

    pub fn dot(&mut self, writer: u64, counter: u64) -> Result {
        let mut slots = self.dictionary.slots.iter_mut().enumerate();
        if let Some((index, slot)) = slots.find(|(_, slot)| slot.0 == writer) {
            let step = counter.wrapping_sub(core::mem::replace(&mut slot.1, counter));
            self.number(index as u64 + 1)?;
            return self.signed(step as i64);
        }
        self.dictionary.add(writer, counter);
        self.number(0)?;
        self.raw(&writer.to_le_bytes())?;
        self.number(counter)
    }
}

/// The most list items that one stream may hold, and what they may take in memory besides the bytes
/// that they copy. An item can be a byte long and take hundreds, so its length is not bound enough.
const MAX_ITEMS: usize = 1 << 18;
const MAX_FOOTPRINT: usize = 32 << 20;

pub struct Decoder<'a> {
    rest: &'a [u8],
    dictionary: Dictionary,
    items_left: usize,
    room: usize,
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Decoder {
            rest: bytes,
            dictionary: Dictionary::default(),
            items_left: MAX_ITEMS,
            room: MAX_FOOTPRINT,
        }
    }

    /// Counts the memory that `count` values are about to take.
    pub fn make_room<T>(&mut self, count: usize) -> Result {
        let needed = count.saturating_mul(size_of::<T>());
        self.room = self.room.checked_sub(needed).ok_or(Error::EBADMSG)?;
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn get<T: Coded>(&mut self) -> Result<T> {
        T::get(self)
    }

    pub fn raw(&mut self, length: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(length).ok_or(Error::EBADMSG)?;
        self.rest = rest;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.raw(N)?.try_into().map_err(|_| Error::EBADMSG)
    }

    pub fn fixed(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn number(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Error::EBADMSG)
    }

    pub fn signed(&mut self) -> Result<i64> {
        self.number().map(|value| (value >> 1) as i64 ^ -((value & 1) as i64))
    }

    pub fn blob(&mut self) -> Result<&'a [u8]> {
        let length = self.get()?;
        self.raw(length)
    }

    pub fn dot(&mut self) -> Result<(u64, u64)> {
        let Some(index) = self.get::<usize>()?.checked_sub(1) else {
            let (writer, counter) = (self.fixed()?, self.number()?);
            self.dictionary.add(writer, counter);
            return Ok((writer, counter));
        };
        let step = self.signed()?;
        let slot = self.dictionary.slots.get_mut(index).ok_or(Error::EBADMSG)?;
        slot.1 = slot.1.wrapping_add(step as u64);
        Ok(*slot)
    }
}

/// Makes a struct [`Coded`] as its fields in the order given, and [`TryClone`].
macro_rules! coded_struct {
    ($type:ident { $($field:tt),* $(,)? }) => {
        impl $crate::base::codec::Coded for $type {
            fn put(&self, out: &mut $crate::base::codec::Encoder) -> $crate::base::error::Result {
                $($crate::base::codec::Coded::put(&self.$field, out)?;)*
                Ok(())
            }
            fn get(input: &mut $crate::base::codec::Decoder<'_>) -> $crate::base::error::Result<Self> {
                Ok($type { $($field: input.get()?),* })
            }
        }
        $crate::base::codec::cloned_struct!($type { $($field),* });
    };
}

macro_rules! cloned_struct {
    ($type:ident { $($field:tt),* $(,)? }) => {
        impl $crate::base::codec::TryClone for $type {
            fn try_clone(&self) -> $crate::base::error::Result<Self> {
                Ok($type { $($field: $crate::base::codec::TryClone::try_clone(&self.$field)?),* })
            }
        }
    };
}

/// Has a newtype around `Box<$fields>` act as its fields.
macro_rules! boxed_fields {
    ($type:ident, $fields:ident) => {
        impl core::ops::Deref for $type {
            type Target = $fields;
            fn deref(&self) -> &$fields {
                &self.0
            }
        }
        impl core::ops::DerefMut for $type {
            fn deref_mut(&mut self) -> &mut $fields {
                &mut self.0
            }
        }
        impl PartialEq for $type {
            fn eq(&self, other: &$type) -> bool {
                **self == **other
            }
        }
        impl Eq for $type {}
        impl $crate::base::codec::TryClone for $type {
            fn try_clone(&self) -> $crate::base::error::Result<Self> {
                $crate::base::codec::TryClone::try_clone(&self.0).map($type)
            }
        }
    };
}

macro_rules! cloned_by_copy {
    ($($type:ty),*) => {$(
        impl $crate::base::codec::TryClone for $type {
            fn try_clone(&self) -> $crate::base::error::Result<Self> {
                Ok(*self)
            }
        }
    )*};
}

/// Makes an enum without fields [`Coded`] as the numbers given, and [`TryClone`].
macro_rules! coded_enum {
    ($type:ident { $($variant:ident = $number:literal),* $(,)? }) => {
        impl $crate::base::codec::Coded for $type {
            fn put(&self, out: &mut $crate::base::codec::Encoder) -> $crate::base::error::Result {
                out.number(match self { $($type::$variant => $number),* })
            }
            fn get(input: &mut $crate::base::codec::Decoder<'_>) -> $crate::base::error::Result<Self> {
                match input.number()? {
                    $($number => Ok($type::$variant),)*
                    _ => Err($crate::base::error::Error::EBADMSG),
                }
            }
        }
        $crate::base::codec::cloned_by_copy!($type);
    };
}

/// Makes an enum with one field in each variant [`Coded`] as the number given and that field, and
/// [`TryClone`].
macro_rules! coded_variants {
    ($type:ident { $($variant:ident = $number:literal),* $(,)? }) => {
        impl $crate::base::codec::Coded for $type {
            fn put(&self, out: &mut $crate::base::codec::Encoder) -> $crate::base::error::Result {
                match self {
                    $($type::$variant(value) => {
                        out.number($number).and_then(|()| $crate::base::codec::Coded::put(value, out))
                    })*
                }
            }
            fn get(input: &mut $crate::base::codec::Decoder<'_>) -> $crate::base::error::Result<Self> {
                match input.number()? {
                    $($number => input.get().map($type::$variant),)*
                    _ => Err($crate::base::error::Error::EBADMSG),
                }
            }
        }
        impl $crate::base::codec::TryClone for $type {
            fn try_clone(&self) -> $crate::base::error::Result<Self> {
                match self {
                    $($type::$variant(value) => {
                        $crate::base::codec::TryClone::try_clone(value).map($type::$variant)
                    })*
                }
            }
        }
    };
}
pub(crate) use {
    boxed_fields, cloned_by_copy, cloned_struct, coded_enum, coded_struct, coded_variants,
};

macro_rules! coded_numbers {
    ($($type:ty),*) => {$(
        impl Coded for $type {
            fn put(&self, out: &mut Encoder) -> Result {
                out.number(u64::try_from(*self).map_err(|_| Error::EOVERFLOW)?)
            }
            fn get(input: &mut Decoder<'_>) -> Result<Self> {
                input.number()?.try_into().map_err(|_| Error::EBADMSG)
            }
        }
    )*};
}
coded_numbers!(u16, u32, u64, usize);
cloned_by_copy!((), u16, u32, u64, usize, bool, Time);

impl Coded for () {
    fn put(&self, _: &mut Encoder) -> Result {
        Ok(())
    }
    fn get(_: &mut Decoder<'_>) -> Result<Self> {
        Ok(())
    }
}

impl Coded for bool {
    fn put(&self, out: &mut Encoder) -> Result {
        out.number((*self).into())
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        Ok(input.number()? != 0)
    }
}

impl Coded for Vec<u8> {
    fn put(&self, out: &mut Encoder) -> Result {
        out.blob(self)
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        copy_of(input.blob()?)
    }
}

impl TryClone for Vec<u8> {
    fn try_clone(&self) -> Result<Self> {
        copy_of(self)
    }
}

impl<T: Coded> Coded for Vec<T> {
    fn put(&self, out: &mut Encoder) -> Result {
        self.len().put(out)?;
        self.iter().try_for_each(|item| item.put(out))
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        let count: usize = input.get()?;
        input.items_left = input.items_left.checked_sub(count).ok_or(Error::EBADMSG)?;
        input.make_room::<T>(count)?;
        let mut items = Vec::new();
        for _ in 0..count {
            items.push(input.get()?)?;
        }
        Ok(items)
    }
}

impl<T: TryClone> TryClone for Vec<T> {
    fn try_clone(&self) -> Result<Self> {
        let mut items = Vec::with_capacity(self.len())?;
        for item in self {
            items.push(item.try_clone()?)?;
        }
        Ok(items)
    }
}

impl<T: Coded> Coded for Option<T> {
    fn put(&self, out: &mut Encoder) -> Result {
        self.is_some().put(out)?;
        self.iter().try_for_each(|value| value.put(out))
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        input.get::<bool>()?.then(|| input.get()).transpose()
    }
}

impl<T: TryClone> TryClone for Option<T> {
    fn try_clone(&self) -> Result<Self> {
        self.as_ref().map(T::try_clone).transpose()
    }
}

impl<T: Coded> Coded for Box<T> {
    fn put(&self, out: &mut Encoder) -> Result {
        T::put(self, out)
    }
    #[inline(never)]
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        input.make_room::<T>(1)?;
        boxed(input.get()?)
    }
}

impl<T: TryClone> TryClone for Box<T> {
    #[inline(never)]
    fn try_clone(&self) -> Result<Self> {
        boxed(T::try_clone(self)?)
    }
}

/// A trailing field, which earlier builds did not write.
#[derive(Clone, Copy, Debug, Default)]
pub struct Added(pub u32);
cloned_by_copy!(Added);

impl Coded for Added {
    fn put(&self, out: &mut Encoder) -> Result {
        self.0.put(out)
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        Ok(Added(if input.is_empty() { 0 } else { input.get()? }))
    }
}

impl Coded for Time {
    fn put(&self, out: &mut Encoder) -> Result {
        out.signed(self.seconds)?;
        self.nanoseconds.put(out)
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        match (input.signed()?, input.get()?) {
            (seconds, nanoseconds @ 0..1_000_000_000) => Ok(Time { seconds, nanoseconds }),
            _ => Err(Error::EBADMSG),
        }
    }
}

coded_struct!(Owner { uid, gid });
coded_enum!(Kind {
    Fifo = 1, Character = 2, Directory = 4, Block = 6, Regular = 8, Symlink = 10, Socket = 12,
});

/// The start of a store's volume file and of a connection.
pub struct Preamble {
    pub version: u32,
    /// Features that a reader must know.
    pub required: u64,
    /// Features that a reader may ignore.
    pub optional: u64,
}

impl Preamble {
    pub const LENGTH: usize = 28;

    pub fn write(&self, magic: &[u8; 8], out: &mut Encoder) -> Result {
        out.raw(magic)?;
        out.raw(&self.version.to_le_bytes())?;
        out.raw(&self.required.to_le_bytes())?;
        out.raw(&self.optional.to_le_bytes())
    }

    pub fn read(magic: &[u8; 8], input: &mut Decoder<'_>) -> Result<Preamble> {
        if input.array()? != *magic {
            return Err(Error::EBADMSG);
        }
        let version = u32::from_le_bytes(input.array()?);
        Ok(Preamble { version, required: input.fixed()?, optional: input.fixed()? })
    }
}
