# shellcheck shell=bash disable=SC2016
# A host with no replica uses another's.

# b has a's volume mounted, and the options are those of its share.
with_a_client() {
  hosts a b
  create_volume a
  share_volume a b "$@"
  mount_volume a
  mount_remote b a
}

received() { report b peers received host a; }
sent() { report b peers sent host a; }

test_a_remote_mount_takes_every_operation_as_ext4_does() {
  with_a_client --no-root-squash
  expect_operations_as_on_ext4 b/tree b.root/srv/reference
  expect_same_tree --replicas b.root/srv/reference a/tree
  expect_match_of 'using the replica on a' on b ficus status /mnt
}

test_a_remote_file_is_read_ahead_and_then_served_from_the_cache() {
  with_a_client
  head -c 8M /dev/urandom | tee original >a/large
  eventually expect_volume a unpublished 0
  local asked had
  asked=$(sent)
  expect cmp original b/large
  # A request is about 50 bytes, and the file has 2,048 pages.
  expect test $(($(sent) - asked)) -lt 10000
  had=$(received)
  expect cmp original b/large
  expect test $(($(received) - had)) -lt 10000
}

test_remote_writes_wait_in_the_cache_and_close_sends_them() {
  with_a_client --no-root-squash
  python3 -c "
import os
file = os.open('b/file', os.O_WRONLY | os.O_CREAT)
for _ in range(1000): os.write(file, b'0123456789')
assert os.stat('a/file').st_size == 0
os.close(file)
assert open('a/file').read() == '0123456789' * 1000"
}

test_an_open_sees_what_was_closed_before_it_on_any_host() {
  with_a_client --no-root-squash
  # One process, so that no cache has time to expire. Size and mtime stay the same throughout.
  python3 -c "
import os
def put(path, text):
    with open(path, 'r+') as file: file.write(text)
    os.utime(path, (1, 1))
open('a/file', 'w').close()
for round in range(10):
    for writer, reader in ('ab', 'ba'):
        text = f'{writer}{round}'
        put(writer + '/file', text)
        assert open(reader + '/file').read() == text, text
    assert not os.path.exists(f'b/new{round}')
    open(f'a/new{round}', 'w').write('new')
    assert open(f'b/new{round}').read() == 'new'
    os.rename(f'a/new{round}', 'a/file')
    assert open('b/file').read() == 'new'
    os.truncate('a/file', 0)"
}

test_a_remote_file_can_be_mapped_shared_and_run() {
  with_a_client --no-root-squash
  echo 0123456789 >b/file
  map-write b/file 3 XYZ </dev/null >/dev/null
  expect_lines a/file 012XYZ6789
  cp /usr/bin/sleep b/program
  on b /mnt/program 4 &
  eventually expect pgrep -x program
  cp /usr/bin/false a/draft
  mv a/draft a/program
  expect_error '' on b /mnt/program
  wait $!
  echo 'int main(void) { return 0; }' >b/main.c
  run b 'cd /mnt && cc -o main main.c && ./main'
}

test_a_remote_file_outlives_its_name_and_a_reader_follows_its_growth() {
  with_a_client --no-root-squash
  exec 7<>b/scratch
  exec 8<b/scratch
  rm b/scratch
  echo still here >&7
  expect_output 'still here' cat <&8
  expect_output 0 stat -Lc %h /dev/fd/7
  exec 7<&- 8<&-

  echo one >a/log
  exec 7<b/log
  expect_output one cat <&7
  echo two >>a/log
  expect_output two timeout 20 bash -c 'until read -r line; do sleep 0.2; done; echo "$line"' <&7
  exec 7<&-
}

