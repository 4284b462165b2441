// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `migrate=off`: reads absent contents from whichever replica has them, and stores nothing.
//!
//! A read may serve a page fault, so it never locks the replica.

use super::contents::Contents;
use super::neighbours::Search;
use super::selected::Selected;
use crate::api::layer::{DataPath, File, FileOps, Node, OpenRequest, Peer};
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Mutex, Rank, Vec};
use crate::model::exchange::{Piece, Want, REPLY_BUDGET};
use crate::model::ids::HostKey;
use crate::physical::{self, AbsentFile};
use crate::transport::is_lost;

/// The least that is asked for. It doubles while the reader goes on in order.
const MIN_WINDOW: usize = 64 << 10;
const MAX_WINDOW: usize = REPLY_BUDGET;

/// What was last fetched.
#[derive(Default)]
struct Window {
    start: u64,
    bytes: Vec<u8>,
}

/// An absent file, open for reading.
pub(super) struct ReadThroughFile {
    selected: Selected,
    absent_file: AbsentFile,
    /// The hosts that may have the contents.
    hosts: Vec<HostKey>,
    window: Mutex<Arc<Window>>,
}

impl ReadThroughFile {
    /// Fails with `ENODATA` if the contents are to be brought instead, or are here after all.
    /// Otherwise it fails as [`Contents::fill`] does.
    #[inline(never)]
    pub(super) fn open(
        selected: &Selected,
        node: &Node,
        request: &OpenRequest<'_>,
    ) -> Result<File> {
        let (Node::Stored(inode), Some(contents)) = (node, selected.contents()) else {
            return Err(Error::ENODATA);
        };
        let replica = &contents.group.replica;
        if request.writable || request.stored || !physical::reads_through(replica, inode)? {
            return Err(Error::ENODATA);
        }
        let file = share(ReadThroughFile {
            selected: selected.clone(),
            absent_file: physical::open_absent(replica, inode)?.ok_or(Error::ENODATA)?,
            hosts: contents.other_writers()?,
            window: Mutex::new(share(Window::default())?, Rank::Leaf)?,
        })?;
        match file.read(0, &mut [0]) {
            Ok(_) => Ok(file),
            Err(Error::ESTALE) => contents.explain_absence(inode, true).and(Err(Error::ENODATA)),
            Err(error) => Err(error),
        }
    }

    fn contents(&self) -> Result<Contents<'_>> {
        self.selected.contents().ok_or(Error::EBADF)
    }

    #[inline(never)]
    fn fetch_window(&self, start: u64, length: usize) -> Result<Window> {
        let (AbsentFile { want, size, .. }, neighbours) =
            (&self.absent_file, self.contents()?.neighbours);
        let want =
            Want { offset: start, end: (*size).min(start.saturating_add(length as u64)), ..*want };
        let (mut bytes, mut outcome) = (Vec::new(), Err(Error::EHOSTDOWN));
        let deadline = now_ms() + neighbours.timeout_ms;
        let search = Search { lingers: true, deadline, ..neighbours.among(&self.hosts) };
        neighbours.ask(search, &mut |_, link| {
            bytes.clear();
            bytes.resize((want.end - start) as usize, 0)?;
            match fetch(&*neighbours.client(link)?, want, *size, &mut bytes) {
                Ok(whole) => outcome = whole.then_some(()).ok_or(Error::ESTALE),
                Err(error) if is_lost(error) || error == Error::EINTR => return Err(error),
                Err(_) => {}
            }
            Ok(outcome.is_ok())
        })?;
        outcome?;
        self.contents()?.group.replica.stats.bytes_read_through.add(bytes.len() as u64);
        Ok(Window { start, bytes })
    }
}

impl FileOps for ReadThroughFile {
    /// The contents may arrive and be written at any time, so reads use no cache.
    fn path(&self) -> DataPath<'_> {
        DataPath::Direct
    }

    fn sync(&self, _data_only: bool) -> Result {
        Ok(())
    }

    /// Fails with `ESTALE` if the replicas within reach no longer have the version, and with
    /// `EHOSTDOWN` if none answers.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if let Some(read) =
            self.absent_file.read_if_filled(&self.contents()?.group.replica, offset, buffer)?
        {
            return Ok(read);
        }
        let length = self.absent_file.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let (mut done, mut window) = (0, self.window.lock().clone());
        while let Some(rest @ [_, ..]) = buffer.get_mut(done..length) {
            let at = offset + done as u64;
            match at.checked_sub(window.start).and_then(|it| window.bytes.get(it as usize..)) {
                Some(held @ [_, ..]) => {
                    let count = held.len().min(rest.len());
                    rest[..count].copy_from_slice(&held[..count]);
                    done += count;
                }
                held => {
                    let ahead = held.map_or(0, |_| 2 * window.bytes.len());
                    let wanted = ahead.max(rest.len()).clamp(MIN_WINDOW, MAX_WINDOW);
                    window = share(self.fetch_window(at, wanted)?)?;
                    *self.window.lock() = window.clone();
                }
            }
        }
        Ok(length)
    }
}

/// Fills in the data of `want`, and returns whether the source had the version.
fn fetch(source: &dyn Peer, mut want: Want, size: u64, bytes: &mut [u8]) -> Result<bool> {
    let (start, mut ended) = (want.offset, None);
    loop {
        let asked = want;
        source.fetch(&[asked], 2 * MAX_WINDOW, &mut |piece| {
            match piece {
                Piece::Data { offset, bytes: data } if offset >= want.offset => {
                    let room = bytes.get_mut((offset - start) as usize..);
                    let room = room.and_then(|it| it.get_mut(..data.len())).ok_or(Error::EPROTO)?;
                    room.copy_from_slice(data);
                    want.offset = offset + data.len() as u64;
                }
                Piece::Data { .. } => return Err(Error::EPROTO),
                Piece::End { size: found } => ended = Some(found == size),
                Piece::Gone => ended = Some(false),
            }
            Ok(())
        })?;
        match ended {
            Some(whole) => return Ok(whole),
            None if want.offset == asked.offset => return Err(Error::EPROTO),
            None => {}
        }
    }
}
