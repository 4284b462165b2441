// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Optional layers, which fit between any two others.

pub mod monitor;
