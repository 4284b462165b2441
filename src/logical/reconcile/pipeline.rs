// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps several requests for contents under way at once, many files to each.

use super::pass::Pass;
use super::transfer::Transfer;
use crate::api::layer::PendingReply;
use crate::base::error::{Error, Result};
use crate::base::platform::{Box, Vec};
use crate::model::exchange::{Piece, Question, Want};

const DEPTH: usize = 5;
const WANTS_PER_REQUEST: usize = 256;
/// No less than a want counts against the source's budget, besides its data.
const WANT_COST: u64 = 96;
/// How many requests a stretch of comparing counts as.
const PLANNING_COST: usize = 4;

/// One request. Each want has the number of its transfer, and shrinks as it is answered.
struct InFlight {
    wants: Vec<Want>,
    transfers: Vec<usize>,
    /// `None` if it is still to be sent.
    early: Option<Box<dyn PendingReply>>,
}

/// Why a transfer is over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// Nothing more is to come. It may have failed here.
    Whole,
    /// The peer cannot give the version.
    Gone,
    /// Another pass has taken it over.
    Overtaken,
}

pub(super) type Ended = (Box<Transfer>, End);

pub(super) struct Pipeline {
    transfers: Vec<Option<Box<Transfer>>>,
    /// No transfer before this has anything left to ask for.
    next: usize,
    flights: Vec<InFlight>,
    requests_left: usize,
    /// The transfers that have ended without a reply.
    dropped: Vec<Ended>,
}

impl Pipeline {
    /// Transfers are served in order, until about so many `requests` have been made.
    pub(super) fn new(transfers: Vec<Option<Box<Transfer>>>, requests: usize) -> Pipeline {
        Pipeline {
            transfers,
            next: 0,
            flights: Vec::new(),
            requests_left: requests,
            dropped: Vec::new(),
        }
    }

    /// Takes in one reply, and returns the transfers that it ends; `None` once there are no more.
    #[inline(never)]
    pub(super) fn advance(&mut self, pass: &mut Pass<'_>) -> Result<Option<Vec<Ended>>> {
        while self.flights.len() < DEPTH && self.flights.last().is_none_or(|it| it.early.is_some())
        {
            if !self.launch(pass)? {
                break;
            }
        }
        if !self.dropped.is_empty() {
            return Ok(Some(core::mem::take(&mut self.dropped)));
        } else if self.flights.is_empty() {
            return Ok(None);
        }
        self.land(pass).map(Some)
    }

    /// Gives up the requests that are under way, and returns the first transfer that has not ended.
    pub(super) fn unfinished(&mut self) -> Option<Box<Transfer>> {
        while let Some(flight) = self.flights.pop() {
            self.ask_again(&flight, 0);
        }
        self.transfers.iter_mut().find_map(Option::take).filter(|it| !it.has_ended())
    }

    fn ask_again(&mut self, flight: &InFlight, first: usize) {
        for (want, &number) in flight.wants.iter().zip(&flight.transfers).skip(first).rev() {
            if let Some(Some(transfer)) = self.transfers.get_mut(number) {
                transfer.ask_again(want);
                self.next = self.next.min(number);
            }
        }
    }

    /// Returns whether there was anything to ask for.
    #[inline(never)]
    fn launch(&mut self, pass: &mut Pass<'_>) -> Result<bool> {
        self.flights.push(InFlight {
            wants: Vec::with_capacity(WANTS_PER_REQUEST)?,
            transfers: Vec::with_capacity(WANTS_PER_REQUEST)?,
            early: None,
        })?;
        let flight = self.flights.last_mut().ok_or(Error::EIO)?;
        let budget = pass.replica.incoming.budget();
        let mut room = budget as u64;
        while self.requests_left > 0 && flight.wants.len() < WANTS_PER_REQUEST {
            let Some(slot) = self.transfers.get_mut(self.next) else { break };
            let Some(transfer) = slot.as_mut().filter(|it| it.has_unasked()) else {
                self.next += 1;
                continue;
            };
            let overtaken = !transfer.renew_claim();
            if overtaken || transfer.has_ended() {
                let end = if overtaken { End::Overtaken } else { End::Whole };
                slot.take().into_iter().try_for_each(|it| self.dropped.push((it, end)))?;
                continue;
            } else if !transfer.is_planned() {
                transfer.plan(pass)?;
                if !transfer.is_planned() && !transfer.has_ended() {
                    self.requests_left = self.requests_left.saturating_sub(PLANNING_COST);
                    (pass.pulse)(pass.remaining)?;
                }
                continue;
            }
            let Some(want) = transfer.next_want(budget as u64, room) else { break };
            room = room.saturating_sub((want.end - want.offset).saturating_add(WANT_COST));
            flight.wants.push(want)?;
            flight.transfers.push(self.next)?;
        }
        if flight.wants.is_empty() {
            self.flights.pop();
            return Ok(false);
        }
        self.requests_left = self.requests_left.saturating_sub(1);
        flight.early = pass.source.ask_early(Question::Fetch(&flight.wants, budget));
        Ok(true)
    }

    #[inline(never)]
    fn land(&mut self, pass: &Pass<'_>) -> Result<Vec<Ended>> {
        let count = self.flights.first().map_or(0, |it| it.wants.len());
        let (mut ended, mut asked) = (Vec::with_capacity(count)?, Vec::with_capacity(count)?);
        let mut flight = self.flights.remove(0).ok_or(Error::EIO)?;
        asked.extend_from_slice(&flight.wants)?;
        let (early, budget) = (flight.early.take(), pass.replica.incoming.budget());
        let (mut answered, mut received) = (0, 0);
        let mut sink = |piece: Piece<'_>| {
            let want = flight.wants.get_mut(answered).ok_or(Error::EPROTO)?;
            let number = *flight.transfers.get(answered).ok_or(Error::EPROTO)?;
            let slot = self.transfers.get_mut(number).ok_or(Error::EIO)?;
            match piece {
                Piece::Data { offset, bytes } => {
                    let end = offset.saturating_add(bytes.len() as u64);
                    if offset < want.offset || bytes.is_empty() {
                        return Err(Error::EPROTO);
                    }
                    (want.offset, received) = (end, received + bytes.len());
                    match slot {
                        Some(transfer) if end > want.end => transfer.fail(Error::EBADMSG),
                        Some(transfer) => transfer.write(pass, offset, bytes),
                        None => {}
                    }
                }
                Piece::End { size } => {
                    answered += 1;
                    let light = count == 1 && received < budget / 4;
                    slot.iter_mut().for_each(|transfer| transfer.answered(size, light));
                }
                Piece::Gone => answered += 1,
            }
            let gone = matches!(piece, Piece::Gone);
            match slot.take_if(|transfer| gone || transfer.has_ended()) {
                Some(transfer) => ended.push((transfer, if gone { End::Gone } else { End::Whole })),
                None => Ok(()),
            }
        };
        let outcome = match early {
            Some(early) => early.pieces(&mut sink),
            None => pass.source.fetch(&asked, budget, &mut sink),
        };
        // What came of a reply that was not read to its end may not be of the version wanted.
        if outcome.is_err() && received > 0 {
            let cut_short =
                flight.transfers.get(answered).and_then(|&it| self.transfers.get_mut(it));
            cut_short.into_iter().for_each(|slot| *slot = None);
        }
        self.ask_again(&flight, answered);
        pass.replica.stats.bytes_fetched.add(received as u64);
        outcome?;
        if answered + received == 0 {
            return Err(Error::EPROTO);
        }
        pass.replica.incoming.spend(received).map(|()| ended)
    }
}
