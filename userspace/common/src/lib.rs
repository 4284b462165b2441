// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What `ficus` and `ficus-graftd` share: the configuration files, the host's identity and the
//! module's interface under `/proc/ficus`.

pub mod accounts;
pub mod address;
pub mod control;
pub mod edit;
pub mod escape;
pub mod identity;
pub mod key;
pub mod name;
pub mod naming;
pub mod owners;
pub mod peers;
pub mod rate;
pub mod reply;
pub mod report;
pub mod resolvers;
mod rows;
pub mod runtime;
pub mod system;
pub mod table;
pub mod text;
pub mod voltab;
