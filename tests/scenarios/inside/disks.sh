# shellcheck shell=bash
# Which disks can hold a store, and what Ficus does when one is full or loses data.

# make_disk MOUNT-OPTIONS [MKFS-OPTION...]: a small ext4, at /disk on a.
make_disk() {
  rm -f image
  truncate -s 32M image
  mkfs.ext4 -q -b 4096 -I 256 -E assume_storage_prezeroed=1 "${@:2}" image >/dev/null
  mkdir -p a.root/disk
  on a mount -o "loop,$1" "$PWD/image" /disk
}

store_on_disk() {
  on a ficus volume create vol /disk/vol
  mount_volume a
}

remove_disk() { run a 'umount /mnt; ficus volume detach vol; umount /disk'; }

# expect_disk_refused PATTERN MOUNT-OPTIONS [MKFS-OPTION...]
expect_disk_refused() {
  make_disk "${@:2}"
  expect_refusal "$1" on a ficus volume create vol /disk/vol
  on a umount /disk
}

test_a_disk_that_cannot_keep_the_promises_is_refused_with_the_reason() {
  hosts a
  expect_disk_refused 'no journal.*tune2fs' rw -O ^has_journal
  expect_disk_refused 'noload' noload
  expect_disk_refused 'nobarrier' nobarrier
  expect_disk_refused '128-byte inodes' rw -I 128
  make_disk rw -O casefold
  mkdir a.root/disk/vol
  chattr +F a.root/disk/vol
  expect_refusal 'case.*chattr' on a ficus volume create vol /disk/vol
  on a umount /disk

  # A store that exists is refused too, also for an option that the mount table does not show.
  make_disk data=journal
  store_on_disk
  echo kept >a/file
  remove_disk
  on a mount -o loop,data=writeback "$PWD/image" /disk
  expect_refusal 'data=writeback.*data=ordered' mount_volume a
  on a umount /disk
  tune2fs -o journal_data_writeback image >/dev/null
  on a mount -o loop "$PWD/image" /disk
  expect_refusal 'data=writeback' mount_volume a
  on a umount /disk
  on a mount -o loop,data=ordered "$PWD/image" /disk
  mount_volume a
  expect_lines a/file kept
  remove_disk
}

flushes_of() {
  local counts
  read -ra counts <"/sys/block/${1##*/}/stat"
  echo "${counts[15]}"
}

test_with_an_external_journal_the_disk_with_the_data_is_flushed_too() {
  local journal disk before
  hosts a
  truncate -s 8M journal
  journal=$(losetup --find --show journal)
  mke2fs -q -b 4096 -O journal_dev "$journal"
  make_disk "journal_path=$journal" -J "device=$journal"
  disk=$(losetup --associated image --noheadings --output NAME)
  store_on_disk
  mkdir a/dir
  echo old >a/file
  sync_volume a

  before=$(flushes_of "$disk")
  sync a/dir
  expect test "$(flushes_of "$disk")" -gt "$before"
  # An overwrite leaves the journal no data to wait for.
  before=$(flushes_of "$disk")
  echo new 1<>a/file
  sync_volume a
  expect test "$(flushes_of "$disk")" -gt "$before"
  remove_disk
  losetup --detach "$journal"
}

test_syncfs_tells_each_descriptor_once_of_data_lost_in_writeback() {
  local loop sector
  hosts a
  truncate -s 32M image
  mkfs.ext4 -q -b 4096 -I 256 image
  loop=$(losetup --find --show image)
  export DM_DISABLE_UDEV=1
  dmsetup create lossy --table "0 65536 linear $loop 0"
  mkdir a.root/disk
  on a mount /dev/mapper/lossy /disk
  store_on_disk
  echo old >a/file
  sync a/file
  sector=$(filefrag -e -b512 a/file | awk '$1 == "0:" { print $4 + 0 }')
  dmsetup load lossy <<EOF
0 $sector linear $loop 0
$sector 8 error
$((sector + 8)) $((65536 - sector - 8)) linear $loop $((sector + 8))
EOF
  dmsetup resume --nolockfs lossy

  python3 -Ic "
import ctypes, os
syncfs = ctypes.CDLL(None).syncfs
one, other, file = os.open('a', 0), os.open('a', 0), os.open('a/file', os.O_WRONLY)
assert syncfs(one) == 0
os.write(file, b'new')
os.close(file)
# The loss comes first, and somebody else sees it.
syncfs(os.open('a.root/disk', 0))
results = [syncfs(one), syncfs(one), syncfs(other), syncfs(other)]
assert results == [-1, 0, -1, 0], results"
  remove_disk
  dmsetup remove lossy
  losetup --detach "$loop"
}

test_a_full_disk_gets_the_right_bytes_and_keeps_roots_reserve() {
  local long host
  hosts a b
  make_disk rw -m 10
  store_on_disk

  # The write runs out of room half way, and goes on when the kept version has given way.
  on a ficus policy set /mnt keep-versions=3 keep-space=20M
  head -c 8M /dev/zero >a/old
  sync_volume a
  rm a/old
  sync -f a/
  head -c 20M /dev/urandom >data
  expect test "$(stat -fc %f a/)" -lt $((20 * 256))
  dd if=data of=a/file bs=20M oflag=direct status=none
  expect cmp data a/file
  on a ficus policy set /mnt keep-versions=0
  rm a/file

  # The directory's one block has room for six more names.
  printf -v long %0253d 0
  install -d -o 1000 a/{from,to}
  touch "a/to/$long"{10..24} a/from/name-{10..29}
  on a ficus volume share vol b
  mount_remote b a
  sync_volume a
  sync -f a/
  expect_error 'no space' as_user a 1000 fallocate -l 32M /mnt/from/filler
  for host in a b; do
    expect_error 'no space' as_user $host 1000 sh -c 'mv /mnt/from/name-* /mnt/to'
  done
  expect_stat a/to %s 4096
  mv a/from/name-* a/to
  rm a/from/filler
  remove_disk
}
