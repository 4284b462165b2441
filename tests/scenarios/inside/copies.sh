# shellcheck shell=bash
# Policies on where contents are stored.

# a is full, the other hosts are skeletal, and the whole volume has POLICY.
with_policy() {
  local host
  hosts a "${@:2}"
  create_volume a
  share_volume a "${@:2}"
  mount_volume a
  for host in "${@:2}"; do
    add_replica "$host" a --skeletal
    mount_volume "$host"
  done
  setfattr -n user.ficus.policy -v "$1" a/
  sync_volume a
}

# So many replicas store the file.
expect_copies() {
  expect_equal "$(on a ficus where "/mnt/$1" --json | jq 'map(select(.state == "stored")) | length')" "$2"
}

test_skeletal_replicas_keep_a_file_between_its_bounds() {
  with_policy min-replicas=2,max-replicas=2 b c
  lab cut a b
  lab cut a c
  echo data >a/file
  eventually expect_match_of '1 file under-replicated.*/file: 1 of 2 copies' on a ficus status
  lab heal
  eventually expect_copies file 2
  eventually expect_output 0 eval 'on a ficus status --json | jq ".[0].under_replicated"'
  sync_volume a
  expect_lines b/file data
  expect_lines c/file data
  eventually expect_copies file 2
  expect_error 'min-replicas' on a ficus evict /mnt/file
}

test_with_migrate_off_files_are_read_and_run_and_stay_absent() {
  with_policy migrate=off b
  head -c 3M /dev/urandom | tee original >a/large
  cp /usr/bin/echo a/program
  sync_volume a
  expect cmp original b/large
  cp b/large copy
  expect cmp original copy
  expect_output runs b/program runs
  cp /usr/bin/basename a/program
  sync_volume a
  expect_output anew b/program /runs/anew
  expect_copies large 1
  expect_copies program 1
  expect_equal "$(counter b files_fetched)" 0

  exec 7<b/large
  echo more | tee -a original >>b/large
  expect cmp original - <&7
  exec 7<&-
  lab cut a b
  expect_error 'host is down' cat b/program
}
