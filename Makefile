# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# make         ficus.ko for the running kernel (KVER= or KDIR= for another), and the two programs
# make demo    three hosts in a VM, replicating real files
# make test    the linters and every test
# make lint    the linters alone
# make soak    the long runs
# make bench   the benchmark, which rewrites the table and chart of Documentation/performance.md
#
# All but the first set up what they need, in a cache outside the checkout.

KVER ?= $(shell uname -r)
KDIR ?= /lib/modules/$(KVER)/build
CARGO ?= cargo

.PHONY: all module programs demo test lint soak bench

all: module programs

module:
	@scripts/build-for-kernel '$(KDIR)'

programs:
	$(CARGO) build --release --locked --manifest-path userspace/Cargo.toml

demo:
	@scripts/vm -- tests/scenarios/demo

test:
	@scripts/check lint unit scenarios debug

lint:
	@scripts/check lint

soak:
	@scripts/check soak

bench:
	@tests/bench/run
