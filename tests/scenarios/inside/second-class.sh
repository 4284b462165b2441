# shellcheck shell=bash
# A second-class replica works apart, and a writable one adopts what it did.

test_a_second_class_replica_works_apart_and_has_its_work_adopted() {
  hosts a b
  create_volume a
  share_volume a b --second-class
  add_replica b a
  mount_volume a
  mount_volume b
  echo old | tee a/shared a/doomed >/dev/null
  converge
  expect_refusal 'second-class' on b ficus volume ignore vol '*.o'

  lab cut a b
  echo from a >a/shared
  echo from b >b/shared
  mkdir b/dir
  echo new >b/dir/file
  rm b/doomed
  eventually expect_volume b unpublished 0
  expect_volume b unadopted 5
  expect_match_of 'second-class.*5 changed files not yet adopted' on b ficus status /mnt
  expect_error 'not in sync' on b ficus sync /mnt --timeout 1
  sync -f b/
  lab crash b
  boot b

  heal
  sync_volume b
  expect_lines a/dir/file new
  expect_absent a/doomed
  expect_conflicts update
  expect_equal "$(cat a/shared* | sort | xargs)" 'from a from b'
  expect_output 0 jq '.[0].unadopted' <<<"$(on b ficus status /mnt --json)"

  share_volume a b
  eventually expect_volume b access rw
  echo as a writer >b/dir/file
  eventually expect_lines a/dir/file 'as a writer'
  expect_refusal 'has been writable' on a ficus volume share vol b --second-class
}
