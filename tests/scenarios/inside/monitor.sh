# shellcheck shell=bash
# ficus_monitor counts and times operations wherever it is slipped in.

# Prints COLUMN of OPERATION for the monitor NAME on a. Usage: meter NAME OPERATION COLUMN
meter() {
  paste <(report a monitors operation name "$1") <(report a monitors "$3" name "$1") |
    sed -n "s/^$2\t//p"
}

test_a_monitor_above_the_logical_layer_counts_operations_and_follows_grafts() {
  hosts a
  create_volume a
  other_volume a far
  mkdir a.root/plain
  on a mount -t ficus -o prune=77 vol /plain
  on a ficus graft add /plain/far far
  expect_refusal 'exactly one lower' on a mount -t ficus_monitor top /mnt
  expect_refusal 'from its lower mount' on a mount -t ficus_monitor -o lower=/plain,prune=5 top /mnt
  on a mount -t ficus_monitor -o lower=/plain top /mnt
  expect_match_of '^ficus_monitor .*prune=77' on a findmnt -no FSTYPE,OPTIONS /mnt

  dd if=/dev/zero of=a/file bs=1000 count=3 conv=fsync status=none
  dd if=a/file of=/dev/null bs=500 count=4 status=none
  expect_equal "$(meter top create calls) $(meter top sync_file calls)" '1 1'
  expect_equal "$(meter top write calls) $(meter top write bytes)" '3 3000'
  expect_equal "$(meter top read calls) $(meter top read bytes)" '4 2000'
  expect test "$(meter top lookup errors)" -gt 0
  expect test "$(meter top write nanoseconds)" -gt "$(meter top write longest)"
  expect_stat a.root/plain/file %s 3000

  expect_output far on a cat /mnt/far/name
  expect_output ficus on a findmnt -no FSTYPE /mnt/far
  expect_match_of vol on a ficus status /mnt
  expect_operations_as_on_ext4 a/tree a.root/srv/reference
  on a umount /mnt
  expect_output '' report a monitors name
}

test_monitors_fit_below_the_logical_layer() {
  hosts a b
  create_volume a
  share_volume a b --no-root-squash
  add_replica b a
  mount_volume b
  mkdir a.root/{local,far}
  on a ficus volume detach vol
  on a mount -t ficus_phys /srv/vol /local
  on a mount -t ficus_xport b:vol /far
  on a mount -t ficus_monitor -o lower=/local disk /local
  on a mount -t ficus_monitor -o lower=/far network /far
  on a mount -t ficus -o lower=/local,lower=/far none /mnt

  echo above >a/one
  expect_equal "$(meter disk write bytes) $(meter network write bytes)" '6 0'
  echo from b >b/two
  eventually expect_lines a/two 'from b'
  expect test "$(meter network changes calls)" -gt 0
  echo remote >a.root/far/three
  expect_lines b/three remote
  expect_equal "$(meter network write bytes)" 7
}
