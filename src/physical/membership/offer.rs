// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which writer a second-class replica has last offered its work to.

use crate::base::codec::decode;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, Mutex, Rank};
use crate::model::ids::HostKey;
use crate::model::roster::{Access, Roster};
use crate::physical::disk::store::Store;

const FILE: &[u8] = b"adopter";
/// How long work that one writer has been offered is withheld from the others.
const OFFER_MS: u64 = 10_000;

/// The writer, and when others may have the work.
pub struct LastOffer(Mutex<Option<(HostKey, u64)>>);

impl LastOffer {
    pub(crate) fn new() -> Result<LastOffer> {
        Mutex::new(None, Rank::Leaf).map(LastOffer)
    }

    /// Offers the work to `host`, or fails with `EAGAIN` while another writer may be adopting it.
    pub(crate) fn make(&self, store: &Store, roster: &Roster, host: HostKey) -> Result {
        let (now, known) = (now_ms(), *self.0.lock());
        // The receipts of an offer from before this attach may be yet to come.
        let saved =
            || Some((decode(&store.read(&store.private, FILE).ok()?).ok()?, now + OFFER_MS));
        let last = known.or_else(saved);
        *self.0.lock() = last;
        match last {
            Some((last, _)) if last == host => {}
            Some((last, until)) if now < until && roster.access(&last) == Access::ReadWrite => {
                return Err(Error::EAGAIN)
            }
            // A full disk must not hold up adoption.
            _ => drop(store.replace(&store.private, FILE, &host.0)),
        }
        *self.0.lock() = Some((host, now + OFFER_MS));
        Ok(())
    }

    /// Lets any writer have the work at once, as happens anyway when its adopter stays away.
    pub fn withdraw(&self) {
        self.0.lock().iter_mut().for_each(|(_, until)| *until = 0);
    }
}
