// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a replica does about a peer that misbehaves, as a server and as a client.

mod replies;
mod requests;
mod standing;
