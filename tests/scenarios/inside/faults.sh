# shellcheck shell=bash
# A machine in trouble says so, loses nothing, and recovers once the cause is gone.

expect_trouble_with() { expect_equal "$(report "$1" replicas error host "$2")" "$3"; }

test_a_full_disk_holds_up_only_what_does_not_fit() {
  hosts a
  lab up --disk 24M b
  link_host b
  create_volume a
  share_volume a b
  add_replica b a
  mount_volume a
  mount_volume b
  echo old | tee a/{kept,removed} >/dev/null
  converge
  expect_error 'no space' dd if=/dev/zero of=b.root/srv/filler bs=64K
  head -c 2M /dev/urandom >a/large
  rm a/removed
  eventually expect_trouble_with b a ENOSPC
  expect_match_of 'ENOSPC|full|space' on b ficus status /mnt
  expect_error 'disk is full' on b ficus sync /mnt --timeout 2
  expect_error 'no space' dd if=/dev/zero of=b/local bs=1M count=4
  expect_absent b/large
  expect_lines b/kept old
  eventually expect_absent b/removed
  mv b/kept b/renamed
  rm b.root/srv/filler
  eventually expect_replicas_alike
  expect_names a large local renamed
  eventually expect_state b a in-sync
}

# Gives b's disk a new table: the device itself, or dm-flakey with FEATURE.
set_device() {
  local table="linear $device 0"
  [[ -z ${1:-} ]] || table="flakey $device 0 0 3600 1 $1"
  dmsetup load --noudevsync faulty --table "0 131072 $table"
  dmsetup resume --noudevsync --nolockfs faulty
}

mount_faulty() { on b mount -o errors=remount-ro /dev/mapper/faulty /srv/vol; }

test_a_failing_disk_gives_errors_and_takes_nothing_from_peers() {
  local device
  hosts a b
  modprobe dm-flakey
  truncate -s 64M image
  device=$(losetup --find --show image)
  dmsetup create --noudevsync faulty --table "0 131072 linear $device 0"
  dmsetup mknodes
  mkfs.ext4 -q -b 4096 -I 256 /dev/mapper/faulty
  mkdir b.root/srv/vol
  mount_faulty
  rmdir b.root/srv/vol/lost+found
  create_volume a
  share_volume a b
  add_replica b a
  mount_volume a
  mount_volume b

  # Data that cannot be read is not sent as anything else, and holds up no other file.
  lab cut a b
  head -c 100K /dev/urandom | tee expected >b/unreadable
  echo cached >b/readable
  eventually expect_volume b unpublished 0
  dd if=b/unreadable iflag=nocache count=0 status=none
  set_device error_reads
  expect_error 'input/output' cat b/unreadable
  lab heal
  eventually expect_volume b error EIO
  eventually expect_lines a/readable cached
  expect_absent a/unreadable
  set_device
  eventually cmp expected a/unreadable
  expect_volume b error -
  converge

  # ext4 gives up on a disk that it cannot write, until it is mounted again.
  set_device error_writes
  expect_error 'input/output|read-only' dd if=expected of=b/unwritten conv=fsync
  echo meanwhile >a/new
  eventually expect_match_of 'EROFS|EIO' report b replicas error host a
  expect_match_of 'EROFS|EIO|read-only|I/O' on b ficus status /mnt
  expect cmp expected b/unreadable
  set_device
  on b umount /mnt
  on b ficus volume detach vol
  on b umount /srv/vol
  mount_faulty
  mount_volume b
  converge
  expect_lines b/new meanwhile
  expect cmp expected a/unreadable
  on b ficus check vol
  lab stop b
  dmsetup remove --noudevsync faulty
  losetup -d "$device"
}

test_a_store_that_goes_read_only_is_read_and_catches_up_once_it_is_writable() {
  replicate_on a b
  echo sent >b/sent
  converge
  lab cut a b
  echo unsent >b/unsent
  sync b/unsent
  # This forces every disk to read-only, whatever is open on it.
  echo u >/proc/sysrq-trigger
  eventually expect_match_of '/srv ext4 ro' on b cat /proc/mounts
  eventually expect_match_of '/srv ext4 ro' on a cat /proc/mounts
  on a mount -o remount,rw /srv
  lab heal
  echo meanwhile >a/sent
  expect_error 'read-only' touch b/new
  eventually expect_trouble_with b a EROFS
  expect_lines b/sent sent
  on b mount -o remount,rw /srv
  eventually expect_lines b/sent meanwhile
  eventually expect_lines a/unsent unsent
  converge
  expect_conflicts
}

test_a_killed_daemon_and_a_clock_a_month_off_decide_nothing() {
  replicate_on a b
  date -s '+30 days' >/dev/null
  echo future | tee a/{overwritten,removed,contested} >/dev/null
  head -c 4M /dev/urandom >a/large
  kill -KILL "$(pgrep --ns "$(</lab/b/pid)" --nslist uts -x ficus-graftd)"
  converge
  expect_match "$(on b ficus status /mnt 2>&1)" 'ficus-graftd is not running'

  date -s '-60 days' >/dev/null
  on b sh -c 'echo disconnect a >/proc/ficus/control'
  echo past | tee b/{overwritten,contested} >/dev/null
  rm b/removed
  echo rival >a/contested
  lab daemon b start
  converge
  date -s '+30 days' >/dev/null
  expect_lines a/overwritten past
  expect_absent a/removed
  expect_output 'past rival' sh -c 'cat a/contested* | sort | xargs'
}
