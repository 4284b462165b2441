# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# Hosts that have never met pair with a token, find each other, and change or lose their keys.

# Makes hosts that know nothing of each other. The first has the volume, with one file.
strangers() {
  local host
  hosts "$@"
  for host; do : >"$host.root/etc/ficus/peers"; done
  for host; do eventually expect_peers "$host"; done
  create_volume "$1"
  mount_volume "$1"
  echo hello >"$1/greeting"
}

token_from() { on "$1" ficus invite vol --json "${@:2}" | jq -r .token; }

# join_with HOST TOKEN [OPTION...]
join_with() {
  on "$1" ficus join "$2" /srv/vol "${@:3}"
  replicas+=("$1")
  mount_volume "$1"
  expect_lines "$1/greeting" hello
}

# Its daemon's answers to those who dial it go nowhere, as behind a NAT.
let_only_dial_out() { on "$1" ip rule add ipproto tcp sport 7391 blackhole; }

hang_up() { run "$1" "echo disconnect $2 >/proc/ficus/control"; }

expect_trust() {
  expect_equal "$(on "$1" ficus peer list | awk 'NR > 1 { print $1 ":" $5 }' | sort | xargs)" "${*:2}"
}

test_a_token_works_once_and_a_mistake_does_not_spend_it() {
  local line token brief
  strangers a b c
  line=$(on a ficus invite vol 2>&1)
  expect_match "$line" '^ficus join (ficus1-[A-Za-z0-9_-]+) /srv/ficus/vol$'
  token=${BASH_REMATCH[1]}
  expect_error 'permission denied' as_user a 1000 ls /etc/ficus/invitations
  expect_refusal 'cut short or mistyped' on b ficus join "${token%??}" /srv/vol
  expect_refusal 'not on ext4' on b ficus join "$token" /run/vol
  expect_refusal 'another key answers' on b ficus join "$token" /srv/vol --address c
  on a ficus peer add b "$(printf '%064d' 1)" --no-dial
  expect_refusal 'name b belongs to another key' on b ficus join "$token" /srv/vol
  on a ficus peer remove b
  expect_output '' run b "$line 2>&1"
  mount_volume b
  expect_lines b/greeting hello

  # With another invitation open, a stranger gets as far as showing its secret.
  brief=$(token_from a --expires 1s)
  line=$(token_from a)
  expect_refusal 'has been used' on c ficus join "$token" /srv/vol
  eventually expect_output 1 eval 'on a ficus invite --list --json | jq length'
  expect_refusal 'has expired' on c ficus join "$brief" /srv/vol
  on a ficus invite vol --cancel
  expect_refusal 'was cancelled' on c ficus join "$line" /srv/vol
  expect_equal "$(report a shares host | sort | xargs)" 'a b'
  expect_trust a b:paired
  expect_trust c
}

test_a_third_host_that_only_dials_out_reaches_the_others_until_it_is_revoked() {
  strangers a b c
  let_only_dial_out c
  other_volume b private
  join_with b "$(token_from a)"
  join_with c "$(token_from a)"
  eventually expect_peers c a b
  expect_trust b a:paired c:introduced
  expect_error 'not shared' on c mount -t ficus b:private /srv
  expect_refusal 'not a peer' on b ficus volume share private c

  # They find each other again with their inviter gone.
  lab stop a
  lab stop c
  boot c
  let_only_dial_out c
  echo direct >c/note
  eventually expect_lines b/note direct

  boot a
  on a ficus peer revoke c
  sync_volume a --with b
  eventually expect_peers b a
  expect_trust b a:paired
  expect_peers a b

  # It comes back under a new key, with its work, and the old key stays out.
  echo meanwhile >c/note
  on c umount /mnt
  on c ficus host rotate
  join_with c "$(token_from b)"
  eventually expect_peers a b c
  eventually expect_lines a/note meanwhile
  expect_output "$(on c ficus host key)" report a shares key host c
}

test_an_inviter_that_only_dials_out_calls_its_guest() {
  local line
  strangers a b
  let_only_dial_out a
  exec 5< <(on a ficus invite vol --read-only --dial b; echo "exit $?")
  read -ra line <&5
  # The inviter is kept waiting, so that the command can be looked at.
  lab cut a b
  join_with b "${line[2]}" &
  eventually expect pgrep -f 'ficus join - /srv/vol'
  lab heal
  wait $!
  expect_output 'exit 0' cat <&5
  expect_match_of '^b [0-9a-f]+ b(:7391)?$' grep ^b a.root/etc/ficus/peers
  expect_volume b access ro
}

test_hosts_pair_over_ipv6_and_follow_a_change_of_address() {
  local host
  strangers a b
  lab cut a b
  on a ip link add six type veth peer name six netns "$(</lab/b/pid)"
  for host in a b; do run $host "ip link set six up; ip address add fd00::$host/64 dev six nodad"; done
  join_with b "$(token_from a)"
  expect_match_of 'fd00::a' on b ficus peer list

  # Then b can only dial out, and a is no longer where b's peers file says.
  let_only_dial_out b
  on a ip address delete fd00::a/64 dev six
  lab heal
  for host in a b; do hang_up $host "$(tr ab ba <<<$host)"; done
  echo moved >a/note
  eventually expect_lines b/note moved
}

