// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Byte streams in memory, which wait in the scheduler.

use super::locks::assert_may_block;
use super::scheduler::{self, switch_point, Resource, Wait};
use crate::base::error::{Error, Result};
use crate::base::platform::SocketOps;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// A writer waits once so many bytes are unread.
const CAPACITY: usize = 128 << 10;

thread_local! {
    static DESCRIPTORS: RefCell<Vec<Option<Stream>>> = const { RefCell::new(Vec::new()) };
}

/// One direction of a stream.
#[derive(Default)]
struct Pipe(Mutex<Buffer>);

#[derive(Default)]
struct Buffer {
    bytes: VecDeque<u8>,
    closed: bool,
}

impl Pipe {
    fn resource(&self) -> Resource {
        Resource::Socket(std::ptr::from_ref(self).addr())
    }

    fn close(&self) {
        self.0.lock().unwrap().closed = true;
        scheduler::wake_all(self.resource());
    }

    /// Repeats `attempt` until it has an outcome.
    fn transfer(
        &self,
        timeout: Option<Duration>,
        mut attempt: impl FnMut(&mut Buffer) -> Option<io::Result<usize>>,
    ) -> io::Result<usize> {
        switch_point();
        let deadline = timeout.map(|it| scheduler::elapsed_ms() + it.as_millis() as u64);
        loop {
            if let Some(outcome) = attempt(&mut self.0.lock().unwrap()) {
                scheduler::wake_all(self.resource());
                return outcome;
            }
            if deadline.is_some_and(|it| it <= scheduler::elapsed_ms()) {
                return Err(ErrorKind::WouldBlock.into());
            }
            scheduler::block(Wait::on(self.resource(), deadline))
                .map_err(|_| ErrorKind::ConnectionAborted)?;
        }
    }
}

struct End {
    incoming: Arc<Pipe>,
    outgoing: Arc<Pipe>,
    timeout: Mutex<Option<Duration>>,
}

impl Drop for End {
    fn drop(&mut self) {
        self.incoming.close();
        self.outgoing.close();
    }
}

/// One end of a connection. It is closed with its last clone.
#[derive(Clone)]
pub struct Stream(Arc<End>);

impl Stream {
    pub fn pair() -> (Stream, Stream) {
        let end = |incoming, outgoing| {
            Stream(Arc::new(End { incoming, outgoing, timeout: Mutex::default() }))
        };
        let (there, back) = (Arc::<Pipe>::default(), Arc::<Pipe>::default());
        (end(back.clone(), there.clone()), end(there, back))
    }

    /// A read or write that waits this long fails with `WouldBlock`.
    pub fn set_timeout(&self, timeout: Duration) {
        *self.0.timeout.lock().unwrap() = Some(timeout);
    }

    /// What has been written can still be read.
    pub fn shutdown(&self, how: Shutdown) {
        switch_point();
        if how != Shutdown::Write {
            self.0.incoming.close();
        }
        if how != Shutdown::Read {
            self.0.outgoing.close();
        }
    }

    fn timeout(&self) -> Option<Duration> {
        *self.0.timeout.lock().unwrap()
    }
}

impl Read for &Stream {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.incoming.transfer(self.timeout(), |buffer| {
            (buffer.closed || !buffer.bytes.is_empty()).then(|| buffer.bytes.read(into))
        })
    }
}

impl Write for &Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.outgoing.transfer(self.timeout(), |buffer| match CAPACITY - buffer.bytes.len() {
            _ if buffer.closed => Some(Err(ErrorKind::BrokenPipe.into())),
            0 => None,
            room => Some(buffer.bytes.write(&bytes[..room.min(bytes.len())])),
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Stream {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        (&*self).read(into)
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The platform's socket.
pub struct Socket(Stream);

impl Socket {
    /// A number under which this thread can hand `stream` to a host.
    pub fn descriptor(stream: Stream) -> usize {
        DESCRIPTORS.with_borrow_mut(|table| {
            table.push(Some(stream));
            table.len() - 1
        })
    }
}

impl SocketOps for Socket {
    fn from_descriptor(descriptor: u32) -> Result<Self> {
        let stream =
            DESCRIPTORS.with_borrow_mut(|table| table.get_mut(descriptor as usize)?.take());
        stream.map(Socket).ok_or(Error::EBADF)
    }

    fn send(&self, parts: &[&[u8]], _: bool) -> Result {
        assert_may_block();
        parts.iter().try_for_each(|part| (&self.0).write_all(part)).map_err(|_| Error::ENOTCONN)
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        (&self.0).read_exact(buffer).map_err(|_| Error::ENOTCONN)
    }

    fn shut_down(&self) {
        self.0.shutdown(Shutdown::Both);
    }
}
