# shellcheck shell=bash
# Installs and upgrades the packages in a chroot, where nothing is started or loaded.

system=${work:?}/system

in_system() {
  unshare --mount bash -euc '
    mount --rbind /dev "$1/dev"
    mount -t proc -o ro proc "$1/proc"
    exec chroot "$1" env -i PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive \
      ${http_proxy:+"http_proxy=$http_proxy"} "${@:2}"
  ' in_system "$system" "$@"
}

fail() {
  echo "FAILED ${step:?}: $*"
  echo "${passed:?} passed, 1 failed"
  exit 1
}

# The log holds what the last such command printed.
logged() { "$@" </dev/null &>"$work/log" || fail_with_log "$*"; }
fail_with_log() { tail -n 40 "$work/log" && fail "$@"; }
# apt runs dpkg on a terminal, whose lines end in CRLF.
was_said() { [[ $(tr -d '\r\n' <"$work/log") == *"$1"* ]]; }

apt_get() { logged in_system apt-get -y --no-install-recommends "$@"; }
install_ficus() { apt_get install --reinstall /tmp/ficus-{dkms,tools}.deb; }

expect_warning() {
  was_said 'DO NOT REBOOT' || fail_with_log 'there was no warning'
  was_said "$1" || fail_with_log "the warning did not say: $1"
}

expect_module() { in_system modinfo -k "$1" ficus &>/dev/null || fail_with_log "$1 has no module"; }
expect_no_warning() { ! was_said 'DO NOT REBOOT' || fail_with_log 'there was a warning'; }

make_system() {
  logged mmdebstrap --mode=root --variant=apt --dpkgopt=force-unsafe-io \
    --include=systemd-sysv,udev,dbus,iproute2,kmod,e2fsprogs,initramfs-tools,zstd trixie "$system"
  cp "${root:?}/etc/apt/sources.list.d/backports.list" "$system/etc/apt/sources.list.d"
  install /dev/stdin "$system/usr/sbin/policy-rc.d" <<<$'#!/bin/sh\nexit 101'
  printf '%s\n' MODULES=list COMPRESSLEVEL=1 >"$system/etc/initramfs-tools/conf.d/small"
  # Left to udev, the driver for the notes could come after their mount.
  printf '%s\n' virtio_{pci,blk,net} ext4 9p 9pnet_virtio >>"$system/etc/initramfs-tools/modules"
  cp "${packages[0]:?}" "$system/tmp/ficus-dkms.deb"
  cp "${packages[1]:?}" "$system/tmp/ficus-tools.deb"
  apt_get update
  read -r older older_version < <(newest_kernel in_system "${older_series:?}") ||
    fail "trixie-backports has no $older_series kernel"
  read -r newer newer_version < <(newest_kernel in_system "${series:?}") ||
    fail "trixie-backports has no $series kernel"
}

a_missing_source_is_named() {
  make_system
  # The headers bring those two libraries from backports, which trixie's -dev packages do not fit.
  apt_get install -t trixie-backports "linux-"{image,headers}"-$older" lib{dw,elf}-dev
  install_ficus
  expect_warning "install linux-source-$older_series=$older_version"
}

the_module_is_built_when_the_source_comes() {
  apt_get install "linux-source-$older_series=$older_version"
  expect_module "$older"
  expect_no_warning
}

# By then, the source of the running kernel has been replaced.
an_upgrade_of_ficus_before_the_reboot_keeps_the_running_kernels_module() {
  apt_get install -t trixie-backports "linux-image-$newer" "linux-source-$older_series-"
  [[ $newer == "$older" ]] || expect_warning "install linux-headers-$newer"
  install_ficus
  was_said "Building module" || fail_with_log 'nothing was built'
  expect_module "$older"
}

a_new_series_finds_its_source() {
  local source
  apt_get install -t trixie-backports "linux-headers-$newer"
  source=$(in_system dpkg-query -Wf "\${Version}" "linux-source-$series")
  [[ -n $source ]] || fail "nothing brought linux-source-$series"
  # Debian publishes a source days before its signed kernel, and no dependency can ask for the older.
  if [[ $source != "$newer_version" ]]; then
    expect_warning "install linux-source-$series=$newer_version"
    apt_get install --allow-downgrades "linux-source-$series=$newer_version"
  fi
  expect_module "$newer"
  expect_no_warning
}

# Makes /future/NAME.deb of what is in the directory /future/NAME. Usage: make_package NAME VERSION [FIELD]
make_package() {
  mkdir -p "$system/future/$1/DEBIAN"
  printf '%s\n' "Package: $1" "Version: $2" 'Architecture: amd64' 'Maintainer: nobody' "${@:3}" \
    'Description: stands for a kernel' >"$system/future/$1/DEBIAN/control"
  logged in_system dpkg-deb --build "/future/$1"
}

a_series_that_is_too_new_is_kept_back_or_named() {
  local future=7.99.1+deb13-amd64 list=$system/etc/apt/sources.list.d/future.list command
  make_package linux-image-amd64 "${newer%%+*}-1"
  logged in_system dpkg --install /future/linux-image-amd64.deb
  install -D /dev/null "$system/future/linux-image-$future/boot/vmlinuz-$future"
  make_package "linux-image-$future" 7.99.1-1
  make_package linux-image-amd64 7.99.1-1 "Depends: linux-image-$future"
  logged in_system sh -c 'cd /future && dpkg-scanpackages . >Packages'
  echo 'deb [trusted=yes] file:/future ./' >"$list"
  apt_get update

  for command in 'upgrade --with-new-pkgs' dist-upgrade; do
    # shellcheck disable=SC2086 # a command and its option
    apt_get --simulate $command
    ! was_said 'Inst linux-image-amd64' || fail_with_log "$command did not keep the kernel back"
    ! was_said 'Remv ficus' || fail_with_log "$command would remove Ficus"
  done
  apt_get install "linux-image-$future"
  expect_warning 'is not of a supported series'
  was_said 'Linux 7.99.1-1 is kept back' || fail_with_log 'nothing said that a kernel is kept back'
  apt_get purge "linux-image-$future"
  expect_no_warning
  rm "$list"
}
