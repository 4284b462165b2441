// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Bounds the incoming handshakes that are in progress.

use std::net::{IpAddr, Shutdown, TcpStream};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use anyhow::{ensure, Result};

pub const MOST_HANDSHAKES: usize = 64;
/// Keeps one address from taking every place.
pub const MOST_FROM_ONE_ADDRESS: usize = 8;

#[derive(Default)]
pub struct Places {
    /// Each handshake's source and a copy of its socket, oldest first.
    taken: Mutex<Vec<(IpAddr, TcpStream)>>,
    freed: Condvar,
}

pub struct Place(Arc<Places>, RawFd);

impl Places {
    fn taken(&self) -> MutexGuard<'_, Vec<(IpAddr, TcpStream)>> {
        self.taken.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// With none free, the oldest handshake is ended. A real one is brief, so strangers who only
    /// sit there keep no peer out.
    pub fn take(self: &Arc<Self>, source: IpAddr, socket: &TcpStream) -> Result<Place> {
        let mut taken = self.taken();
        let same = taken.iter().filter(|(other, _)| *other == source).count();
        ensure!(same < MOST_FROM_ONE_ADDRESS, "it has too many handshakes in progress");
        if let Some((_, oldest)) = taken.first().filter(|_| taken.len() >= MOST_HANDSHAKES) {
            // It may have ended by itself.
            let _ = oldest.shutdown(Shutdown::Both);
            let freed = self.freed.wait_while(taken, |taken| taken.len() >= MOST_HANDSHAKES);
            taken = freed.unwrap_or_else(PoisonError::into_inner);
        }
        let copy = socket.try_clone()?;
        let place = Place(self.clone(), copy.as_raw_fd());
        taken.push((source, copy));
        Ok(place)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Self(places, own) = self;
        places.taken().retain(|(_, socket)| socket.as_raw_fd() != *own);
        places.freed.notify_one();
    }
}
