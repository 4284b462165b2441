# shellcheck shell=bash
# mount.ficus keeps mount(8)'s conventions, and a line in fstab never strands a host.

fstab() { printf '%s 0 0\n' "$@" >a.root/etc/fstab; }
mounted() { on a findmnt --noheadings --output "$1" /mnt; }

expect_status() {
  local status=0
  "${@:2}" || status=$?
  expect_equal $status "$1"
}

test_the_mount_helper_keeps_the_conventions_of_mount() {
  hosts a
  create_volume a
  # mount(8) takes the name for this directory.
  mkdir a.root/vol
  fstab 'vol /mnt ficus defaults,_netdev,x-note=1,comment=x' 'missing /media ficus nofail'
  expect_output '' run a 'cd /; mount -a 2>&1; mount -a 2>&1'
  expect_output vol mounted SOURCE
  expect_match_of '^rw,nosuid,nodev,' mounted VFS-OPTIONS
  expect_refusal 'already mounted' on a mount /mnt
  on a mount -o remount,ro /mnt
  expect_match_of '^ro,nosuid,nodev,' mounted VFS-OPTIONS
  on a umount /mnt

  expect_status 32 on a mount -t ficus missing /mnt
  expect_status 32 on a mount -t ficus -o novel vol /mnt
  expect_status 1 on a mount.ficus vol
  on a mount.ficus vol /mnt -f
  expect_status 1 mounted SOURCE
  on a mount -s -t ficus.sub -o novel,timeout=9,newer=1,suid vol /mnt
  expect_match_of '^rw,nodev,.*timeout=9' mounted OPTIONS
  on a umount /mnt

  expect_status 1 as_user a 65534 mount /mnt
  expect_status 1 as_user a 65534 mount -t ficus vol /media
  fstab 'vol /mnt ficus user,noauto'
  as_user a 65534 env -C / mount /mnt
  expect_match_of '^rw,nosuid,nodev,noexec' mounted VFS-OPTIONS
  as_user a 65534 env -C / umount /mnt
}

test_without_the_module_a_line_in_fstab_shows_the_files_and_says_why() {
  replicate_on a
  echo kept >a/file
  run a 'umount /mnt; ficus volume detach vol'
  lab daemon a stop
  rmmod ficus
  echo 'install ficus false' >a.root/etc/modprobe.d/ficus.conf
  expect_refusal 'cannot load the ficus module' on a mount -t ficus vol /mnt

  fstab 'vol /mnt ficus defaults'
  expect_match_of 'cannot load the ficus module.*read-only' run a 'mount -a 2>&1'
  expect grep -q 'cannot load the ficus module' a.root/run/motd.d/ficus-vol
  expect_lines a/file kept
  expect_error read-only touch a/new

  # Absent contents look like this, and must not be read as zeros.
  truncate -s 1M a.root/srv/vol/absent
  expect_match_of 'Its files are in /srv/vol' run a 'mount /mnt 2>&1'
  expect_names a
  expect_error read-only touch a/new
  rm a.root/srv/vol/absent

  modprobe ficus
  on a mount /mnt
  expect_output ficus mounted FSTYPE
  expect_lines a/file kept
  expect_absent a.root/run/motd.d/ficus-vol
}
