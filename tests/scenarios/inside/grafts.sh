# shellcheck shell=bash disable=SC2016
# Graft points, and the volumes that appear at them.

# HOST has exactly these grafts, each given as PATH@HOST, in sorted order.
expect_grafts() {
  local paths hosts
  paths=$(report "$1" grafts path) hosts=$(report "$1" grafts host)
  expect_equal "$(paste -d@ <(echo "$paths") <(echo "$hosts") | sed '/^@$/d' | sort | xargs)" "${*:2}"
}

# The graft point PATH on HOST lists replicas on exactly these hosts.
expect_listed() {
  expect_equal "$(on "$1" ficus graft show "$2" --json | jq -r '[.replicas[].host] | join(" ")')" "${*:3}"
}

# a has "vol" mounted, with b's volume "far" at /mnt/far.
with_a_graft() {
  hosts a b "$@"
  create_volume a
  mount_volume a
  other_volume b far a "$@" --no-root-squash
  on a ficus graft add /mnt/far b:far
}

test_walking_into_a_graft_point_grafts_its_volume_and_listing_it_does_not() {
  with_a_graft
  on a ls -lA /mnt >/dev/null
  expect_output directory on a stat -c %F /mnt/far
  expect_grafts a
  expect_output far run a 'cd /mnt/far && cat name'
  expect_grafts a /mnt/far@b
  expect_equal "$(report a grafts volume) $(report a grafts replica)" "far $(report b volumes replica)"
  run a 'echo from a >/mnt/far/new'
  expect_lines b.root/srv/far/new 'from a'
  on a umount /mnt
  expect_grafts a
}

test_a_graft_point_is_a_directory_of_entries_that_replicates() {
  with_a_graft c
  share_volume a c
  add_replica c a
  mount_volume c
  expect_names c.root/srv/vol/far "$(report b volumes replica)@b"
  expect_output far on c cat /mnt/far/name
  expect_refusal 'exists' on a ficus graft add /mnt/far b:far
  expect_refusal 'into itself' on a ficus graft add /mnt/self vol
  expect_refusal 'unknown volume' on a ficus graft add /mnt/none b:none
  expect_refusal 'not a graft point' on a ficus graft remove /mnt/.ficus
  expect_error 'denied|root' as_user a 1000 ficus graft add /mnt/mine b:far
  expect_error 'not permitted' setfattr -n trusted.ficus.graft -v x a/
}

test_a_graft_point_can_be_renamed_repeated_and_removed_even_while_grafted() {
  with_a_graft
  run a 'mkdir /mnt/dir; cat /mnt/far/name >/dev/null; mv /mnt/far /mnt/dir/moved'
  on a ficus graft add /mnt/again b:far
  expect_output $'far\nfar' on a cat /mnt/dir/moved/name /mnt/again/name
  expect_grafts a /mnt/again@b /mnt/dir/moved@b
  run a 'echo both >/mnt/again/file; test /mnt/again/file -ef /mnt/dir/moved/file'
  expect_error 'in use' run a 'cd /mnt/again && ficus graft remove /mnt/again'
  on a ficus graft remove /mnt/again
  on a rmdir /mnt/dir/moved
  expect_names a dir
  expect_absent a/dir/moved
  on a mkdir /mnt/again
  expect_output '' on a ls /mnt/again/
  expect_lines b.root/srv/far/file both
}

test_many_processes_arriving_at_once_cause_one_graft() {
  with_a_graft
  lab delay a b 100
  expect_output 20 run a 'for _ in {1..20}; do cat /mnt/far/name & done | grep -c far'
  expect_grafts a /mnt/far@b
  expect_output 1 on a grep -c ' /mnt/far ' /proc/self/mounts
  expect_output far report a remotes volume
}

test_an_idle_graft_is_pruned_and_a_busy_one_is_not() {
  with_a_graft
  other_volume a near
  on a ficus graft add /mnt/near near
  on a umount /mnt
  on a mount -t ficus -o prune=2 vol /mnt
  mkfifo hold
  run a "cd /mnt/near; cat ../far/name >/dev/null; touch $PWD/inside; read -r _ <$PWD/hold" &
  eventually expect test -e inside
  eventually expect_grafts a /mnt/near@a
  throughout 5 expect_grafts a /mnt/near@a
  echo >hold
  wait $!
  eventually expect_grafts a
  expect_output far on a cat /mnt/far/name
  expect_refusal 'prune takes' on a mount -t ficus -o prune=soon vol /mnt
}

test_a_host_stops_though_a_graft_is_pruned_meanwhile_but_not_while_one_is_busy() {
  with_a_graft
  mkdir busy pruning
  printf '#!/bin/sh\ncd /mnt/far; exec /usr/bin/umount "$@"\n' >busy/umount
  printf '#!/bin/sh\nficus graft prune; exec /usr/bin/umount "$@"\n' >pruning/umount
  chmod +x {busy,pruning}/umount
  expect_output far on a cat /mnt/far/name
  expect_error '/mnt/far: target is busy' env "PATH=$PWD/busy:$PATH" lab stop a
  expect_grafts a /mnt/far@b
  expect_output '' env "PATH=$PWD/pruning:$PATH" lab stop a
}