test_the_server_squashes_root_unless_told_otherwise() {
  with_a_client
  mkdir -m 1777 a/open
  install -m 600 /etc/hosts a/secret
  install -d -m 700 -o 1000 a/home
  expect_error 'permission denied' cat b/secret
  expect_error 'permission denied' touch b/new
  expect_error 'permission denied' ls b/home/
  echo mine >b/open/file
  expect_stat a/open/file %u:%g 65534:65534
  # These the client allows its root, so only the server refuses them.
  expect_error 'not permitted' chown 0 b/open/file
  expect_error 'not permitted' chmod 644 b/secret
  expect_error 'not permitted' mknod b/open/disk b 7 0
  expect_error 'not permitted' setfattr -n trusted.x -v y b/open/file
  as_user b 1000 sh -c 'echo theirs >/mnt/home/file'
  expect_stat a/home/file %u 1000
  expect_output squashed report a shares root host b

  share_volume a b --no-root-squash
  on b umount /mnt
  mount_remote b a
  expect cmp /etc/hosts b/secret
  share_volume a b --read-only
  expect_error 'read-only' touch b/open/file
}

test_a_mount_prefers_a_local_replica_and_then_the_nearest() {
  replicate_on a b
  hosts c
  share_volume a c
  sync_volume a
  eventually expect_peers c a b
  lab delay c a 400
  mount_remote c a
  expect_output b report c remotes host
  on c umount /mnt
  mount_remote c a -o replica=a
  expect_output a report c remotes host

  on b umount /mnt
  mount_remote b a
  expect_volume b mounts 1
  expect_output '' report b remotes host
}

test_a_program_can_ask_for_a_replica_or_a_version() {
  replicate_on a b
  hosts c
  share_volume a c
  echo old >a/file
  converge
  eventually expect_peers c a b
  mount_remote c a -o replica=a
  lab cut a b
  echo new >a/file
  eventually expect_volume a unpublished 0
  expect_lines 'c/file;replica=a' new
  expect_lines 'c/file;replica=b' old
  expect_lines "c/file;version=$(on c ficus where /mnt/file --json | jq -r '.[1].version')" old
  expect_error 'differ' cmp c/file 'c/file;replica=b'
  expect_error 'read-only|denied' dd if=/etc/hosts of='c/file;replica=b' conv=nocreat
  expect_error 'no such file' cat 'c/file;version=0123456789abcdef-1'
  expect_error 'host is down' cat 'a/file;replica=b'
  lab heal
  converge
  expect_lines 'a/file;replica=b' new
  echo real >'a/file;replica=b'
  expect_lines 'c/file;replica=b' real
}

test_an_open_takes_a_newer_version_that_has_been_announced() {
  replicate_on a b
  echo old >a/file
  converge
  lab delay a b 100
  # The version is two round trips behind its announcement.
  python3 -c "
import sys
def announced(): return 'new_versions 0' not in open(sys.argv[1]).read()
open('a/file', 'w').write('new')
while not announced() and open('b.root/srv/vol/file').read() != 'new': pass
assert open('b/file').read() == 'new'" "/proc/$(</lab/b/pid)/net/ficus/stats"
}

test_an_exclusive_create_on_a_remote_mount_finds_a_name_that_it_has_not_seen() {
  replicate_on a
  hosts b
  share_volume a b --no-root-squash
  mount_remote b a
  echo theirs >a/taken
  # Whoever looks while the create is on its way sees the file too.
  lab delay a b 600
  ls -d b/.
  expect_error 'file exists' dd if=/dev/null of=b/taken conv=excl &
  nap 0.3
  expect test -e b/taken
  wait $!
  lab delay a b 0
  expect_lines b/taken theirs
  echo ours | dd of=b/free conv=excl status=none
  expect_lines a/free ours
}

# An NFS client would otherwise keep the old contents under the new time for good.
test_a_read_is_no_older_than_the_stat_before_it_even_while_a_writer_has_the_file() {
  local line
  replicate_on a
  hosts b
  share_volume a b --no-root-squash
  mount_remote b a
  exec 3>b/file
  echo written >&3
  exec 4<b/file 5<b/file
  read -ru 4 line
  expect_equal "$line" written
  echo updated >a/file
  eventually expect_stat b/file %y "$(stat -c %y a/file)"
  read -ru 5 line
  expect_equal "$line" updated
  exec 3>&- 4<&- 5<&-
}
