// SPDX-License-Identifier: GPL-2.0 OR MIT

#![no_main]

ficus_fuzz::drive!(ficus_fuzz::LOG);
