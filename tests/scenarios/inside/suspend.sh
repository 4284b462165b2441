# shellcheck shell=bash
# The machine can suspend at any moment. All lab hosts are one machine, so they sleep together.

# Freezes every process as a suspend does, and thaws them a second later.
suspend_machine() {
  echo 1 >/sys/module/suspend/parameters/pm_test_delay
  echo freezer >/sys/power/pm_test
  echo freeze >/sys/power/state || fail "cannot suspend: $(dmesg | grep -A30 'refusing to freeze')"
}

expect_fetching() { expect test "$(counter b bytes_fetched)" -gt 0; }

test_a_host_suspends_while_idle_and_during_a_transfer() {
  replicate_on a b
  suspend_machine
  echo awake >a/file
  within 5 eventually expect_lines b/file awake

  lab delay a b 300
  head -c 12M /dev/urandom >a/large
  sync_volume a &
  eventually expect_volume a unpublished 0
  suspend_machine
  lab delay a b 0
  wait $!
  expect_replicas_alike
}

expect_asleep_in_ficus() { expect grep -q '\[ficus\]' "/proc/$1/stack"; }

test_a_host_suspends_while_programs_wait_for_a_dead_server() {
  local reader first
  replicate_on a
  hosts b
  share_volume a b --no-root-squash
  echo text >a/file
  mount_remote b a -o timeout=60
  expect_lines b/file text
  lab cut a b
  cat b/file >seen &
  reader=$!
  eventually expect_asleep_in_ficus $reader
  suspend_machine
  lab heal
  wait $reader
  expect_lines seen text

  # The second waits for a lock of the VFS, where it cannot be frozen, so the first has to give up.
  exec 7<b/file
  lab cut a b
  python3 -Ic 'import os; os.fchmod(7, 0o600)' 2>said &
  first=$!
  eventually expect_asleep_in_ficus $first
  python3 -Ic 'import os; os.fchmod(7, 0o640)' &
  eventually grep -q 'chmod_common' /proc/$!/stack
  suspend_machine
  lab heal
  wait $!
  ! wait $first || fail 'the first has not given up'
  expect grep -q 'Host is down' said
  exec 7<&-
  expect_stat a/file %a 640
}
