# shellcheck shell=bash
# What was changed on one side and removed on the other goes to the orphanage.

test_a_file_removed_here_and_written_there_is_orphaned_and_can_come_back() {
  replicate_on a b
  mkdir a/docs
  echo old >a/docs/notes
  converge
  lab cut a b
  rm a/docs/notes
  echo new >b/docs/notes
  heal
  expect_names a/docs
  expect_lines a/.ficus/orphans/docs/notes new
  expect_same_tree --replicas {a,b}/.ficus/orphans
  expect_conflicts orphan

  mv a/.ficus/orphans/docs/notes a/docs/
  converge
  expect_lines b/docs/notes new
  expect_conflicts
}

test_new_entries_in_a_removed_directory_are_orphaned() {
  replicate_on a b
  mkdir -p a/project/src
  echo old >a/project/src/untouched
  converge
  lab cut a b
  rm -r a/project
  echo new >b/project/src/created
  mkdir b/project/doc
  echo newer >b/project/doc/page
  heal
  expect_names a
  expect_names a/.ficus/orphans/project/src created
  expect_lines a/.ficus/orphans/project/src/created new
  expect_lines a/.ficus/orphans/project/doc/page newer
  expect_same_tree --replicas {a,b}/.ficus/orphans
}

test_an_orphan_is_closed_to_those_its_directory_kept_out() {
  local orphan=/mnt/.ficus/orphans/private/open/diary
  replicate_on a b
  mkdir -p a/private/open
  echo old >a/private/open/diary
  chown -R 1000:1000 a/private
  chmod 700 a/private
  converge
  lab cut a b
  rm -r a/private
  echo secret >b/private/open/diary
  heal
  for host in a b; do
    expect_equal "$(as_user $host 1000 cat $orphan)" secret
    expect_error 'permission denied' as_user $host 1001 cat $orphan
    expect_equal "$(as_user $host 1001 ficus conflicts /mnt --json | jq -c .)" '[]'
    expect_error 'permission denied' as_user $host 1001 cat /proc/ficus/conflicts
  done
}
