# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# A connection outlasts its keys and a few lost packets, and comes back soon after an outage.

# Only b dials, as a laptop behind a NAT does.
laptop_and_server() {
  replicate_on a b
  on a ficus peer add b "$(on b ficus host key)" --no-dial
  redial
}

redial() {
  run a 'echo disconnect b >/proc/ficus/control'
  eventually expect_output dialed report b peers direction
  converge
}

# The two ends of b's connection.
ends() { on b ss -Htn state established dport = 7391 | awk '{ print $3, $4 }'; }

tls_counter() { on "$1" awk -v name="$2" '$1 == name { print $2 }' /proc/net/tls_stat; }

test_keys_are_renewed_within_one_connection_and_with_no_daemon() {
  local host before
  laptop_and_server
  for host in a b; do
    lab daemon $host stop
    on $host ficus-graftd --rekey-after 10 &>>"/lab/$host/log" &
  done
  redial
  before=$(ends)
  for host in a b; do
    lab daemon $host stop
    head -c 3M /dev/urandom >"$host/from-$host"
  done
  converge
  expect_output "$before" ends
  for host in a b; do
    expect test "$(tls_counter $host TlsTxRekeyOk)" -ge 3
    expect test "$(tls_counter $host TlsRxRekeyOk)" -ge 3
  done
}

# Both ends of the connection have a keepalive that has not been answered, after one that was not.
expect_lost_keepalives() {
  local host
  for host in a b; do
    expect_match_of 'keepalive,[^,]*,[2-9]' on $host ss -Htno state established
  done
}

test_an_idle_connection_outlasts_lost_keepalives_and_a_lost_one_is_soon_made_again() {
  local before
  laptop_and_server
  before=$(ends)
  # The last notifications are acknowledged meanwhile.
  nap 10
  lab cut a b
  eventually expect_lost_keepalives
  lab heal
  converge
  expect_output "$before" ends

  # Only the server has something to send, so only it notices.
  nap 1
  lab cut a b
  echo news >a/file
  eventually expect_peers a
  expect_peers b a
  lab heal
  within 5 eventually expect_lines b/file news
}

test_a_host_that_has_slept_replaces_the_connection_that_its_peer_has_given_up() {
  local daemon
  laptop_and_server
  lab daemon a stop
  daemon=$(pgrep --ns "$(</lab/b/pid)" --nslist uts -x ficus-graftd)
  kill -STOP "$daemon"
  nap 1
  lab cut a b
  echo news >a/file
  expect_match_of '^vol: waiting for b' on a ficus status
  eventually expect_peers a
  lab daemon a start
  lab heal
  kill -CONT "$daemon"
  within 5 eventually expect_lines b/file news
}
