# shellcheck shell=bash disable=SC2016
# A host with no replica goes on when the one that it uses stops answering.

# c uses a's replica, and b has another.
with_two_servers() {
  replicate_on a b
  hosts c
  share_volume a c --no-root-squash
  echo first >a/file
  head -c 6M /dev/urandom | tee original >a/large
  converge
  eventually expect_peers c a b
  lab delay c b 150
  mount_remote c a
  expect_output a report c remotes host
}

with_one_server() {
  hosts a c
  create_volume a
  share_volume a c --no-root-squash
  mount_volume a
  echo first >a/file
  mount_remote c a "$@"
}

test_work_goes_on_at_another_replica_within_five_seconds() {
  with_two_servers
  lab cut c a
  within 5 expect_lines c/file first
  expect_output b report c remotes host
  echo second >c/file
  eventually expect_lines a/file second
}

test_open_files_and_listings_move_to_another_replica() {
  with_two_servers
  mkdir a/many
  touch a/many/{1..1500}
  converge
  mkfifo go
  python3 -c "
import os
reader, writer = open('c/large', 'rb', 0), os.open('c/file', os.O_RDWR | os.O_APPEND)
listing = os.scandir('c/many')
names, data = [next(listing).name], reader.read(1000)
os.write(writer, b'before\n')
open('go').read()
os.write(writer, b'after\n')
os.close(writer)
assert data + reader.readall() == open('original', 'rb').read()
assert sorted(names + [entry.name for entry in listing]) == sorted(map(str, range(1, 1501)))" &
  exec 7>go
  lab crash a
  exec 7>&-
  wait $!
  expect_lines b/file first before after
}

test_writes_that_only_the_lost_replica_had_are_made_again_on_another() {
  with_two_servers
  lab cut a b
  exec 7>>c/file
  echo second >&7
  expect_lines a/file first second
  lab crash a
  echo third >&7
  exec 7>&-
  expect_lines b/file first second third
}

test_writes_that_cannot_be_kept_are_reported_by_fsync_and_close() {
  with_one_server -o timeout=2
  mkfifo go
  python3 -c "
import os, errno
def fails(call, file):
    try: call(file)
    except OSError as error: return error.errno == errno.EHOSTDOWN
synced, closed = (os.open(name, os.O_WRONLY | os.O_CREAT) for name in ('c/one', 'c/two'))
for file in synced, closed: os.write(file, b'accepted')
open('go').read()
assert fails(os.fsync, synced) and fails(os.close, closed)" &
  exec 7>go
  lab cut c a
  exec 7>&-
  wait $!
}

test_a_reader_is_never_given_the_rest_of_another_version() {
  with_two_servers
  lab cut a b
  head -c 6M /dev/zero >a/large
  exec 7<c/large
  head -c 1000 <&7 >/dev/null
  lab cut c a
  expect_error 'stale' cmp -n 6000000 - /dev/zero <&7
  exec 7<&-
  expect cmp original c/large
}

test_an_older_version_is_not_shown_again_while_the_newer_can_be_reached() {
  with_two_servers
  lab cut a b
  echo newer >a/file
  expect_lines c/file newer
  lab cut c a
  expect_lines c/file first
  # With this, neither replica has all that the other has.
  echo made on b >c/other
  lab heal c a
  eventually expect_peers c a b
  throughout 2 expect_lines c/file newer
  expect_lines c/other 'made on b'
}

test_with_no_replica_in_reach_calls_fail_in_time_and_work_after_healing() {
  with_two_servers
  lab cut c a
  lab cut c b
  within 7 expect_error 'host is down' cat c/file
  within 7 expect_error 'host is down' ls c/
  within 7 expect_error 'host is down' touch c/new
  expect_match_of 'no replica is answering' on c ficus status
  lab heal
  eventually expect_lines c/file first
}

test_a_wait_for_a_dead_server_can_be_killed() {
  with_one_server -o timeout=100
  head -c 4M /dev/urandom >a/large
  mkfifo go killed
  python3 -c "
import os, time
reader, writer = os.open('c/large', os.O_RDONLY), os.open('c/file', os.O_WRONLY)
os.write(writer, b'FIRST')
open('go').read()
for wait in lambda: os.read(reader, 9), lambda: os.fsync(writer), lambda: os.listdir('c'):
    child = os.fork() or os._exit(wait() and 0)
    time.sleep(1)
    os.kill(child, 9)
    assert os.waitpid(child, 0)[1] == 9
open('killed').read()
os.close(writer)" &
  exec 7>go
  lab cut c a
  exec 7>&-
  within 15 tee killed </dev/null
  lab heal
  wait $!
  expect_lines a/file FIRST
}

test_a_dead_server_or_daemon_does_not_hold_up_an_unmount() {
  with_one_server -o timeout=100
  echo changed >c/file
  mkdir c/dir
  on c sh -c 'kill -STOP $(pgrep --ns $$ --nslist uts -x ficus-graftd)'
  lab cut c a
  within 4 on c umount /mnt
  expect_output '' report c remotes volume
  on c sh -c 'kill -CONT $(pgrep --ns $$ --nslist uts -x ficus-graftd)'
}
