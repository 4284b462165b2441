# shellcheck shell=bash
# Work done apart that does not clash merges without a report.

test_hosts_reconnect_and_catch_up_by_themselves() {
  replicate_on a b
  lab cut a b
  echo from a >a/one
  echo from b >b/two
  eventually expect_state a b unreachable
  eventually expect_state b a unreachable
  expect_error '\<b\>' on a ficus sync /mnt --timeout 1
  expect_names a one
  expect_names b two

  lab heal
  eventually expect_names a one two
  eventually expect_replicas_alike
  expect_conflicts
}

test_changes_travel_through_a_third_replica() {
  replicate_on a b c
  echo doomed >a/doomed
  converge
  lab cut a c
  echo from a >a/one
  echo from c >c/two
  rm c/doomed
  eventually expect_names a one two
  eventually expect_names c one two
  eventually expect_replicas_alike
}

test_independent_creates_removes_and_renames_merge() {
  replicate_on a b
  touch a/{one,two,three,four,both}
  converge
  lab cut a b
  rm a/one a/both
  mv a/two a/second
  touch a/from-a
  rm b/three b/both
  mv b/four b/fourth
  touch b/from-b
  heal
  expect_names a fourth from-a from-b second
  expect_conflicts
}

test_a_rename_and_a_write_give_the_new_name_with_the_new_bytes() {
  replicate_on a b
  echo old >a/draft
  converge
  lab cut a b
  mv a/draft a/final
  echo new >b/draft
  heal
  expect_names a final
  expect_lines a/final new
  expect_conflicts
}

test_a_chmod_and_a_write_both_take_effect() {
  replicate_on a b
  echo old >a/file
  converge
  lab cut a b
  chmod 600 a/file
  echo new >b/file
  heal
  expect_stat a/file %a 600
  expect_lines a/file new
  expect_conflicts
}

test_a_renamed_directory_carries_the_changes_made_inside_it() {
  local fetched
  replicate_on a b
  mkdir a/old
  echo old | tee a/old/changed >a/old/removed
  head -c 1M /dev/urandom >a/old/large
  converge
  fetched=$(counter b bytes_fetched)
  lab cut a b
  mv a/old a/new
  echo new | tee b/old/changed >b/old/created
  rm b/old/removed
  heal
  expect_names a new
  expect_names a/new changed created large
  expect_lines a/new/changed new
  expect_equal "$(counter b bytes_fetched)" "$fetched"
  expect test "$(counter a bytes_fetched)" -lt 4096
  expect_conflicts
}

test_hard_links_hold_across_directories_and_partitions() {
  replicate_on a b
  mkdir a/{x,y,z}
  echo old >a/x/file
  ln a/x/file a/y/file
  converge
  lab cut a b
  ln a/x/file a/z/file
  rm a/x/file
  echo new >b/y/file
  heal
  expect_names b/x
  expect test b/y/file -ef b/z/file
  expect_stat a/z/file %h 2
  expect_lines a/z/file new
  expect_conflicts
}

test_identical_contents_are_no_conflict() {
  replicate_on a b
  echo old >a/updated
  converge
  lab cut a b
  echo same | tee {a,b}/updated {a,b}/created >/dev/null
  heal
  expect_names a created updated
  expect_lines a/updated same
  expect_lines a/created same
  expect_conflicts
}

test_two_directories_made_under_one_name_merge() {
  replicate_on a b
  lab cut a b
  mkdir -p {a,b}/photos/june
  echo from a >a/photos/june/one
  echo from b >b/photos/june/two
  heal
  expect_names a photos
  expect_names a/photos june
  expect_names a/photos/june one two
  expect_conflicts

  mv b/photos b/album
  converge
  expect_names a album
  expect_names a/album/june one two
}
