// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The file that says which replica a store is, and holds its roster and its bindings.

use super::bindings::{BindingTable, Bindings};
use crate::base::codec::{copy_of, Coded, Decoder, Encoder, Preamble};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, Box, Disk, DiskOps};
use crate::base::posix::Kind;
use crate::base::text::{refusal, Escaped, Refusal};
use crate::model::ids::ReplicaId;
use crate::model::record::SERVICE_NAME;
use crate::model::roster::Roster;
use crate::physical::disk::store::{read_whole, seal, unseal, Store};

const MAGIC: &[u8; 8] = b"FICUSVOL";
const FORMAT: Preamble = Preamble { version: 2, required: 0, optional: 0 };
const VOLUME_FILE: &[u8] = b"volume";

#[inline(never)]
pub(super) fn save_volume(
    store: &Store,
    replica: ReplicaId,
    roster: &Roster,
    bindings: &Bindings,
) -> Result {
    let mut body = Encoder::default();
    replica.put(&mut body)?;
    roster.put(&mut body)?;
    bindings.put(&mut body)?;
    let mut out = Encoder::default();
    FORMAT.write(MAGIC, &mut out)?;
    out.raw(&seal(&body.bytes)?)?;
    store.replace(&store.private, VOLUME_FILE, &out.bytes)
}

/// What a store's volume file says.
pub(crate) struct Existing {
    pub(crate) id: ReplicaId,
    pub(crate) roster: Roster,
    pub(crate) bindings: Box<BindingTable>,
}

/// Reads a store's identity without changing anything; `None` if `disk` holds no store.
pub(crate) fn read_volume(disk: &Disk, path: &[u8]) -> Result<Option<Box<Existing>>, Refusal> {
    let path = Escaped(path);
    let Some(private) = disk.lookup(&disk.root(), SERVICE_NAME).unless(Error::ENOENT)? else {
        return Ok(None);
    };
    let attributes = disk.attributes(&private)?;
    if attributes.kind != Kind::Directory
        || attributes.owner.uid != 0
        || attributes.permissions & 0o022 != 0
    {
        return Err(refusal!(
            EPERM,
            "{path}/.ficus is not a directory that only root can write to"
        ));
    }
    let Some(bytes) = read_whole(disk, &private, VOLUME_FILE).unless(Error::ENOENT)? else {
        return Ok(None);
    };
    let damaged = |error| match error {
        Error::EBADMSG => refusal!(
            EUCLEAN,
            "{path}/.ficus/volume is damaged; remove {path}/.ficus and add the replica again"
        ),
        error => error.into(),
    };
    let mut input = Decoder::new(&bytes);
    let format = Preamble::read(MAGIC, &mut input).map_err(damaged)?;
    if format.version > FORMAT.version || format.required & !FORMAT.required != 0 {
        return Err(refusal!(
            EPROTONOSUPPORT,
            "the store in {path} has a newer format (version {}, features {:#x}) than this module knows (version {}); upgrade Ficus",
            format.version,
            format.required,
            FORMAT.version
        ));
    }
    let sealed = bytes.get(Preamble::LENGTH..).unwrap_or_default();
    let mut body = copy_of(unseal(sealed).map_err(damaged)?)?;
    // Format 1 ends before the last lists, which are then empty.
    body.extend_from_slice(&[0; 7])?;
    let mut existing = decode_volume(&mut Decoder::new(&body)).map_err(damaged)?;
    if format.version == 1 {
        existing.bindings.inherit();
    }
    Ok(Some(existing))
}

#[inline(never)]
fn decode_volume(body: &mut Decoder<'_>) -> Result<Box<Existing>> {
    boxed(Existing { id: body.get()?, roster: body.get()?, bindings: body.get()? })
}
