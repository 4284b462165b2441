// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Builds the stack of layers that a mount asks for.

use super::layers::Layers;
use super::peers::Peers;
use super::volumes::Volumes;
use super::{snapshot, MountOptions};
use crate::api::layer::Layer;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Mutex, Rank, Vec};
use crate::base::text::{refusal, Escaped, Refusal};
use crate::layers::{LayerType, TYPES};
use crate::logical::{Logical, NamedCopies, Remote};
use crate::model::graft::Target;
use crate::model::ids::{Label, VolumeId};
use crate::physical::Physical;
use core::ffi::CStr;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How long a volume that was about to be mounted is remembered if no mount shows it.
const UNMOUNTED_MS: u64 = 60_000;
/// Each layer takes some of the kernel's small stack.
const MAX_DEPTH: usize = 12;

/// One of the module's file system types.
#[derive(Clone, Copy, Debug)]
pub enum FileSystem {
    Logical,
    Physical,
    Transport,
    Optional(&'static LayerType),
}

impl FileSystem {
    pub const ALL: [FileSystem; 3 + TYPES.len()] = {
        let (mut all, mut index) = ([FileSystem::Logical; 3 + TYPES.len()], 0);
        (all[1], all[2]) = (FileSystem::Physical, FileSystem::Transport);
        while index < TYPES.len() {
            all[3 + index] = FileSystem::Optional(TYPES[index]);
            index += 1;
        }
        all
    };

    pub const fn name(self) -> &'static CStr {
        match self {
            FileSystem::Logical => c"ficus",
            FileSystem::Physical => c"ficus_phys",
            FileSystem::Transport => c"ficus_xport",
            FileSystem::Optional(kind) => kind.name,
        }
    }
}

/// The layers that a mount shows.
pub struct Stack {
    pub layer: Arc<dyn Layer>,
    /// What chooses the replica, if that is not on this host.
    pub(super) remote: Option<Arc<Remote>>,
}

/// A volume that this host uses and does not store. Its mounts share it, and so their caches.
struct RemoteVolume {
    remote: Arc<Remote>,
    top: Arc<dyn Layer>,
    /// The timeout, and the only host to use.
    terms: (u64, Option<Label>),
    last_asked: AtomicU64,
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

/// Makes the stacks that a host's mounts show.
pub struct Stacks {
    volumes: Arc<Volumes>,
    peers: Arc<Peers>,
    remote_volumes: Mutex<Vec<Arc<RemoteVolume>>>,
    pub(super) layers: Layers,
}

impl Stacks {
    pub(super) fn new(volumes: &Arc<Volumes>, peers: &Arc<Peers>) -> Result<Arc<Stacks>> {
        let (remote_volumes, layers) = (Mutex::new(Vec::new(), Rank::Leaf)?, Layers::new()?);
        share(Stacks { volumes: volumes.clone(), peers: peers.clone(), remote_volumes, layers })
    }

    /// The volumes that are mounted with no local replica.
    pub(super) fn remotes(&self) -> Result<Vec<Arc<Remote>>> {
        let mut remotes = Vec::new();
        for volume in snapshot(&self.remote_volumes)?.iter().filter(|it| it.remote.mounts() > 0) {
            remotes.push(volume.remote.clone())?;
        }
        Ok(remotes)
    }

    pub fn mount(&self, request: &MountRequest<'_>) -> Result<Arc<dyn Layer>, Refusal> {
        let is_plain = request.lowers.is_empty() && request.options.is_plain();
        match request.file_system {
            // This is the deepest of them, so it is kept out of the large frame that the others
            // share.
            FileSystem::Physical if is_plain && request.source.starts_with(b"/") => {
                self.open_store(request.source)
            }
            _ => self.find_stack(request),
        }
    }

    #[inline(never)]
    fn find_stack(&self, request: &MountRequest<'_>) -> Result<Arc<dyn Layer>, Refusal> {
        let (source, options) = (request.source, request.options);
        if request.lowers.iter().any(|lower| lower.stack().count() >= MAX_DEPTH) {
            return Err(refusal!(EINVAL, "a stack can have only {MAX_DEPTH} layers"));
        }
        let mut parts = source.splitn(2, |&byte| byte == b':');
        let remote = parts.next().zip(parts.next());
        let top: Arc<dyn Layer> = match (request.file_system, remote) {
            (FileSystem::Optional(kind), _) => return self.layers.mount(kind, request),
            (FileSystem::Logical, _) if !request.lowers.is_empty() => stack(request.lowers)?,
            (FileSystem::Logical, None) if options.replica.is_none() => {
                self.volumes.named(label(source)?)?.top.clone()
            }
            (FileSystem::Logical, None) => self.find_remote(None, label(source)?, options)?,
            (FileSystem::Logical, Some((host, name))) => {
                self.find_remote(Some(label(host)?), label(name)?, options)?
            }
            _ if !request.lowers.is_empty() || !options.is_plain() => {
                return Err(refusal!(
                    EINVAL,
                    "only the type ficus takes the options lower, conflicts and replica"
                ));
            }
            (FileSystem::Physical, _) => self.volumes.named(label(source)?)?.physical.clone(),
            (FileSystem::Transport, Some((host, name))) => {
                self.peers.locate(label(host)?, label(name)?)?
            }
            (FileSystem::Transport, None) => {
                return Err(refusal!(EINVAL, "ficus_xport mounts HOST:NAME"))
            }
        };
        options.check_conflicts(top.replica().is_none()).map(|()| top)
    }

