# shellcheck shell=bash
# One replica is a whole file system.

test_every_operation_has_the_result_it_has_on_ext4() {
  replicate_on a
  expect_operations_as_on_ext4 a/tree a.root/srv/reference

  on a umount /mnt
  mount_volume a
  expect_same_tree a.root/srv/reference a/tree
}

# tar, git and the resolvers take a new change time for a change.
test_publishing_leaves_change_times_alone() {
  local before
  replicate_on a
  mkdir a/dir
  exec 3>a/dir/held
  echo new >a/dir/file
  before=$(stat -c '%n %z' a/dir a/dir/*)
  sync_volume a
  exec 3>&-
  : >>a/dir/file
  sync_volume a
  expect_output "$before" stat -c '%n %z' a/dir a/dir/*

  lab stop a
  boot a
  expect_output "$before" stat -c '%n %z' a/dir a/dir/*
  chmod 600 a/dir/file
  [[ $(stat -c '%n %z' a/dir a/dir/*) != "$before" ]] || fail 'a real change leaves the time alone'
}

test_wrong_operations_fail_as_posix_says() {
  replicate_on a
  mkdir -p a/full/inner a/other
  echo one >a/one
  echo two >a/two

  expect_error 'file exists' mkdir a/full
  expect_error 'file exists' ln a/one a/two
  expect_error 'not empty' rmdir a/full
  expect_error 'not empty' mv -T a/other a/full
  expect_error 'not a directory' rmdir a/one
  expect_error 'is a directory' unlink a/full
  expect_error 'subdirectory of itself' mv a/full a/full/inner
  expect_error 'not replacing' mv --update=none-fail a/one a/two
  expect_error 'too long' touch "a/$(printf 'n%.0s' {1..256})"
  expect_error 'no such attribute' getfattr -n user.none a/one
  expect_names a full one other two
  expect_lines a/two two
}

test_modes_and_acls_bind_ordinary_users() {
  replicate_on a
  echo secret >a/file
  chmod 600 a/file
  mkdir -m 1777 a/sticky
  touch a/sticky/roots

  expect_error 'permission denied' as_user a 1000 cat /mnt/file
  expect_error 'permission denied' as_user a 1000 touch /mnt/new
  expect_error 'not permitted' as_user a 1000 chmod 666 /mnt/file
  expect_error 'not permitted' as_user a 1000 rm -f /mnt/sticky/roots
  as_user a 1000 touch /mnt/sticky/mine
  expect_stat a/sticky/mine %u:%g 1000:1000

  setfacl -m u:1000:r a/file
  expect_equal "$(as_user a 1000 cat /mnt/file)" secret
  expect_error 'permission denied' as_user a 1001 cat /mnt/file
}

test_a_file_removed_while_open_stays_usable() {
  replicate_on a
  echo before >a/file
  eventually expect_volume a unpublished 0
  exec 3>>a/file
  exec 4<a/file
  rm a/file
  echo after >&3
  expect_equal "$(cat <&4)" $'before\nafter'
  exec 3>&- 4<&-
  expect_names a
}

test_statfs_reports_the_disk_beneath() {
  replicate_on a
  expect_equal "$(stat -fc '%S %b %l' a/)" "$(stat -fc '%S %b %l' a.root/srv)"
}

cached_mib() { awk '$1 == "Cached:" { print int($2 / 1024) }' /proc/meminfo; }

test_a_file_is_in_the_page_cache_once() {
  local before growth
  replicate_on a
  # Holes fill the page cache without filling the disk, which is in memory too.
  truncate -s 128M a/file
  before=$(cached_mib)
  cat a/file a.root/srv/vol/file >/dev/null
  growth=$(($(cached_mib) - before))
  expect test $growth -ge 112 -a $growth -le 160
}

test_a_directory_of_many_files_is_listed_whole() {
  replicate_on a
  mkdir a/many
  (cd a/many && touch file-with-a-rather-long-name-{1000..2499})
  expect_names a/many file-with-a-rather-long-name-{1000..2499}
}
