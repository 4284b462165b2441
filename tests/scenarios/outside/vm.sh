# shellcheck shell=bash
# scripts/vm reports faithfully, and Ficus works across machines and processors.

vm() {
  # shellcheck disable=SC2086 # a list of options
  "${scenarios:?}/../../scripts/vm" $VM_OPTIONS --timeout 900 "$@"
}

test_two_separate_vms_replicate() {
  vm --share . --listen wire -- tests/scenarios/lib/separate-vm a &
  local first=$!
  vm --share . --dial wire -- tests/scenarios/lib/separate-vm b
  wait $first
}

test_writers_on_several_processors_lose_nothing() {
  vm --cpus 2 -- tests/scenarios/lib/play inside/concurrency.sh writers_on_both_hosts_at_once_lose_nothing
}

test_the_vm_passes_on_streams_and_exit_status() {
  local status=0
  head -c 300000 /dev/urandom >input
  vm -- sh -c 'cat; nproc >/dev/stderr; exit 7' <input >output 2>errors || status=$?
  expect_equal $status 7
  expect cmp input output
  expect_lines errors 2
}

test_a_kernel_warning_or_a_timeout_fails_the_run() {
  expect_error 'WARNING: planted.*the kernel reported a fault' \
    vm -- sh -c 'echo "<4>WARNING: planted" >/dev/kmsg'
  expect_error 'not over after 2 seconds' vm --timeout 2 -- sleep 600
}

test_a_silent_boot_fails_at_once_and_shows_where() {
  within 60 expect_error 'CPU#1[[:space:]]+[RE]IP=.*the boot hung' vm --boot-timeout 0 -- sleep 600
}