test_a_new_key_takes_the_place_of_the_old_even_at_a_host_that_was_away() {
  local old new
  strangers a b c
  let_only_dial_out c
  join_with b "$(token_from a)"
  join_with c "$(token_from a --read-only)"
  converge
  old=$(on a ficus host key)
  expect_refusal 'unmount it' on a ficus host rotate
  expect_output "$old" on a ficus host key

  lab stop c
  echo unsent >a/work
  on a umount /mnt
  read -r _ new < <(on a ficus host rotate)
  expect test "$new" != "$old"
  mount_volume a
  boot c
  let_only_dial_out c
  eventually expect grep -q "^a $new" b.root/etc/ficus/peers
  eventually expect grep -q "^a $new" c.root/etc/ficus/peers
  converge
  expect_lines c/work unsent
  expect_output "$new" report b shares key host a

  # A read-only host cannot move its own grant, and gets no more than it had.
  on c umount /mnt
  read -r _ new < <(on c ficus host rotate)
  mount_volume c
  echo later >b/news
  converge
  expect_output "$new" report a shares key host c
  expect_output ro report a shares access host c
  expect_conflicts
  eventually expect_match_of '^vol: in sync' on a ficus status
}

# Rotates HOST's key, and prints the new one.
rotate() {
  on "$1" umount /mnt
  on "$1" ficus host rotate | cut -d ' ' -f 2
  mount_volume "$1"
}

test_replicas_that_cannot_write_follow_the_only_writer_and_rotate_while_apart() {
  local host new
  hosts a b c
  create_volume a
  share_volume a b --read-only
  share_volume a c --second-class
  for host in b c; do add_replica $host a; done
  for host in a b c; do mount_volume $host; done
  echo first | tee a/doomed >c/adopted
  converge
  rotate a >/dev/null
  echo second >a/file
  converge

  lab cut a b
  lab cut a c
  rm a/doomed
  echo unsent >c/work
  echo again >>c/adopted
  for host in b c; do new=$(rotate $host); done
  expect_volume b access ro
  expect_output "$new" rotate c
  heal
  expect_names b adopted file work
  expect_lines a/adopted first again
  expect_conflicts
  expect_output second-class report a shares access key "$new"
  eventually expect_only_new_replicas
}

expect_only_new_replicas() {
  expect_equal "$(report a replicas state | sort | xargs)" 'forgotten forgotten forgotten in-sync in-sync local'
}

test_a_change_of_key_reaches_a_volume_that_was_not_attached() {
  local new
  replicate_on a b
  on a umount /mnt
  on a ficus volume detach vol
  new=$(rotate b)
  eventually expect grep -q "^b $new" a.root/etc/ficus/peers
  lab stop a
  boot a
  echo after >b/file
  eventually expect_lines a/file after
  eventually expect_output "$new" report a shares key host b
}

test_a_change_of_key_that_is_heard_late_does_not_undo_a_revocation() {
  local new
  replicate_on a b c
  lab cut a c
  lab cut b c
  # This makes c's clock the highest.
  seq -f c/%g 200 | xargs touch
  new=$(rotate b)
  sync_volume b --with a
  on a ficus peer revoke b
  lab heal b c
  eventually expect grep -q "^b $new" c.root/etc/ficus/peers
  lab heal
  sync_volume a --with c
  expect_output '' report a shares key host b
  expect_output '' report c shares key host b
}

test_a_token_readmits_no_key_takes_no_name_and_outlasts_a_busy_inviter() {
  local token
  strangers a b c d
  token=$(token_from a)
  exec 5<a.root/etc/ficus/.lock
  flock 5
  expect_refusal 'the token is still good' on b ficus join "$token" /srv/vol
  exec 5<&-
  join_with b "$token"
  join_with c "$(token_from a)"
  converge

  # Another host goes by the name of one that b has been introduced to.
  other_volume d other
  on d hostname c
  expect_refusal 'name c belongs to another key here' \
    on b ficus join "$(on d ficus invite other --json | jq -r .token)" /srv/other

  on a ficus peer remove c
  expect_refusal 'has been taken away there' on c ficus join "$(token_from a --read-only)" /srv/vol
  expect_trust a b:paired
}

test_a_removed_host_stays_out_under_a_new_key_and_in_a_volume_that_was_detached() {
  local new
  replicate_on a b c
  other_volume a other b
  on a ficus volume detach other
  lab cut a b
  lab cut a c
  new=$(rotate b)
  eventually expect_output "$new" report c shares key host b
  on a ficus peer remove b
  on a ficus volume attach other
  lab heal
  for host in c a; do eventually expect_output '' report $host shares key host b; done
  echo secret >a/later
  sync_volume a --with c
  expect_trust a c:paired
  expect_peers a c
  expect_absent b/later
  expect_error '' grep -q "introduces b" /lab/a/log
}

test_two_running_hosts_with_one_key_are_named_and_the_first_keeps_its_connection() {
  replicate_on a b
  hosts c
  lab daemon c stop
  cat b.root/etc/ficus/host.key >c.root/etc/ficus/host.key
  grep '^a ' b.root/etc/ficus/peers >c.root/etc/ficus/peers
  on a ficus peer remove c
  lab daemon c start
  eventually expect_match_of '^vol: two hosts are running as b.*same key.*remove /etc/ficus/host.key' \
    as_user a 1000 ficus status
  expect_match_of 'same key: a turns this one away' run c 'ficus status 2>&1'
  expect_output '[false,["b"]]' eval "on a ficus status --json | jq -c '.[] | [.in_sync, .twins]'"
  expect_peers c
  echo still >b/file
  converge
}
