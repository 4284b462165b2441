# shellcheck shell=bash
# A descriptor or a cached name that is older than a peer's change gives no rights that are gone.

# Runs Python as the user with the number UID, or as root for 0, with the shell's descriptors.
python_as() { setpriv --reuid "$1" --regid "$1" --clear-groups python3 -Ic "import os; $2"; }

make_file() {
  echo data >"$1"
  chown "$2:$2" "$1"
  chmod "$3" "$1"
}

# Waits for a change from b without looking at the file through a's mount.
expect_stored() { eventually expect_stat "a.root/srv/vol/$1" '%a %u' "$2"; }

test_a_former_owner_cannot_set_an_acl_through_a_descriptor() {
  replicate_on a b
  make_file a/file 1000 644
  converge
  exec 7<a/file
  chown 0:0 b/file
  chmod 600 b/file
  expect_stored file '600 0'
  expect_error 'not permitted' python_as 1000 "os.setxattr(7, 'system.posix_acl_access',
    bytes.fromhex('02000000 01000700ffffffff 04000700ffffffff 20000700ffffffff'))"
  exec 7<&-
  expect_stat a/file %a 600
}

test_setuid_bits_from_a_peer_are_cleared_through_older_descriptors() {
  replicate_on a b
  make_file a/truncated 0 666
  make_file a/given 1000 755
  make_file a/closed 0 4666
  converge
  exec 7<>a/truncated 8<a/given 9<>a/closed
  chmod 4777 b/truncated
  chmod 4755 b/given
  chmod 600 b/closed
  # The store keeps setuid programs without their execute bits.
  expect_stored truncated '4666 0'
  expect_stored given '4644 1000'
  expect_stored closed '600 0'
  python_as 1000 'os.ftruncate(7, 1); os.ftruncate(9, 1)'
  python_as 0 'os.fchown(8, 0, 0)'
  exec 7<&- 8<&- 9<&-
  converge
  expect_stat b/truncated %a 777
  expect_stat b/given '%a %u' '755 0'
  expect_stat b/closed %a 600
}

test_root_writing_through_a_users_descriptor_keeps_setuid_everywhere() {
  replicate_on a b
  make_file a/file 0 4666
  converge
  exec 7<a/.
  python_as 0 "os.seteuid(1000); file = os.open('file', os.O_RDWR, dir_fd=7)
os.seteuid(0); os.write(file, b'x')"
  exec 7<&-
  expect_stat a.root/srv/vol/file %a 4666
  converge
}

test_a_splice_that_waits_for_its_pipe_holds_up_nothing() {
  replicate_on a b
  mkfifo pipe
  exec 7<>pipe 8>a/file
  python_as 0 "os.write(8, b'ready\n'); os.splice(7, 8, 100)" &
  local splicer=$!
  exec 8>&-
  eventually expect_lines b/file ready
  timeout 20 chmod 600 a/file
  echo spliced >&7
  wait "$splicer"
  exec 7>&-
  converge
  expect_lines b/file ready spliced
}

test_a_sticky_directory_binds_users_of_a_remote_mount() {
  hosts a b
  create_volume a
  share_volume a b
  mount_volume a
  eventually expect_peers b a
  on b mount -t ficus a:vol /mnt
  mkdir -m 1777 a/tmp
  make_file a/tmp/file 1000 644
  exec 7<a/tmp 8<b/tmp
  # One process, so that the name that b has cached is still fresh.
  expect_error 'not permitted' python_as 0 "os.stat('file', dir_fd=8); os.unlink('file', dir_fd=7)
os.close(os.open('file', os.O_CREAT, dir_fd=7)); os.seteuid(1000); os.unlink('file', dir_fd=8)"
  exec 7<&- 8<&-
  expect_stat a/tmp/file %u 0
}

used_mib() { on "$1" df -m --output=used /srv | tail -n 1; }

expect_used_below() { expect test "$(used_mib "$1")" -lt "$2"; }

test_a_file_that_a_peer_removed_keeps_no_space_for_having_been_read() {
  replicate_on a b
  local limit=$(($(used_mib b) + 8))
  head -c 16M /dev/urandom >a/large
  converge
  expect test "$(used_mib b)" -gt "$limit"
  rm a/large
  eventually expect_used_below b "$limit"
}
