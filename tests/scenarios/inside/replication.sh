# shellcheck shell=bash
# What is done on one replica happens on the others.

test_every_operation_replicates_in_both_directions() {
  replicate_on a b
  mkdir a/tree a.root/srv/reference
  make_every_kind_of_file a/tree
  converge
  change_in_every_way b/tree
  converge

  # Alike is not enough: they must also be right.
  make_every_kind_of_file a.root/srv/reference
  change_in_every_way a.root/srv/reference
  fix_times a.root/srv/reference
  fix_times a/tree
  converge
  expect_same_tree --replicas a.root/srv/reference b/tree
  expect_conflicts
}

test_a_change_arrives_without_being_asked_for() {
  replicate_on a b
  echo first >a/file
  eventually expect_lines b/file first
  echo second >>b/file
  eventually expect_lines a/file first second
  rm a/file
  eventually expect_names b
  expect test "$(counter b notifications_received)" -gt 0
}

test_cached_lookups_see_the_changes_of_peers() {
  replicate_on a b
  mkdir a/dir
  for name in removed renamed changed retyped; do echo old >a/dir/$name; done
  converge
  expect_absent b/dir/created
  expect_absent b/dir/new-name
  expect_stat b/dir/changed '%s %a' '4 644'

  echo new >a/dir/created
  rm a/dir/removed a/dir/retyped
  mkdir a/dir/retyped
  mv a/dir/renamed a/dir/new-name
  echo longer >a/dir/changed
  chmod 600 a/dir/changed
  sync_volume a

  # No listing first: that could refresh the names.
  expect_lines b/dir/created new
  expect_lines b/dir/new-name old
  expect_absent b/dir/removed
  expect_absent b/dir/renamed
  expect_stat b/dir/retyped %F directory
  expect_stat b/dir/changed '%s %a' '7 600'
  expect_lines b/dir/changed longer
}

test_names_are_any_bytes_up_to_255() {
  local LC_ALL=C byte name names=()
  for byte in {1..45} {48..255}; do
    printf -v name '\\x%02x' "$byte"
    printf -v name %b "$name"
    names+=("$name")
  done
  printf -v name 'n%.0s' {1..255}
  names+=("$name" ... $'two\nlines' $'\xff\xfe' $'caf\xc3\xa9' $'cafe\xcc\x81' .ficus)

  replicate_on a b
  mkdir "a/$name"
  for each in "${names[@]}"; do echo "$each" >"a/$name/$each"; done
  converge
  for each in "${names[@]}"; do expect_lines "b/$name/$each" "$each"; done
}

test_a_large_file_replicates() {
  replicate_on a b
  head -c 1000003 /dev/urandom >block
  for _ in {1..64}; do echo block; done | xargs cat >a/large
  converge
  expect_stat b/large %s 64000192
}

test_a_sparse_file_stays_sparse() {
  local far=$((5 << 30))
  replicate_on a b
  echo start >a/sparse
  echo far | dd of=a/sparse bs=1 seek=$far conv=notrunc status=none
  truncate -s 6G a/sparse
  sync_volume a
  expect_stat b/sparse %s $((6 << 30))
  expect test "$(stat -c %b b/sparse)" -lt 4096
  expect cmp -n 1M a/sparse b/sparse
  expect_equal "$(dd if=b/sparse bs=1 skip=$far count=3 status=none)" far
}

test_a_write_through_a_mapping_replicates_even_after_close() {
  replicate_on a b
  echo 'the old text' >a/file
  converge
  map-write a/file 4 new </dev/null
  converge
  expect_lines b/file 'the new text'

  mkfifo go
  map-write a/file 8 word <go >progress &
  exec 3>go
  eventually expect_lines progress mapped
  # Long enough for a version to be made too early.
  sleep 2
  exec 3>&-
  wait $!
  eventually expect_lines b/file 'the new word'
}

test_an_overwrite_that_keeps_size_and_mtime_replicates() {
  replicate_on a b
  echo old >a/file
  touch -d 2001-02-03 a/file
  converge
  echo new >a/file
  touch -d 2001-02-03 a/file
  converge
  expect_lines b/file new
}

test_a_rename_moves_no_data() {
  local fetched
  replicate_on a b
  mkdir a/dir a/elsewhere
  head -c 1M /dev/urandom | tee a/file >a/dir/inner
  converge
  fetched=$(counter b bytes_fetched)
  expect test "$fetched" -ge $((2 << 20))

  mv a/file a/elsewhere/renamed
  mv a/dir a/elsewhere/
  converge
  expect_names b/elsewhere dir renamed
  expect_equal "$(counter b bytes_fetched)" "$fetched"
}

test_a_program_built_on_one_host_runs_on_the_other() {
  replicate_on a b
  printf '%s\n' 'int puts(const char *);' 'int main(void) { puts("hello"); }' >a/hello.c
  on a make -s -C /mnt hello
  expect_equal "$(on a /mnt/hello)" hello
  converge
  expect_equal "$(on b /mnt/hello)" hello
}

test_status_names_every_replica() {
  replicate_on left right
  expect_match "$(on left ficus status /mnt)" right
  on left ficus status /mnt --json | expect jq -e '[.. | strings] | index("left") and index("right")'
  expect_state left left local
  eventually expect_state left right in-sync
  expect_peers left right
  expect_match "$(on right ficus volume list)" 'vol .*/srv/vol'
}
