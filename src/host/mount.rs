// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Builds the stack of layers that a mount asks for.

use super::Host;
use crate::error::{Error, Result};
use crate::layer::Layer;
use crate::logical::{Blocking, Logical};
use crate::physical::{Physical, Site};
use crate::platform::{share, Arc};
use crate::replication::ids::Label;
use crate::text::{refusal, Escaped, Refusal};
use core::fmt::{self, Display, Formatter};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileSystem {
    Logical,
    Physical,
    Transport,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    block_conflicts: bool,
}

impl MountOptions {
    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), Refusal> {
        match (key, value) {
            (b"conflicts", Some(b"block")) => self.block_conflicts = true,
            (b"conflicts", Some(b"beside")) => self.block_conflicts = false,
            (b"conflicts", _) => {
                return Err(refusal!(EINVAL, "the mount option conflicts takes beside or block"))
            }
            // The mount table shows it, so a remount passes it back.
            (b"volume", Some(_)) => {}
            _ => return Err(refusal!(EINVAL, "unknown mount option {}", Escaped(key))),
        }
        Ok(())
    }
}

impl Display for MountOptions {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(if self.block_conflicts { ",conflicts=block" } else { "" })
    }
}

pub struct MountRequest<'a> {
    pub file_system: FileSystem,
    pub source: &'a [u8],
    /// The layers of mounted Ficus file systems to stack on, in place of `source`.
    pub lowers: &'a [Arc<dyn Layer>],
    pub options: MountOptions,
}

#[inline(never)]
fn layer(value: impl Layer + 'static) -> Result<Arc<dyn Layer>, Refusal> {
    Ok(share(value)?)
}

pub(super) fn label(text: &[u8]) -> Result<Label, Refusal> {
    Label::new(text).ok_or_else(|| {
        refusal!(EINVAL, "\"{}\" is no name for a volume or host: use 1 to 64 letters, digits, dots, dashes and underscores", Escaped(text))
    })
}

impl Host {
    pub fn mount(&self, request: &MountRequest<'_>) -> Result<Arc<dyn Layer>, Refusal> {
        let source = request.source;
        let mut parts = source.splitn(2, |&byte| byte == b':');
        let remote = parts.next().zip(parts.next());
        let top: Arc<dyn Layer> = match (request.file_system, remote) {
            (FileSystem::Logical, _) if !request.lowers.is_empty() => stack(request.lowers)?,
            (FileSystem::Logical, None) => self.volumes.named(label(source)?)?.logical.clone(),
            (FileSystem::Logical, Some((host, name))) => {
                stack(&[layer(self.locate(label(host)?, label(name)?)?)?])?
            }
            _ if !request.lowers.is_empty() || request.options != MountOptions::default() => {
                return Err(refusal!(
                    EINVAL,
                    "only the type ficus takes the options lower and conflicts"
                ));
            }
            (FileSystem::Physical, _) if source.starts_with(b"/") => self.open_store(source)?,
            (FileSystem::Physical, _) => self.volumes.named(label(source)?)?.physical.clone(),
            (FileSystem::Transport, Some((host, name))) => {
                layer(self.locate(label(host)?, label(name)?)?)?
            }
            (FileSystem::Transport, None) => {
                return Err(refusal!(EINVAL, "ficus_xport mounts HOST:NAME"))
            }
        };
        match request.options.block_conflicts {
            true if top.replica().is_none() => {
                Err(refusal!(EINVAL, "conflicts=block needs a local replica"))
            }
            true => layer(Blocking(top)),
            false => Ok(top),
        }
    }

    /// A store that is not attached is opened for this mount alone, and does not replicate.
    #[inline(never)]
    fn open_store(&self, path: &[u8]) -> Result<Arc<dyn Layer>, Refusal> {
        let _turn = self.administer()?;
        if let Some(volume) = self.volumes.all()?.iter().find(|volume| volume.replica.is_at(path)) {
            return Ok(volume.physical.clone());
        }
        let identity = *self.identity.lock();
        layer(Physical::start(Site::claim(path)?.open(identity)?)?)
    }
}

#[inline(never)]
fn stack(lowers: &[Arc<dyn Layer>]) -> Result<Arc<dyn Layer>, Refusal> {
    let first = lowers.first().ok_or(Error::EINVAL)?.identity()?;
    for (index, lower) in lowers.iter().enumerate() {
        let this = lower.identity()?;
        if this.volume != first.volume {
            return Err(refusal!(
                EINVAL,
                "the lower layers are of different volumes, {} and {}",
                first.name,
                this.name
            ));
        }
        if lowers
            .iter()
            .take(index)
            .any(|earlier| earlier.identity().is_ok_and(|it| it.replica == this.replica))
        {
            return Err(refusal!(
                EINVAL,
                "two lower layers show the same replica of {}",
                this.name
            ));
        }
    }
    layer(Logical::over(lowers)?)
}
