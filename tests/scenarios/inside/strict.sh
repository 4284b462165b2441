# shellcheck shell=bash
# consistency=strict.

strict_on() {
  replicate_on "$@"
  mkdir a/dir
  on a ficus policy set /mnt/dir strict
}

isolate() {
  local peer
  for peer in "${replicas[@]:?}"; do [[ $peer == "$1" ]] || lab cut "$1" "$peer"; done
}

test_every_host_sees_the_last_change_to_a_strict_directory_at_once() {
  local round hosts=(a b c) writer reader
  strict_on a b c
  hosts d
  share_volume a d --no-root-squash
  mount_remote d a
  hosts+=(d)
  touch a/dir/log
  exec 6<b/dir/log
  for round in {0..7}; do
    writer=${hosts[round % 4]} reader=${hosts[(round + 1) % 4]}
    expect_absent "$reader/dir/$round"
    echo "$round" >"$writer/dir/draft"
    mv "$writer"/dir/{draft,"$round"}
    expect_lines "$reader/dir/$round" "$round"
    expect_error 'file exists' dd of="$reader/dir/$round" conv=excl if=/dev/null
    chmod "60$round" "$writer/dir/log"
    echo "$round" >>"$writer/dir/log"
    expect_stat "$reader/dir/log" '%a %s' "60$round $((2 * round + 2))"
    expect_output "$round" cat <&6
  done
  exec 6<&-
  for writer in "${hosts[@]}"; do
    for round in {1..8}; do echo "$writer"; done >>"$writer/dir/shared" &
  done
  wait
  expect_output '8 a 8 b 8 c 8 d' bash -c 'sort c/dir/shared | uniq -c | xargs'
  converge
  expect_conflicts
}

test_a_strict_directory_takes_every_kind_of_file() {
  strict_on a b
  mkdir a.root/srv/reference a/dir/tree
  make_every_kind_of_file a/dir/tree
  make_every_kind_of_file a.root/srv/reference
  expect_same_tree --no-times a.root/srv/reference b/dir/tree
  cp /usr/bin/echo a/dir/program
  expect_output runs b/dir/program runs
  expect_error 'no such device' map-write a/dir/program 0 text </dev/null
  mv a/dir/program a/moved-out
  expect cmp /usr/bin/echo a/moved-out
  rm -r b/dir/*
  expect_names a/dir
  converge
}

test_the_minority_gets_an_error_and_a_crashed_holder_loses_nothing() {
  strict_on a b c
  echo first >a/dir/file
  isolate a
  within 12 expect_error 'host is down' cat a/dir/file
  within 5 expect_error 'host is down' mkdir a/dir/new
  expect_refusal majority on a ficus policy set /mnt/dir available
  echo optimistic >a/plain
  echo second >>b/dir/file
  lab crash b
  lab heal
  eventually expect_lines a/dir/file first second
  echo third >>a/dir/file
  boot b
  eventually expect_lines b/dir/file first second third
  converge
  expect_conflicts
}

test_locks_hold_across_hosts_and_a_cut_off_holder_is_fenced() {
  strict_on a b c
  touch a/dir/file
  exec 6<>a/dir/file 7<>b/dir/file
  flock 6
  flock --fcntl 6
  expect_output 'failed with 1' flock -n b/dir/file true
  expect_output 'failed with 1' flock --fcntl -w 0.5 7
  flock 7 6>&- &
  exec 6>&-
  wait $!
  expect flock --fcntl -n c/dir/file true

  isolate b
  within 20 flock c/dir/file true
  lab heal
  eventually expect_error 'input/output error' bash -c 'echo late >&7'
  exec 7>&-
  echo unfenced >>b/dir/file
  expect_lines a/dir/file unfenced
}

query() { on "$1" sqlite3 -cmd '.timeout 3000' /mnt/dir/db "$2"; }

# Keeps trying until HOST has committed a row, and then lists that row.
insert_row() {
  local attempt
  for ((attempt = 1; ; attempt++)); do
    if query "$1" "insert into t values ('$1-$2-$attempt', randomblob(9000))" 2>>errors; then
      echo "$1-$2-$attempt" >>committed
      return
    fi
  done
}

# Returns while HOST has a transaction under way, unless that is over too soon.
begin_insert() {
  insert_row "$@" &
  until [[ -s $1.root/srv/vol/dir/db-journal || $(<committed) == *$1-$2-* ]]; do nap 0.02; done
}

test_three_hosts_insert_into_one_sqlite_database_while_links_are_cut() {
  local host round rounds=1 others
  [[ -z ${FICUS_SOAK:-} ]] || rounds=20
  strict_on a b c
  query a 'create table t (name primary key, filler)'
  touch committed errors
  for ((round = 0; round < rounds; round++)); do
    begin_insert a "alone-$round"
    isolate a
    others=()
    for host in b c; do
      insert_row $host "without-a-$round" &
      others+=($!)
    done
    wait "${others[@]}"
    lab heal
    wait

    begin_insert b "apart-$round"
    lab cut b c
    for host in a c; do insert_row $host "apart-$round" & done
    wait
    lab heal
  done
  expect_equal "$(wc -l <committed)" $((6 * rounds))
  for host in a b c; do
    eventually expect_output ok query $host 'pragma integrity_check'
    query $host 'select name from t' | sort >present
    expect_output '' comm -23 <(sort committed) present
  done
  note "$(wc -l <errors) attempts were refused"
  converge
  expect_conflicts
}
