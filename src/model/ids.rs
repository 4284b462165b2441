// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Identifiers. All are issued without coordination.

use crate::base::codec::{cloned_by_copy, coded_struct, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result};
use crate::base::platform::random;
use crate::base::text::{parse_hex, split_at_last};
use core::fmt::{self, Debug, Display, Formatter};

macro_rules! random_ids {
    ($($(#[$doc:meta])* $type:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $type(pub u64);

        impl $type {
            /// Never zero, which stands for none.
            pub fn fresh() -> Self {
                $type(random().max(1))
            }
        }

        impl Display for $type {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl Coded for $type {
            fn put(&self, out: &mut Encoder) -> Result {
                out.raw(&self.0.to_le_bytes())
            }
            fn get(input: &mut Decoder<'_>) -> Result<Self> {
                input.fixed().map($type)
            }
        }
        cloned_by_copy!($type);
    )*};
}

random_ids! {
    VolumeId,
    ReplicaId,
    /// One replica from one attach to the next. A restored or cloned disk gets a new one like any
    /// other, and so never issues a dot that the original has issued.
    WriterId,
}

/// One event at one writer. Counters are Lamport clocks, so the order of dots extends causality.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dot {
    pub counter: u64,
    pub writer: WriterId,
}

impl Dot {
    /// Before every event.
    pub const ZERO: Dot = Dot { counter: 0, writer: WriterId(0) };
    /// Far beyond any real counter, and far enough from overflow.
    pub const MAX_COUNTER: u64 = 1 << 60;

    /// Undoes its `Display`.
    pub fn parse(text: &[u8]) -> Option<Dot> {
        let (writer, counter) = split_at_last(text, b'-')?;
        Some(Dot { counter: parse_hex(counter)?, writer: WriterId(parse_hex(writer)?) })
    }
}

impl Display for Dot {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:x}", self.writer, self.counter)
    }
}

impl Debug for Dot {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{:04x}:{}", self.writer.0 >> 48, self.counter)
    }
}

impl Coded for Dot {
    fn put(&self, out: &mut Encoder) -> Result {
        out.dot(self.writer.0, self.counter)
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        match input.dot()? {
            (writer, counter @ 0..=Dot::MAX_COUNTER) => {
                Ok(Dot { counter, writer: WriterId(writer) })
            }
            _ => Err(Error::EBADMSG),
        }
    }
}

/// A file of any kind, named by the event that made it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId(pub Dot);

impl FileId {
    pub const ROOT: FileId = FileId::fixed(1);
    pub const ORPHANAGE: FileId = FileId::fixed(2);
    /// The `.ficus` that users see. It is not replicated.
    pub const SERVICE: FileId = FileId::fixed(3);

    const fn fixed(counter: u64) -> FileId {
        FileId(Dot { counter, writer: WriterId(0) })
    }

    /// Whether every replica has it from the start, with no name.
    pub fn is_fixed(self) -> bool {
        self.0.writer == WriterId(0)
    }
}

impl Display for FileId {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(&self.0, f)
    }
}
coded_struct!(FileId { 0 });

/// The SHA-256 of a host's public key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostKey(pub [u8; 32]);

impl HostKey {
    pub fn parse(hex: &[u8]) -> Option<HostKey> {
        let mut key = [0; 32];
        for (byte, pair) in key.iter_mut().zip(hex.chunks(2)) {
            let digit = |index: usize| char::from(*pair.get(index)?).to_digit(16);
            *byte = ((digit(0)? << 4) | digit(1)?) as u8;
        }
        (hex.len() == 64).then_some(HostKey(key))
    }
}

impl Display for HostKey {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Coded for HostKey {
    fn put(&self, out: &mut Encoder) -> Result {
        out.raw(&self.0)
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        input.array().map(HostKey)
    }
}

/// The name of a volume or a host. It is safe in a file name, a log line and a table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Label([u8; 64]);

impl Label {
    pub fn new(text: &[u8]) -> Option<Label> {
        let mut bytes = [0; 64];
        bytes.get_mut(..text.len())?.copy_from_slice(text);
        let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
        (text.first()?.is_ascii_alphanumeric() && text.iter().all(allowed)).then_some(Label(bytes))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl Display for Label {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(core::str::from_utf8(self.as_bytes()).map_err(|_| fmt::Error)?)
    }
}

impl Debug for Label {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl Coded for Label {
    fn put(&self, out: &mut Encoder) -> Result {
        out.blob(self.as_bytes())
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        Label::new(input.blob()?).ok_or(Error::EBADMSG)
    }
}

/// A host: known to people by its name, and to other hosts by its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostId {
    pub key: HostKey,
    pub name: Label,
}
coded_struct!(HostId { key, name });

cloned_by_copy!(Dot, HostKey, Label);