test_the_daemons_attach_a_volume_from_voltab_when_it_is_walked_into() {
  with_a_graft
  other_volume a near
  on a ficus graft add /mnt/near near
  for host in a b; do
    sed -i '/^\(near\|far\) /s/defaults/noauto/' $host.root/etc/voltab
    lab stop $host
    lab start $host
    link_host $host
  done
  mount_volume a
  expect_output vol report a volumes name
  expect_output '' report b volumes name
  expect_output $'near\nfar' on a cat /mnt/near/name /mnt/far/name
  expect_grafts a /mnt/far@b /mnt/near@a

  # What is attached or connected needs no daemon, and what was detached on purpose stays so.
  on a ficus volume detach near
  expect_error 'host is down|no such device' on a cat /mnt/near/name
  on a ficus graft prune
  lab daemon a stop
  expect_output far on a cat /mnt/far/name
}

test_replicas_added_on_both_sides_of_a_partition_are_both_listed() {
  replicate_on a b
  hosts c d
  other_volume a far b c d
  on b ficus replica add far /srv/far --from a
  on a ficus graft add /mnt/far far
  sync_volume a
  for pair in 'a b' 'a d' 'c b' 'c d'; do lab cut "${pair% *}" "${pair#* }"; done
  on c ficus replica add far /srv/far --from a
  on d ficus replica add far /srv/far --from b
  eventually expect_listed a /mnt/far a b c
  eventually expect_listed b /mnt/far a b d
  lab heal
  for host in a b; do eventually expect_listed $host /mnt/far a b c d; done
  sync_volume a
  expect_conflicts
}

test_a_graft_point_removed_on_one_side_and_changed_on_the_other_is_an_orphan() {
  replicate_on a b
  hosts c
  other_volume b far a c
  on a ficus graft add /mnt/far b:far
  sync_volume a
  lab cut a b
  on a ficus graft remove /mnt/far
  on c ficus replica add far /srv/far --from b
  eventually expect_listed b /mnt/far b c
  lab heal
  sync_volume a
  expect_names a
  expect_conflicts orphan
  expect_listed a /mnt/.ficus/orphans/far c
  on a mv /mnt/.ficus/orphans/far /mnt/back
  expect_output far on a cat /mnt/back/name
  sync_volume a
  expect_conflicts
  expect_listed b /mnt/back b c
}

test_stale_entries_are_passed_over_and_lead_to_no_stranger() {
  with_a_graft c stranger
  on c ficus replica add far /srv/far --from b
  on stranger ficus replica add far /srv/far --from b
  eventually expect_listed a /mnt/far b c stranger
  lab daemon stranger stop
  on a ficus peer remove stranger
  eventually expect_peers a b c
  # Any call from a would be counted here.
  local callers=$PWD/callers
  on stranger timeout 200 python3 -c "
import socket
server = socket.create_server(('', 7391))
log = open('$callers', 'w', buffering=1)
while True: print(server.accept()[1][0], file=log)" &
  eventually expect test -e "$callers"

  on b ficus volume detach far
  expect_output far on a cat /mnt/far/name
  expect_grafts a /mnt/far@c
  on a ficus graft prune
  on c ficus volume detach far
  within 8 expect_error 'host is down' on a cat /mnt/far/name
  expect_peers a b c
  expect_error '' grep -xF "$(awk '$2 == "a" { print $1 }' /etc/hosts)" "$callers"
  expect_output 'b c' eval "on a ficus peer list --json | jq -r 'map(.host) | join(\" \")'"
}

test_volumes_keep_their_own_identities_and_nothing_crosses_between_them() {
  with_a_graft
  other_volume a near
  on a ficus graft add /mnt/near near
  head -c 100K /dev/urandom | tee a/data a.root/srv/copy >/dev/null
  run a 'cp /mnt/data /mnt/far/data; cp /mnt/data /mnt/near/data; ln /mnt/far/data /mnt/far/twin'
  for dir in far near; do
    expect_error 'cross-device' on a ln /mnt/data /mnt/$dir/link
    expect_error 'cross-device' on a mv --no-copy /mnt/data /mnt/$dir/moved
  done
  expect_output '9 8' run a 'ids=$(find /mnt -printf "%D:%i\n"); echo $(wc -l <<<"$ids") $(sort -u <<<"$ids" | wc -l)'
  expect_match_of '^3[0-9][0-9]\s' on a du -sk /mnt
  run a 'mkdir /srv/out; tar -C /mnt -c . | tar -C /srv/out -x'
  for file in data far/data far/twin near/data; do expect cmp a.root/srv/copy a.root/srv/out/$file; done
  expect_stat a.root/srv/out/far/twin %h 2
}

