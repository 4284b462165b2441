# shellcheck shell=bash
# A removed file's space comes back once every replica knows of the removal, and no sooner.

store_mib() { du -sm "$1.root/srv/vol" | cut -f1; }

expect_held() {
  expect test "$(report "$1" volumes removed)" -gt 0
}

expect_reclaimed() {
  expect_volume "$1" removed 0
  expect test "$(store_mib "$1")" -lt 4
}

write_eight_mib() {
  mkdir "$1"
  head -c 8M /dev/urandom >"$1/large"
  touch "$1"/small-{1..20}
}

test_a_single_replica_frees_space_by_itself() {
  replicate_on a
  write_eight_mib a/dir
  eventually expect_volume a unpublished 0
  expect test "$(store_mib a)" -ge 8
  rm -r a/dir
  eventually expect_reclaimed a
}

test_connected_replicas_free_space_within_seconds() {
  replicate_on a b c
  write_eight_mib a/dir
  converge
  rm -r b/dir
  converge
  for host in a b c; do patience=$((${patience:?} / 3)) eventually expect_reclaimed $host; done
  expect test "$(counter b reclaimed)" -ge 21
}

test_a_replica_that_was_away_holds_up_reclamation_and_resurrects_nothing() {
  replicate_on a b c
  write_eight_mib a/dir
  converge
  lab stop c
  rm -r a/dir
  sync_volume a --with b
  expect_names b
  throughout 4 expect_held a

  boot c
  converge
  for host in a b c; do eventually expect_reclaimed $host; done
  expect_names c
  expect_conflicts
}

test_forgetting_a_lost_replica_frees_what_it_held_up() {
  replicate_on a b c
  write_eight_mib a/dir
  converge
  lab crash c
  rm -r a/dir
  sync_volume a --with b
  throughout 2 expect_held b

  on a ficus replica forget vol c
  eventually expect_reclaimed a
  eventually expect_reclaimed b
  expect_state b c forgotten
  sync_volume a
}

test_a_burst_of_removals_frees_its_inodes_and_reaches_the_peer_unasked() {
  local free
  replicate_on a b c
  mkdir a/{one,two}
  touch a/{one,two}/{1..200}
  converge
  # Reclaiming the tombstones would take inodes of its own.
  lab stop c
  free=$(stat -f -c %d a/)

  rm a/one/*
  expect_output $((free + 200)) stat -f -c %d a/
  rm a/two/*
  eventually expect_output $((free + 400)) stat -f -c %d a.root/srv
  for dir in one two; do eventually expect_names b.root/srv/vol/$dir; done
}
