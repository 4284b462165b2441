# SPDX-License-Identifier: GPL-2.0 OR MIT

obj-m := ficus.o
ficus-y := src/ficus.o src/linux/helpers.o

# For src/linux/compat.rs.
RUSTFLAGS_src/ficus.o := --cfg linux_$(VERSION)_$(PATCHLEVEL)

# Nothing in C calls the helpers, so they have no prototypes.
CFLAGS_src/linux/helpers.o := -Wno-missing-prototypes -Wno-missing-declarations

# The kernel's own bindings lack much of the VFS, so the module has a set of its own: just the
# functions, types and variables that src/linux names as `c::name`, and the types they need.
export FICUS_BINDINGS := $(abspath $(obj)/bindings_generated.rs)
c_names := $(subst $(space),|,$(sort $(shell grep -rhoP '\bc::\K[a-z_]\w*' $(src)/src/linux)))

# libclang rejects many of GCC's options; these are the ones that bear on declarations.
bindgen_cflags = $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h $(KBUILD_CPPFLAGS) \
	$(filter -D% -std=% -fms-% -funsigned-char -fshort-wchar -m64 -O%,$(KBUILD_CFLAGS)) \
	-DMODULE $(modname_flags) $(basename_flags) -D__BINDGEN__ -fno-builtin -w -Wp,-MMD,$(depfile)

quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = $(BINDGEN) $< -o $@ --rust-target 1.85 --use-core --ctypes-prefix kernel::ffi \
	--no-doc-comments --no-derive-debug \
	--allowlist-item 'ficus_.*|$(c_names)' \
	--opaque-type 'task_struct|module|ns_common.*|mm_struct|sock|net_device|device|netns_.*' \
	-- $(bindgen_cflags); \
	sed -Ei 's/pub const ficus_/pub const /; s/pub fn ficus_(\w+)/$(pound)[link_name = "ficus_\1"] pub fn \1/' $@

targets += bindings_generated.rs
$(obj)/bindings_generated.rs: $(src)/src/linux/bindings.h FORCE
	$(call if_changed_dep,bindgen)

$(obj)/src/ficus.o: $(obj)/bindings_generated.rs

# Kbuild compiles a crate as one unit, from scratch. FICUS_QUICK=1 makes many units, which rustc
# keeps between builds: worse code, much sooner. Kbuild runs this under `set -e`, which `&&` would
# defeat.
ifdef FICUS_QUICK
RUSTFLAGS_REMOVE_src/ficus.o := -Ccodegen-units=% -Cdebuginfo=%
$(obj)/src/ficus.o: private cmd_rustc_o_rs = \
	$(rust_common_cmd) -Cincremental=$(obj)/incremental --emit=link=$@.a $<; \
	$(AR) d $@.a lib.rmeta; $(LD) $(KBUILD_LDFLAGS) -r --whole-archive $@.a -o $@ $(cmd_objtool)
endif

# Lints need no machine code, which is most of a build's time. FICUS_LINT=1 makes none.
ifdef FICUS_LINT
$(obj)/src/ficus.o: private cmd_rustc_o_rs = $(rust_common_cmd) --emit=metadata=$@ $<
endif
