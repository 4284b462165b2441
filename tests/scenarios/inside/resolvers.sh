# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# Conflicts that a host's table covers settle by themselves; a resolver that fails harms nothing.

# set_rules HOST LINE...
set_rules() { printf '%s\n' "${@:2}" >"$1.root/etc/ficus/resolvers"; }

# Makes /etc/ficus/merge on host a from the shell script on standard input.
write_resolver() {
  { echo '#!/bin/sh' && cat; } >a.root/etc/ficus/merge
  chmod 755 a.root/etc/ficus/merge
}

# Gives user 1000 these files on hosts a and b, cuts the link, and appends to them on both.
append_apart() {
  local file
  replicate_on a b
  for file; do echo old >"a/$file"; done
  chown -R 1000:1000 a/
  converge
  lab cut a b
  for file; do
    echo from a >>"a/$file"
    echo from b >>"b/$file"
  done
}

# expect_logged HOST TEXT TIMES
expect_logged() { expect_equal "$(lab log "$1" | grep -cF "$2" || true)" "$3"; }

expect_resolved_to() {
  eventually expect_lines "a/$1" "${@:2}"
  eventually expect_names a "$1"
  converge
  expect_conflicts
}

describe_versions() { (cd a && stat -c '%n %i %a %u %y' -- * && cat -- *); }

test_the_newest_resolver_keeps_the_latest_version_of_matching_files_alone() {
  append_apart one.dat two.dat other.txt
  touch -d @2000 a/one.dat b/two.dat
  touch -d @1000 b/one.dat a/two.dat
  heal
  set_rules a 'elsewhere * union' 'vol *.dat newest'
  eventually expect_volume a conflicts 1
  converge
  expect_lines b/one.dat old 'from a'
  expect_lines b/two.dat old 'from b'
  expect_equal "$(report b conflicts original)" other.txt
}

test_the_union_resolver_needs_no_mount_and_keeps_attributes() {
  append_apart notes.log
  heal
  chmod 640 a/notes*
  chgrp 50 a/notes*
  setfattr -n user.colour -v green a/notes.log
  on a umount /mnt
  set_rules a '* *.log union'
  eventually expect_logged a 'resolved /notes.log with union' 1
  eventually expect_volume a mounts 0
  mount_volume a
  expect_resolved_to notes.log old 'from a' 'from b'
  expect_stat b/notes.log '%a %u %g' '640 1000 50'
  expect_equal "$(getfattr --only-values -n user.colour b/notes.log)" green
}

test_a_resolver_command_runs_as_the_owner_under_conflicts_block() {
  # shellcheck disable=SC2016 # The name must reach the resolver unexpanded.
  local name='-a $(b); c'
  append_apart "$name"
  heal
  on a umount /mnt
  on a mount -t ficus -o conflicts=block vol /mnt
  expect_error busy cat "a/$name"
  write_resolver <<'END'
result=$1
shift
{ id -u; id -G; echo "$FICUS_PATH"; env | cut -d= -f1 | sort | xargs; sort -u "$@"; } >"$result"
END
  set_rules a 'vol * /etc/ficus/merge %o'
  expect_resolved_to "$name" 1000 1000 "/$name" 'FICUS_PATH FICUS_VOLUME HOME PATH PWD TMPDIR' \
    'from a' 'from b' old
}

test_a_failing_resolver_changes_nothing_and_waits_for_new_versions() {
  local before
  append_apart notes
  heal
  before=$(describe_versions)
  write_resolver <<'END'
grep -h mended "$@" && exit
echo spoilt | tee "$@"
echo no good >&2
exit 3
END
  set_rules a 'vol notes /etc/ficus/merge'
  eventually expect_logged a 'no good' 1
  throughout 7 expect_logged a 'no good' 1
  expect_equal "$(describe_versions)" "$before"
  echo mended >>a/notes
  expect_resolved_to notes mended
}

test_a_hanging_resolver_is_killed_with_its_children() {
  local before
  append_apart notes
  heal
  before=$(describe_versions)
  write_resolver <<'END'
trap '' TERM
sleep 600 &
sleep 600
END
  set_rules a 'vol notes timeout=5 /etc/ficus/merge'
  eventually expect_sleepers 2
  eventually expect_logged a 'timed out after 5 seconds' 1
  eventually expect_sleepers 0
  eventually expect_volume a mounts 1
  expect_equal "$(describe_versions)" "$before"
  set_rules a 'vol notes union'
  expect_resolved_to notes old 'from a' 'from b'
}

expect_sleepers() { expect_equal "$(pgrep -c -u 1000 -r S -x sleep || true)" "$1"; }

test_a_write_that_lands_while_a_resolver_runs_is_kept() {
  local gate
  append_apart notes
  heal
  gate=$(mktemp -d)
  chown 1000 "$gate"
  write_resolver <<END
touch $gate/started
until [ -e $gate/open ]; do sleep 0.1; done
sort -u "\$@"
END
  set_rules a 'vol notes /etc/ficus/merge'
  eventually expect test -e "$gate/started"
  echo late >>a/notes
  touch "$gate/open"
  expect_resolved_to notes 'from a' 'from b' late old
  rm -r "$gate"
}

test_two_hosts_that_resolve_at_once_agree() {
  local host
  append_apart notes.log one.dat two.dat tie.dat
  touch -d @1000 {a,b}/*.dat
  touch -d @2000 a/one.dat b/two.dat
  heal
  # Cutting the link makes sure that neither hears of the other's resolution first.
  lab cut a b
  for host in a b; do set_rules $host '* *.log union' '* *.dat newest'; done
  for host in a b; do eventually expect_logged $host resolved 4; done
  rm {a,b}.root/etc/ficus/resolvers
  heal
  expect_conflicts
  expect_names a notes.log one.dat tie.dat two.dat
  expect_lines a/notes.log old 'from a' 'from b'
  expect_lines a/one.dat old 'from a'
  expect_lines a/two.dat old 'from b'
  expect_lines a/tie.dat old 'from b'
}

test_resolvers_on_every_host_repeat_no_lines() {
  local host
  append_apart notes.log
  for host in a b; do set_rules $host '* *.log union'; done
  lab heal
  for host in a b; do eventually expect_lines $host/notes.log old 'from a' 'from b'; done
  for host in a b; do eventually expect_names $host notes.log; done
  converge
  lab cut a b
  for host in a b; do echo again $host >>$host/notes.log; done
  lab heal
  for host in a b; do
    eventually expect_lines $host/notes.log old 'from a' 'from b' 'again a' 'again b'
  done
  for host in a b; do eventually expect_names $host notes.log; done
}

test_people_run_resolvers_by_hand_from_a_table_that_only_root_can_write() {
  append_apart mine.log theirs.log
  heal
  lab daemon a stop
  expect_refusal '2 conflicts left' on a ficus resolve --auto /mnt
  set_rules a '# logs' '* *.log onion'
  expect_refusal 'resolvers:2.*onion' on a ficus resolve --auto /mnt
  set_rules a '* *.log union'
  chmod 664 a.root/etc/ficus/resolvers
  expect_refusal 'other than root' on a ficus resolve --auto /mnt
  chmod 644 a.root/etc/ficus/resolvers

  as_user a 1000 ficus resolve --auto /mnt/mine.log
  expect_lines a/mine.log old 'from a' 'from b'
  expect_volume a conflicts 1
  expect_error 'open for writing' on a ficus resolve --auto /mnt 5>>a/theirs.log
  on a ficus resolve --auto /mnt
  expect_names a mine.log theirs.log
}
