# shellcheck shell=bash
# Setting policies, write-safety and write-quorum.

test_a_policy_is_inherited_replicated_and_its_owners_to_set() {
  replicate_on a b
  mkdir -m 777 a/dir
  echo text >a/dir/file
  on a ficus policy set /mnt/dir durable write-quorum=2
  converge
  expect_match_of 'write-safety=2 \(inherited\).write-quorum=2 \(inherited\)' on b ficus policy get /mnt/dir/file
  expect_refusal 'write-safety=3 cannot be met: the volume has 2' on b ficus policy set /mnt/dir write-safety=3
  expect_refusal 'only its owner' as_user b 1000 ficus policy set /mnt/dir available
  expect_error 'not permitted' as_user b 1000 setfattr -n user.ficus.policy -v available /mnt/dir
  expect_error 'invalid argument' setfattr -n user.ficus.policy -v write-safety=many b/dir
  setfattr -n user.ficus.policy -v write-safety=1 b/dir/file
  expect_match_of 'write-safety=1.write-quorum=2 \(inherited\)' on b ficus policy get /mnt/dir/file
}

test_what_a_durable_close_or_fsync_has_reported_outlives_the_writers_disk() {
  replicate_on a b
  mkdir a/dir
  on a ficus policy set /mnt/dir durable
  head -c 3000000 /dev/urandom >large
  cp large a/dir/draft
  mv a/dir/{draft,renamed}
  sync a/dir
  exec 6>a/dir/synced
  echo synced >&6
  sync a/dir/synced
  expect_lines b.root/srv/vol/dir/synced synced
  exec 6>&-
  # shellcheck disable=SC2016 # the variables are Perl's
  expect_output stable perl -MFcntl -e 'sysopen F, $ARGV[0], O_WRONLY | O_CREAT | O_SYNC or die $!;
    syswrite F, "stable"; open G, $ARGV[1]; print <G>' {a,b.root/srv/vol}/dir/stable
  echo closed | tee a/dir/closed >/dev/null
  lab crash b
  lab crash a
  boot b
  expect_names b/dir closed renamed stable synced
  expect cmp large b/dir/renamed
  expect_lines b/dir/closed closed
}

test_a_durable_close_fails_in_bounded_time_and_keeps_the_data() {
  replicate_on a b
  mkdir a/dir
  on a ficus policy set /mnt/dir durable
  echo text >source
  lab cut a b
  within 15 expect_error 'close.*host is down' cp source a/dir/file
  expect_lines a/dir/file text
  cp source a/plain
  heal
}

test_without_a_quorum_writes_are_refused_and_reads_go_on() {
  replicate_on a b c
  mkdir a/dir
  echo old >a/dir/file
  on a ficus policy set /mnt/dir write-quorum=2
  converge
  exec 6>>a/dir/file
  lab cut a b
  lab cut a c
  within 10 expect_error 'host is down' touch a/dir/new
  within 2 expect_error 'host is down' bash -c 'echo late >&6'
  expect_error 'host is down' rm a/dir/file
  expect_lines a/dir/file old
  touch a/plain b/dir/new
  heal
  eventually bash -c 'echo new >&6'
  exec 6>&-
  expect_lines a/dir/file old new
}
