# SPDX-License-Identifier: GPL-2.0 OR MIT
#
# make          ficus.ko for the running kernel (KVER= or KDIR= for another), and the two programs
# make install  those, with the units, man pages and completions, under PREFIX; `uninstall` undoes it
# make deb      the packages ficus-dkms and ficus-tools, in dist/
# make demo     three hosts in a VM, replicating real files
# make test     the linters and every test, on the stock kernel
# make test-kernels   some of the scenarios again, on the debug kernel and the older series
# make lint     the linters alone
# make soak     the long runs
# make bench    the benchmark, which rewrites the figures in Documentation/reference/performance.md
#
# All but the first two set up what they need, in a cache outside the checkout.

KVER ?= $(shell uname -r)
KDIR ?= /lib/modules/$(KVER)/build
CARGO ?= cargo
CARGO_TARGET_DIR ?= userspace/target
PREFIX ?= /usr/local

built = $(CARGO_TARGET_DIR)/release
prefix = $(DESTDIR)$(PREFIX)
release = $(shell cut -d '"' -f 2 '$(KDIR)/include/generated/utsrelease.h')
installed_module = $(DESTDIR)/lib/modules/$(release)/updates/ficus.ko
# mount(8) looks for its helpers nowhere else.
helper = $(DESTDIR)/usr/sbin/mount.ficus
units = $(notdir $(wildcard userspace/systemd/*.service))
generator = $(prefix)/lib/systemd/system-generators/ficus-generator
completions = bash:bash-completion/completions/ficus fish:fish/vendor_completions.d/ficus.fish \
	zsh:zsh/$(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)/_ficus

.PHONY: all module programs install install-module install-programs uninstall deb
.PHONY: demo test test-kernels lint soak bench

all: module programs

module:
	@scripts/build-for-kernel '$(KDIR)'

programs:
	$(CARGO) build --release --locked --manifest-path userspace/Cargo.toml

# These build nothing, so that `sudo make install` runs no compiler as root.
install: install-module install-programs

install-module:
	@test -f ficus.ko || { echo 'there is no ficus.ko; run make first' >&2; exit 1; }
	install -D -m 644 ficus.ko '$(installed_module)'
	$(if $(DESTDIR),,depmod '$(release)')

install-programs:
	@test -f '$(built)/ficus' || { echo 'the programs are not built; run make first' >&2; exit 1; }
	install -D -t '$(prefix)/bin' '$(built)/ficus'
	install -D -t '$(prefix)/sbin' '$(built)/ficus-graftd'
	install -d '$(dir $(helper))'
	ln -sf '$(PREFIX)/bin/ficus' '$(helper)'
	install -D -m 644 -t '$(prefix)/lib/systemd/system' $(addprefix userspace/systemd/,$(units))
	cd '$(prefix)/lib/systemd/system' && sed -Ei 's|/usr(/s?bin/ficus)|$(PREFIX)\1|' $(units)
	install -D userspace/systemd/ficus-generator '$(generator)'
	install -D -m 644 -t '$(prefix)/share/man/man5' Documentation/man/*.5
	install -D -m 644 -t '$(prefix)/share/man/man8' Documentation/man/*.8
	umask 022 && '$(built)/ficus' man-page >'$(prefix)/share/man/man8/ficus.8'
	set -e; umask 022; for pair in $(completions); do \
		file='$(prefix)/share/'$${pair#*:}; mkdir -p "$${file%/*}"; \
		'$(built)/ficus' completions $${pair%:*} >"$$file"; \
	done

uninstall:
	rm -f '$(installed_module)' '$(helper)' '$(prefix)/bin/ficus' '$(prefix)/sbin/ficus-graftd'
	rm -f '$(generator)' $(foreach unit,$(units),'$(prefix)/lib/systemd/system/$(unit)')
	rm -f '$(prefix)/share/man/man5/voltab.5' \
		$(foreach page,ficus ficus-graftd mount.ficus,'$(prefix)/share/man/man8/$(page).8')
	for pair in $(completions); do rm -f '$(prefix)/share/'"$${pair#*:}"; done
	$(if $(DESTDIR),,depmod '$(release)')

deb:
	@scripts/build-packages

demo:
	@scripts/vm -- tests/scenarios/demo

test:
	@scripts/check lint unit scenarios

test-kernels:
	@scripts/check older debug

lint:
	@scripts/check lint

soak:
	@scripts/check soak

bench:
	@tests/bench/run
