# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# What an administrator is shown: status, differences, progress, findings and metrics.

# Prints all that a command on HOST shows on a terminal, and its exit status.
at_terminal() {
  on "$1" env TERM=xterm python3 -c '
import os, pty, sys
print("exit", os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))' "${@:2}" </dev/null
}

expect_finding() {
  local findings
  findings=$(on "$1" ficus doctor --json 2>/dev/null) || true
  expect_match "$(jq -r --arg of "$2" '.[] | select(.subject == $of) | .level + ": " + .message' \
    <<<"$findings")" "$3"
}

test_status_diff_and_metrics_follow_a_partition_and_its_conflict() {
  replicate_on a b
  printf 'same\nold\n' >a/file
  converge
  on a ficus status --watch >watched &
  eventually expect grep -q 'vol: in sync' watched
  expect_match_of $'\e\\[32min sync' at_terminal a ficus status
  expect_match_of '^vol: in sync' at_terminal a env NO_COLOR=1 ficus status

  lab cut a b
  printf 'same\nfrom a\n' >a/file
  printf 'same\nfrom b\e[2J\n' >b/file
  eventually expect grep -q '1 change may be only on this host' watched
  expect_match_of 'ficus_volume_in_sync\{volume="vol"\} 0' on a ficus metrics
  heal
  expect_match_of 'ficus_volume_conflicts\{volume="vol"\} 1' on a ficus metrics
  on a ficus conflicts /mnt --diff >differences
  expect grep -qx '[-+]from a' differences
  expect grep -qx '[-+]from b\\033\[2J' differences
  expect_error '' grep -q $'\e' differences watched

  on a umount /mnt
  on a mount -t ficus -o conflicts=block vol /mnt
  expect_output "$(tail -n 6 differences)" \
    eval "on a ficus conflicts /mnt --diff --json | jq -j '.[0].versions[1].diff'"
}

test_long_work_shows_its_rate_and_time_left_on_a_terminal() {
  local token bar='\[[=> ]+\] [0-9]+ [a-z]+ left, [0-9.]+ [KM]iB/s.*exit 0'
  hosts a b
  create_volume a
  mount_volume a
  head -c 2M /dev/urandom | split -b 512K - a/part-
  on a ficus volume limit vol --send 500K
  expect_output 512000 eval 'on a ficus volume limit vol --json | jq .send'
  token=$(on a ficus invite vol --json | jq -r .token)
  expect_match_of "copying vol $bar" at_terminal b ficus join "$token" /srv/vol
}

# A frozen disk and a slow link make the work long, however fast the machine is.
test_creating_and_checking_a_volume_show_how_far_they_have_got() {
  hosts a b
  mkdir a.root/srv/vol
  seq 300 | split -a 3 -l 1 - a.root/srv/vol/
  fsfreeze --freeze a.root/srv
  at_terminal a ficus volume create vol /srv/vol >shown &
  eventually expect grep -q 'creating vol \[' shown
  fsfreeze --unfreeze a.root/srv
  wait $!
  expect_output 300 counter a files_scanned

  on a ficus volume detach vol
  fsfreeze --freeze a.root/srv
  run a 'echo attach vol /srv/vol >/proc/ficus/control' &
  eventually expect_output 0 report a opening files volume vol
  fsfreeze --unfreeze a.root/srv
  wait $!
  expect_output '' report a opening volume

  share_volume a b
  add_replica b a
  eventually expect_state a b in-sync
  lab delay a b 2000
  expect_match_of 'checking vol \[[=> ]+\] [0-9]+ [a-z]+ left, .*/s.*exit 0' at_terminal a ficus check vol
  expect_equal "$(counter a files_checked) $(counter a bytes_checked)" "300 $(seq 300 | wc -c)"
}

test_the_doctor_names_each_fault_and_its_cure() {
  replicate_on a b
  chmod 700 a.root/srv
  expect_output '["ok"]' eval "on a ficus doctor --json | jq -c 'map(.level) | unique'"

  lab daemon a stop
  on b ficus peer remove a
  eventually expect_peers a
  expect_finding a daemon '^problem: .*not running; start it'
  eventually expect_finding a 'peer b' '^problem: .*does not trust this host.*ficus peer add'
  expect_refusal 'found 2 problems' run a 'ficus doctor >/dev/null'
  echo 'lost /srv/lost' >>a.root/etc/voltab
  expect_finding a 'store of lost' '^problem: .*mount its disk'
  echo 'bad' >>a.root/etc/voltab
  expect_finding a voltab '^problem: /etc/voltab:[0-9]+: '
}

traced() { dmesg | sed -n 's/^.*\] ficus: \(propagation\|reconciliation\|grafting\): /\1: /p'; }

test_dynamic_debug_traces_the_topics_that_are_switched_on_and_names_no_file() {
  local control=/proc/dynamic_debug/control
  replicate_on a b
  other_volume b far a
  dmesg --clear
  echo 'module ficus format propagation +p' >$control
  echo four >a/secret
  converge
  expect_match_of 'propagation: vol: announced peer=[0-9a-f]+ head=' traced
  expect_match_of 'propagation: vol: fetched file=[^ ]+ version=[^ ]+ size=5 bytes=5' traced
  expect_error '' grep -v ^propagation <(traced)

  echo 'module ficus +p' >$control
  rm a/secret
  converge
  expect_match_of 'vol: pass-begins peer=.*vol: merged file=.*vol: pass-ends .* stalled=0 error=-' traced
  on a ficus graft add /mnt/point b:far
  expect_output far on a cat /mnt/point/name
  expect_match_of 'grafting: far: sought listed=1.*grafting: far: grafted replica=remote' traced
  expect_error '' grep -E 'secret|point' <(traced)

  echo 'module ficus -p' >$control
  dmesg --clear
  echo more >a/other
  sync_volume a
  expect_output '' traced
}
