# shellcheck shell=bash
# Work that clashes is all kept, in plain sight, until someone settles it.

# Leaves the file NAME with the two versions "from a" and "from b".
clash_over() {
  lab cut a b
  echo from a >"a/$1"
  echo from b >"b/$1"
  heal
}

with_an_update_conflict() {
  replicate_on a b
  echo old >"a/$1"
  converge
  clash_over "$1"
}

# Prints the name of the one version in HOST's root that is not under a plain name.
other_version() {
  local others=("$1"/*.ficus-conflict-*)
  expect_equal ${#others[@]} 1
  echo "${others[0]#*/}"
}

# The files in HOST's root, one line each, hold exactly these lines, given in sorted order.
expect_versions() { expect_equal "$(sort "$1"/*)" "$(printf '%s\n' "${@:2}")"; }

expect_settled() {
  converge
  expect_names a "$1"
  expect_lines "a/$1" "$2"
  expect_conflicts
}

test_concurrent_writes_are_both_kept_and_reported() {
  local other writer
  with_an_update_conflict notes.txt
  expect_versions a 'from a' 'from b'
  other=$(other_version a)
  read -r _ writer <"a/$other"
  expect_match "$other" "^notes\.ficus-conflict-$writer-[^.]+\.txt\$"

  expect_conflicts update
  on b ficus conflicts /mnt --json >listed
  expect_equal "$(jq -r '.[].path' listed)" /mnt/notes.txt
  expect_equal "$(jq -r '.[].versions[].path' listed | on b xargs sort)" $'from a\nfrom b'
  expect_volume b conflicts 1
  expect_equal "$(report b conflicts kind)" update
  expect_match "$(on b ficus status /mnt)" '[Cc]onflict'

  echo still writable >b/notes.txt
  converge
  expect_versions a "from $writer" 'still writable'
}

test_two_files_made_under_one_name_are_both_kept() {
  replicate_on a b
  clash_over notes.txt
  expect_versions a 'from a' 'from b'
  expect_match "$(other_version a)" '^notes\.ficus-conflict-[ab]-[^.]+\.txt$'
  expect_conflicts name
}

test_removing_the_other_version_settles_a_conflict() {
  local kept
  with_an_update_conflict notes.txt
  kept=$(<a/notes.txt)
  rm "b/$(other_version b)"
  expect_settled notes.txt "$kept"
}

test_moving_the_other_version_over_the_plain_name_settles_a_conflict() {
  local other kept
  with_an_update_conflict notes.txt
  other=$(other_version a)
  kept=$(<"a/$other")
  mv "a/$other" a/notes.txt
  expect_settled notes.txt "$kept"
}

test_an_owner_resolves_a_conflict_without_root() {
  local other kept
  replicate_on a b
  echo old >a/notes.txt
  chown 1000:1000 a/ a/notes.txt
  converge
  clash_over notes.txt
  other=$(other_version b)
  kept=$(<"b/$other")

  expect_refusal 'no file of yours' as_user b 1001 ficus resolve /mnt/notes.txt --keep "/mnt/$other"
  expect_equal "$(as_user b 1000 ficus conflicts /mnt --json | jq length)" 1
  as_user b 1000 ficus resolve /mnt/notes.txt --keep "/mnt/$other"
  expect_settled notes.txt "$kept"
  expect_stat a/notes.txt %u 1000
}

test_conflicts_block_closes_a_file_until_it_is_settled() {
  local kept
  with_an_update_conflict notes.txt
  kept=$(<a/notes.txt)
  on b umount /mnt
  on b mount -t ficus -o conflicts=block vol /mnt
  expect_error busy cat b/notes.txt
  expect_error busy truncate -s 0 b/notes.txt
  on b ficus resolve /mnt/notes.txt --keep /mnt/notes.txt
  expect_settled notes.txt "$kept"
}

test_the_same_resolution_on_both_sides_converges() {
  local kept
  with_an_update_conflict notes.txt
  kept=$(<a/notes.txt)
  lab cut a b
  on a ficus resolve /mnt/notes.txt --keep /mnt/notes.txt
  on b ficus resolve /mnt/notes.txt --keep /mnt/notes.txt
  heal
  expect_settled notes.txt "$kept"
}

test_a_conflict_over_a_255_byte_name_keeps_both_versions() {
  with_an_update_conflict "$(printf 'n%.0s' {1..251}).txt"
  expect_versions a 'from a' 'from b'
  expect_match "$(other_version a)" '^n+\.ficus-conflict-[ab]-[^.]+\.txt$'
}

test_repeated_conflicts_keep_one_version_for_each_writer() {
  local loser
  with_an_update_conflict notes
  read -r _ loser <"a/$(other_version a)"
  lab cut a b
  # Each goes on with its own version.
  for host in a b; do
    name=notes
    [[ $host != "$loser" ]] || name=$(other_version $host)
    echo again from $host >"$host/$name"
  done
  heal
  expect_versions a 'again from a' 'again from b'
}

test_three_writers_leave_three_versions() {
  replicate_on a b c
  echo old >a/notes
  converge
  lab cut a b
  lab cut a c
  lab cut b c
  for host in a b c; do echo from $host >$host/notes; done
  heal
  expect_versions a 'from a' 'from b' 'from c'
}

test_a_file_and_a_directory_under_one_name_are_both_kept() {
  replicate_on a b
  lab cut a b
  echo a file >a/thing
  mkdir b/thing
  echo in a directory >b/thing/inner
  heal
  expect_names a thing "$(other_version a)"
  expect_equal "$(grep -rh '' a/ | sort)" $'a file\nin a directory'
  expect_conflicts name
}

test_concurrent_renames_of_a_file_keep_both_names() {
  replicate_on a b
  echo text >a/file
  converge
  lab cut a b
  mv a/file a/left
  mv b/file b/right
  heal
  expect_names a left right
  expect test a/left -ef a/right
  expect_lines a/left text
}

test_concurrent_renames_of_a_directory_get_one_outcome_and_a_report() {
  replicate_on a b
  mkdir a/dir
  echo text >a/dir/file
  converge
  lab cut a b
  mv a/dir a/left
  mv b/dir b/right
  heal
  expect_match "$(cd a && find . -name file)" '^\./(left|right)/file$'
  expect_match "$(ls a/)" '^(left|right)$'
  expect_conflicts move
}

test_moves_that_would_form_a_cycle_leave_everything_reachable() {
  replicate_on a b
  mkdir a/x a/y
  echo in x >a/x/file
  echo in y >a/y/file
  converge
  lab cut a b
  mv a/x a/y/
  mv b/y b/x/
  heal
  expect_equal "$(grep -rh '' a/ | sort)" $'in x\nin y'
  expect_conflicts move
}
