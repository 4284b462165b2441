// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Links that a test can cut, and that can let other things happen while a reply is in flight.

use crate::api::layer::Layer;
use crate::base::error::Result;
use crate::base::platform::Event;
use crate::logical::Network;
use crate::model::ids::{HostId, Label, VolumeId};
use crate::sys;
use crate::transport::{answer, Awaited, ClientSession, Exports, Link};
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Arc;

/// Decides the fate of one request, given a function that delivers it.
pub type RequestHook = Rc<dyn Fn(&dyn Fn() -> Result<Vec<u8>>) -> Result<Vec<u8>>>;

thread_local! {
    static REQUEST_HOOK: RefCell<Option<RequestHook>> = const { RefCell::new(None) };
}

pub fn set_request_hook(request_hook: Option<RequestHook>) -> Option<RequestHook> {
    REQUEST_HOOK.replace(request_hook)
}

/// Exports one layer under every name.
pub struct Only(pub Arc<dyn Layer>);

impl Exports for Only {
    fn by_id(&self, _: VolumeId) -> Option<Arc<dyn Layer>> {
        Some(self.0.clone())
    }

    fn by_name(&self, _: Label) -> Option<Arc<dyn Layer>> {
        Some(self.0.clone())
    }
}

#[derive(Default)]
pub struct Traffic {
    pub requests: AtomicU64,
    /// Those of them that were sent before their replies were needed.
    pub early: AtomicU64,
    pub bytes: AtomicU64,
}

pub struct Wire {
    pub from: ClientSession,
    pub to: Only,
    pub traffic: Arc<Traffic>,
}

/// A reply that waits to be read, while all else goes on.
struct Delivered(Result<Vec<u8>>);

impl Awaited for Delivered {
    fn reply(&self, _: Option<u64>) -> Result<sys::Vec<u8>> {
        self.0.clone().map(sys::Vec)
    }
}

impl Link for Wire {
    fn begin(&self, request: &[u8]) -> Option<Arc<dyn Awaited>> {
        self.traffic.early.fetch_add(1, Relaxed);
        Some(Arc::new(Delivered(self.call(request, None).map(|reply| reply.0))))
    }
    fn call(&self, request: &[u8], _: Option<u64>) -> Result<sys::Vec<u8>> {
        let number = self.traffic.requests.load(Relaxed);
        let deliver = || answer(&self.to, &self.from, number, request).map(|reply| reply.0);
        let reply = REQUEST_HOOK
            .with_borrow(Clone::clone)
            .map_or_else(deliver, |request_hook| request_hook(&deliver))?;
        self.traffic.requests.fetch_add(1, Relaxed);
        self.traffic.bytes.fetch_add((request.len() + reply.len()) as u64, Relaxed);
        Ok(sys::Vec(reply))
    }

    fn post(&self, request: &[u8]) -> Result {
        self.call(request, None).map(drop)
    }

    fn release(&self, handle: u64) {
        self.from.release(handle);
    }

    fn is_up(&self) -> bool {
        true
    }
}

pub struct Wiring {
    pub links: Vec<(HostId, Arc<dyn Link>)>,
    pub wait_queue: Event,
}

impl Network for Wiring {
    fn links(&self) -> Result<sys::Vec<(HostId, Arc<dyn Link>)>> {
        Ok(sys::Vec(self.links.clone()))
    }

    fn wait_queue(&self) -> &Event {
        &self.wait_queue
    }

    fn dial_missing(&self) {}
}