    /// The volume that `host` has under `name`, through this host's own replica if it has one.
    #[inline(never)]
    fn find_remote(
        &self,
        host: Option<Label>,
        name: Label,
        options: MountOptions,
    ) -> Result<Arc<dyn Layer>, Refusal> {
        let own = self.peers.own().map(|own| own.name);
        let host = options.replica.or(host).ok_or(Error::EINVAL)?;
        if Some(host) == own {
            return Ok(self.volumes.find_or_attach(name)?.top.clone());
        }
        let target =
            Target { volume: self.peers.locate(host, name)?.welcome.identity.volume, name };
        match self.volumes.find_or_attach(name) {
            Ok(volume) if options.replica.is_none() && volume.target() == target => {
                Ok(volume.top.clone())
            }
            _ => {
                let (stack, key) =
                    (self.remote_stack(&target, options)?, self.peers.route(host)?.key);
                stack.remote.iter().try_for_each(|remote| remote.connect_through(key))?;
                Ok(stack.layer)
            }
        }
    }

    pub(super) fn local_stack(&self, id: VolumeId) -> Option<Stack> {
        let volume =
            self.volumes.find(|it| it.target().volume == id && !it.replica.is_retiring())?;
        Some(Stack { layer: volume.top.clone(), remote: None })
    }

    /// It has not looked for a replica yet, unless it is in use.
    #[inline(never)]
    pub(super) fn remote_stack(&self, target: &Target, options: MountOptions) -> Result<Stack> {
        let terms = (options.timeout_ms(), options.replica);
        let remote = Remote::new(self.peers.neighbours(*target, terms.0)?, terms.1)?;
        let top =
            share(NamedCopies::over(remote.clone(), self.peers.neighbours(*target, terms.0)?))?;
        let fresh = share(RemoteVolume { remote, top, terms, last_asked: AtomicU64::new(0) })?;
        // This keeps those that are dropped from the table until its lock is free.
        let _all: Vec<_> = snapshot(&self.remote_volumes)?;
        let mut table = self.remote_volumes.lock();
        table.retain(|it| {
            it.remote.mounts() > 0 || now_ms() < it.last_asked.load(SeqCst) + UNMOUNTED_MS
        });
        // While it is mounted, the first mount's timeout stands.
        let serves = |it: &&Arc<RemoteVolume>| {
            (it.remote.target(), it.terms.1) == (*target, terms.1)
                && (it.terms.0 == terms.0 || it.remote.mounts() > 0)
        };
        let chosen = match table.iter().filter(serves).max_by_key(|it| it.remote.mounts()) {
            Some(known) => known.clone(),
            None => table.push(fresh.clone()).map(|()| fresh.clone())?,
        };
        chosen.last_asked.store(now_ms(), SeqCst);
        Ok(Stack { layer: chosen.top.clone(), remote: Some(chosen.remote.clone()) })
    }

    /// A store that is not attached is opened for this mount alone, and does not replicate.
    #[inline(never)]
    fn open_store(&self, path: &[u8]) -> Result<Arc<dyn Layer>, Refusal> {
        // The store may be in use only because it is being attached or detached.
        let is_busy =
            |outcome: &Result<_, Refusal>| matches!(outcome, Err(it) if it.error == Error::EBUSY);
        self.volumes.reservations.retry(|| self.find_or_open_store(path), is_busy)?
    }

    fn find_or_open_store(&self, path: &[u8]) -> Result<Arc<dyn Layer>, Refusal> {
        drop(self.volumes.administer()?);
        if let Some(volume) = self.volumes.all()?.iter().find(|volume| volume.replica.is_at(path)) {
            return Ok(volume.physical.clone());
        }
        let identity = self.peers.own();
        layer(Physical::start(self.volumes.claimed(path)?.open(identity)?)?)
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