test_a_loop_of_grafts_ends_with_an_error() {
  with_a_graft
  share_volume a b
  on a ficus graft add /mnt/far/back vol
  expect_error 'too many levels' on a ls /mnt/far/back/
  expect_error 'too many levels' on a timeout 60 find /mnt
  expect_grafts a /mnt/far@b
}

test_grafted_and_remote_volumes_are_nosuid_and_nodev_unless_this_host_says_otherwise() {
  hosts a b
  create_volume a
  # What the top mount asks for its own volume does not pass to grafts.
  on a mount -t ficus -o suid,dev vol /mnt
  for pair in a:near b:far; do
    mkdir "${pair%:*}.root/srv/${pair#*:}"
    install -m 4755 /usr/bin/id "${pair%:*}.root/srv/${pair#*:}/id"
    mknod -m 666 "${pair%:*}.root/srv/${pair#*:}/null" c 1 3
    on "${pair%:*}" ficus volume create "${pair#*:}" "/srv/${pair#*:}"
  done
  on b ficus volume share far a
  run a 'ficus graft add /mnt/near near; ficus graft add /mnt/far b:far; mkdir /remote'
  on a mount -t ficus b:far /remote
  expect_match_of 'nosuid,nodev' on a findmnt -no OPTIONS /remote
  for dir in /mnt/near /mnt/far /remote; do
    expect_output 1000 as_user a 1000 $dir/id -u
    expect_error 'permission denied' on a cat $dir/null
  done
  # In a namespace of their own, users may change a graft's flags.
  on a ficus graft prune
  for dir in /mnt/near /mnt/far; do
    expect_error 'permission denied' as_user a 1000 unshare -Urm python3 -c "
import ctypes, os
os.chdir('$dir')
assert ctypes.CDLL(None).mount(None, b'.', None, 32 | 4096 | 1 << 21, None) == 0
open('null')"
  done

  run a 'umount /mnt /remote; mount -t ficus -o remote_suid,remote_dev vol /mnt'
  on a mount -t ficus -o suid,dev b:far /remote
  for dir in /mnt/near /mnt/far /remote; do
    expect_output 0 as_user a 1000 $dir/id -u
    on a cat $dir/null
  done
}

test_three_nested_volumes_are_crossed_from_a_fourth_host_while_a_server_is_cut_off() {
  hosts a b c d
  create_volume a
  mount_volume a
  share_volume a d
  other_volume b middle a c d
  other_volume c inner a b d
  on c mount -t ficus inner /mnt
  head -c 12M /dev/urandom | tee original >c/large
  on b ficus replica add inner /srv/inner --from c
  on b mount -t ficus middle /mnt
  on b ficus graft add /mnt/inner inner
  on a ficus graft add /mnt/middle b:middle
  lab delay d a 30
  lab delay d c 30
  # Further still, so that the innermost volume is read from c at first.
  lab delay d b 300
  mount_remote d a

  mkfifo go
  run d "{ head -c 2M; touch $PWD/begun; read -r _ <$PWD/go; cat; } </mnt/middle/inner/large >$PWD/copy" &
  eventually expect test -e begun
  expect_grafts d /mnt/middle/inner@c /mnt/middle@b
  lab cut d c
  echo >go
  wait $!
  expect cmp original copy
  expect_output inner on d cat /mnt/middle/inner/name
  expect_grafts d /mnt/middle/inner@b /mnt/middle@b
  expect_output '' report d volumes name

  # A graft can be used, and unmounted, without the hosts of the volume that it is in.
  lab cut d a
  sleep 1
  within 5 expect_output middle on d cat /mnt/middle/name
  lab cut d b
  sleep 1
  within 6 on d umount /mnt/middle/inner /mnt/middle /mnt
}

test_ten_thousand_graft_points_cost_nothing_until_they_are_used() {
  hosts a
  create_volume a
  mount_volume a
  other_volume a near
  on a python3 -c "
import os
dir, control = os.open('/mnt', os.O_PATH), os.open('/proc/ficus/control', os.O_RDWR)
for number in range(10000):
    os.write(control, b'graft %d g%d near' % (dir, number))
    assert os.read(control, 99) == b'ok\n'"
  lab stop a
  echo 2 >/proc/sys/vm/drop_caches
  local before
  before=$(cut -f1 /proc/sys/fs/inode-nr)
  boot a
  expect_equal "$(counter a scans | xargs)" '0 0'
  expect_output near on a cat /mnt/g9999/name
  expect_grafts a /mnt/g9999@a
  expect_output 2 on a grep -c ' ficus ' /proc/self/mounts
  expect_output 10000 run a 'ls -f /mnt | grep -c ^g'
  # Booting a host and running these commands reads a thousand or two.
  expect test $(($(cut -f1 /proc/sys/fs/inode-nr) - before)) -lt 5000
  expect_grafts a /mnt/g9999@a
  within 10 lab stop a
}
