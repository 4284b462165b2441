# shellcheck shell=bash
# Many writers at once, while replication runs.

# Creates, appends to, renames and removes files in DIRECTORY, leaving the even-numbered ones.
churn() {
  local i
  mkdir "$1"
  for i in {10..29}; do
    echo "first $i" >"$1/new"
    mv "$1/new" "$1/$i"
    echo "second $i" >>"$1/$i"
    ((i % 2 == 0)) || rm "$1/$i"
  done
}

test_writers_on_both_hosts_at_once_lose_nothing() {
  local dir writer writers=() i
  replicate_on a b
  for dir in a/one a/two b/three b/four; do
    churn $dir &
    writers+=($!)
  done
  for writer in "${writers[@]}"; do wait "$writer"; done
  converge
  for dir in b/one b/two a/three a/four; do
    expect_names $dir {10..28..2}
    for i in {10..28..2}; do expect_lines "$dir/$i" "first $i" "second $i"; done
  done
  expect_conflicts
}
