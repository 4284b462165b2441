# shellcheck shell=bash
# Replicas that have every name, and only some contents.

# a is full, and the other hosts are skeletal.
with_skeletons() {
  local host
  hosts a "$@"
  create_volume a
  share_volume a "$@"
  mount_volume a
  mkdir -p a/photos a/work/deep
  head -c 2M /dev/urandom | tee original >a/photos/large
  echo notes >a/work/notes
  echo deep >a/work/deep/file
  for host; do
    add_replica "$host" a --skeletal
    mount_volume "$host"
  done
  sync_volume a
}

# These files, from HOST's root, are exactly those whose contents are in its store.
expect_stored() {
  local found
  found=$(cd "$1.root/srv/vol" && LC_ALL=C grep -rlaP --exclude-dir=.ficus '[^\x00]' | sort | xargs) || true
  expect_equal "$found" "${*:2}"
}

test_a_skeletal_replica_has_every_name_and_attribute_and_only_what_is_opened_or_written() {
  with_skeletons b
  chown 1234:5678 a/work/notes
  setfattr -n user.colour -v green a/work/notes
  setcap cap_net_raw=p a/work/notes
  chmod 4755 a/work/notes
  ln a/work/notes a/twin
  sync_volume a
  local format='%n %F %s %a %u %g %h %y' before
  expect_equal "$(cd b && stat -c "$format" twin photos/large work/*)" "$(cd a && stat -c "$format" twin photos/large work/*)"
  expect_output green getfattr --only-values -n user.colour b/twin
  expect_stored b
  expect_output skeletal report a replicas contents host b

  before=$(stat -c "%i $format" b/twin; getcap b/twin)
  cp b/twin copy
  expect_lines copy notes
  expect_equal "$(stat -c "%i $format" b/twin; getcap b/twin)" "$before"
  echo written >b/new
  echo appended >>b/work/deep/file
  expect_stored b new twin work/deep/file work/notes
  sync_volume a
  expect_lines a/work/deep/file deep appended
  converge
}

test_absent_contents_give_an_error_while_cut_off_and_never_zeros() {
  with_skeletons b
  lab cut a b
  within 7 expect_error 'host is down' cat b/photos/large
  expect_error 'host is down' truncate -s 10 b/photos/large
  expect_error 'host is down' tee -a b/work/notes
  mkdir b.root/beneath
  on b mount -t ficus_phys vol /beneath
  expect_error 'no data' cat b.root/beneath/photos/large
  # None of these needs the contents.
  mv b/photos b/pictures
  echo replaced >b/work/notes
  rm b/work/deep/file
  lab heal
  eventually expect cmp original b/pictures/large
  converge
  expect_lines a/work/notes replaced
  expect_conflicts
}

test_pins_and_evictions_cover_subtrees_and_new_files_inherit_them() {
  with_skeletons b
  expect_match_of 'fetched 2 files' on b ficus pin /mnt/work
  on b ficus evict /mnt/work/deep
  expect_stored b work/notes
  for dir in work work/deep photos; do echo new >a/$dir/new; done
  echo changed >a/work/notes
  sync_volume a
  expect_stored b work/new work/notes
  expect_lines b.root/srv/vol/work/notes changed
  expect_output 'stored absent' eval "on b ficus where /mnt/photos/new --json | jq -r 'map(.state) | join(\" \")'"

  mv a/photos a/work/
  eventually expect_stored b work/new work/notes work/photos/large work/photos/new
  lab stop b
  boot b
  on b ficus evict /mnt/work/photos/large
  expect_stat b/work/photos/large '%s %b' '2097152 0'
  expect_refusal 'owner or root' as_user b 1000 ficus evict /mnt/work
  exec 7<b/work/notes
  expect_error 'in use' on b ficus evict /mnt/work/notes
  expect_output changed cat <&7
  exec 7<&-
}

test_what_is_pinned_while_cut_off_comes_after_healing() {
  with_skeletons b
  lab cut a b
  expect_error 'is pinned, but.* 2 files' on b ficus pin /mnt/work
  lab heal
  eventually expect_stored b work/deep/file work/notes
}

test_the_only_copy_is_never_evicted_even_by_two_hosts_at_once() {
  with_skeletons b
  echo only >b/only
  lab cut a b
  expect_error 'only copy' on b ficus evict /mnt/only
  lab heal
  on b ficus pin /mnt
  sync_volume a
  lab delay a b 300
  on a ficus evict /mnt &>/dev/null || true &
  on b ficus evict /mnt &>/dev/null || true
  wait $!
  lab delay a b 0
  # One at a time, the first succeeds and the second must not.
  on a ficus pin /mnt
  on b ficus evict /mnt
  expect_error 'kept 4 files.*only copy' on a ficus evict /mnt
  expect_stored a only photos/large work/deep/file work/notes
  expect cmp original b/photos/large
  expect_lines b/only only
}

test_skeletal_replicas_take_part_in_reclamation() {
  with_skeletons b
  lab cut a b
  rm a/photos/large a/work/notes
  # b has never had these contents, so only a can make the new name good.
  mv b/work/notes b/kept
  eventually expect_volume a retained $((2 * 1024 * 1024 + 6))
  expect_match_of 'held up by b; 2.0 MiB of removed files' on a ficus status
  lab heal
  sync_volume a
  expect_lines b/kept notes
  expect_names b/photos
  for host in a b; do eventually expect_volume $host removed 0; done
  expect_volume a retained 0

  lab cut a b
  rm a/kept
  expect_volume a retained 6
  on a ficus volume purge vol
  expect_names a.root/srv/vol/.ficus/limbo
}

test_ignored_paths_stay_on_the_host_where_they_were_made() {
  replicate_on a b
  mkdir a/src
  echo tracked >a/src/old.o
  converge
  on a ficus volume ignore vol '*.o' target/ /cache
  sync_volume a
  expect_output $'*.o\n/cache\ntarget/' on b ficus volume ignore vol
  for host in a b; do
    mkdir -p $host/src/target/debug
    echo $host | tee $host/src/{main.o,target/debug/program} $host/cache >/dev/null
  done
  echo source | tee a/src/{main.c,cache} a/target >a/src/old.o
  exec 7<>a/src/target/database
  echo busy >&7
  map-write a/src/target/database 0 B < <(sleep 3) >/dev/null &
  sync_volume a
  wait $!
  exec 7>&-
  for host in a b; do
    expect_names $host/src cache main.c main.o old.o target
    for file in src/main.o src/target/debug/program cache; do expect_lines $host/$file $host; done
  done
  expect_lines a/src/old.o source
  expect_lines b/src/old.o tracked
  expect_lines b/target source
  expect_conflicts

  mv a/src/target/debug a/release
  rm b/cache
  on b ficus volume unignore vol /cache
  eventually expect_lines b/cache a
  eventually expect_lines b/release/program a
  expect_refusal 'no pattern' on a ficus volume ignore vol '../up'
  expect_refusal 'not one of' on a ficus volume unignore vol '*.c'
}
