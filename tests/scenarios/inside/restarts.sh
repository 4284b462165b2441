# shellcheck shell=bash
# Daemons, hosts and the module come and go.

test_replication_goes_on_without_the_daemons_and_a_restart_picks_up() {
  replicate_on a b
  for host in a b; do
    on $host sh -c 'kill -KILL $(pgrep --ns $$ --nslist uts -x ficus-graftd)'
  done
  echo without daemons >a/one
  eventually expect_lines b/one 'without daemons'

  # Only a daemon can make a new connection.
  on a sh -c 'echo disconnect b >/proc/ficus/control'
  eventually expect_peers b
  echo with new daemons >b/two
  lab daemon a start
  lab daemon b start
  eventually expect_lines a/two 'with new daemons'
  converge
}

test_a_stopped_host_keeps_its_files_and_catches_up() {
  replicate_on a b
  mkdir a/tree
  make_every_kind_of_file a/tree
  converge
  lab cut a b
  echo last words >b/unsent
  lab stop b
  change_in_every_way a/tree

  lab heal
  lab start b
  link_host b
  # Its replica is served before it is mounted.
  eventually expect_lines a/unsent 'last words'
  mount_volume b
  converge
  expect_conflicts
}

test_a_crashed_host_keeps_what_was_synced_and_converges() {
  replicate_on a b
  echo old | tee a/updated >a/untouched
  converge
  lab cut a b
  echo synced | tee b/updated >b/created
  sync b/updated b/created b/
  echo perhaps lost >b/unsynced
  lab crash b
  echo meanwhile >a/meanwhile

  boot b
  expect_lines b/created synced
  heal
  expect_lines a/created synced
  expect_lines a/updated synced
  expect_lines a/untouched old
  expect_lines b/meanwhile meanwhile
  expect_conflicts
}

test_a_version_that_a_peer_has_seen_survives_its_writers_crash() {
  replicate_on a b
  echo never synced >a/file
  eventually expect_lines b/file 'never synced'
  lab crash a
  lab cut a b
  boot a
  expect_lines a/file 'never synced'
  echo written on >>a/file
  heal
  expect_lines b/file 'never synced' 'written on'
  expect_conflicts
}

test_the_module_unloads_with_volumes_attached_and_peers_connected() {
  replicate_on a b
  expect_error 'in use' rmmod ficus
  echo just before >a/before
  on a umount /mnt
  on b umount /mnt
  expect_volume a mounts 0
  expect_peers a b
  rmmod ficus
  expect_absent /proc/ficus

  modprobe ficus
  for host in a b; do
    on $host ficus volume attach --all
    mount_volume $host
  done
  echo just after >b/after
  converge
  expect_names b after before
}

expect_checkpoint_after() { expect test "$(counter "$1" checkpoints)" -gt "$2"; }

test_a_crash_is_recovered_from_by_the_journal() {
  replicate_on a b
  mkdir a/{quiet,busy}
  touch a/quiet/{1..300}
  echo old | tee a/busy/{edited,moved,removed} >/dev/null
  converge
  local before
  for _ in 1 2; do
    before=$(counter a checkpoints)
    touch a/busy
    eventually expect_checkpoint_after a "$before"
  done
  lab cut a b
  echo new | tee a/busy/{edited,made} >/dev/null
  mv a/busy/moved a/renamed
  rm a/busy/removed
  sync a/busy/{edited,made} a/busy
  lab crash a
  boot a
  expect_equal "$(counter a scans)" 0
  expect test "$(counter a files_recovered)" -lt 20
  heal
  expect_names b/busy edited made
  expect_lines b/busy/edited new
  expect_lines b/renamed old
  on a ficus check vol
}
