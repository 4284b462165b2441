// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a replica does about a peer that misbehaves, as a server and as a client.

mod bounds;
mod frames;
mod replies;
mod requests;
mod revocation;
mod standing;
