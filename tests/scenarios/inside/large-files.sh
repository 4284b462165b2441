# shellcheck shell=bash
# Of a large file only what has changed travels, and no faster than it may.

share_image() {
  replicate_on a b
  head -c 12M /dev/urandom >a/image
  converge
}

# poke FILE BLOCK [OPERAND OF DD...]
poke() { dd if=/dev/urandom of="$1" bs=4K seek="$2" count=1 conv=notrunc status=none "${@:3}"; }

# The replicas converge after COMMAND, for at most so many KiB on the wire.
expect_cost() {
  local before
  before=$(report b peers received host a)
  "${@:2}"
  converge
  expect test $(($(report b peers received host a) - before)) -le $(($1 * 1024))
}

test_a_small_change_to_a_large_file_is_sent_alone_and_written_in_place() {
  local inode
  share_image
  chmod 4755 a/image
  inode=$(stat -c %i b.root/srv/vol/image)
  expect_cost 24 poke a/image 1000
  expect_cost 24 poke a/image 7 oflag=direct
  expect_cost 24 poke a/image 0 oflag=append
  expect_cost 24 fallocate --punch-hole --offset 1M --length 2M a/image
  expect test "$(stat -c %b b/image)" -le $((11 * 2048))
  expect_cost 24 truncate -s 9000001 a/image
  expect_cost 24 truncate -s 14M a/image
  expect_equal "$(counter b bytes_compared) $(counter b files_patched)" '0 6'
  expect_stat b.root/srv/vol/image %i:%a "$inode:4644"
  expect_stat b/image %a 4755
  expect_absent b.root/srv/vol/.ficus/patch-data
}

test_sums_find_changes_that_were_not_tracked() {
  share_image
  expect_cost 48 map-write a/image 4096 </dev/null
  cp a/image saved
  poke saved 100
  lab cut a b
  cp saved a/new
  mv a/new a/image
  expect_cost 48 lab heal
  expect test "$(counter b bytes_compared)" -ge $((24 << 20))
}

test_a_reader_of_a_large_file_keeps_its_version() {
  share_image
  cp b/image old
  exec 3<b/image
  expect_cost 24 poke a/image 1000
  expect cmp old - <&3
  exec 3<&-
  expect_equal "$(counter b files_patched)" 0
}

# A slow machine only makes less arrive.
expect_to_arrive_slowly() {
  local start=$SECONDS before fetched
  before=$(counter b bytes_fetched)
  head -c 4M /dev/urandom >"a/$1"
  eventually expect_fetched_more_than $((before + 100000))
  fetched=$(($(counter b bytes_fetched) - before))
  expect test "$fetched" -le $(((SECONDS - start + 2) * 64 * 1024))
}

expect_fetched_more_than() { expect test "$(counter b bytes_fetched)" -gt "$1"; }

test_limits_on_sending_and_receiving_hold_and_last() {
  replicate_on a b
  expect_error 'least is 16K' on a ficus volume limit vol --send 5
  on a ficus volume limit vol --send 64K
  expect_to_arrive_slowly one
  on a ficus volume limit vol --send none
  converge

  sed -i 's/defaults/receive=64k/' b.root/etc/voltab
  eventually expect_volume b receive 65536
  lab stop b
  boot b
  expect_output 'send=none receive=64K' on b ficus volume limit vol
  expect_to_arrive_slowly two
  on b ficus volume limit vol --receive none
  converge
}
