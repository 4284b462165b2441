# shellcheck shell=bash
# Outside test suites, and the calls that they use, give on Ficus what they give on ext4.

trust_mount() { run "$1" 'umount /mnt; mount -t ficus -o suid,dev vol /mnt'; }

# Runs pjdfstest on HOST in DIR, and prints the cases that pass.
passing_cases() {
  local log=$PWD/pjdfstest-$1.log
  cat >pjdfstest.toml <<EOF
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]
EOF
  on "$1" pjdfstest -c "$PWD/pjdfstest.toml" -p "$2" -s /dev/shm >"$log" 2>&1 ||
    fail "in $1's $2: $(grep -A3 'FAILED$' "$log" || tail -n 3 "$log")"
  note "$1's $2: $(tail -n 1 "$log")" >&2
  awk '$2 == "ok" { print $1 }' "$log" | sort
}

test_pjdfstest_passes_on_a_replica_what_it_passes_on_ext4() {
  replicate_on a b
  trust_mount a
  passing_cases a /srv >on-ext4
  expect_equal "$(wc -l <on-ext4)" 385
  passing_cases a /mnt >on-replica
  # pjdfstest skips this case unless glibc knows the file system's limit by its magic number.
  expect_output link::link_count_max comm -23 on-ext4 on-replica
  converge
}

test_pjdfstest_passes_on_a_remote_mount_what_it_passes_on_a_replica() {
  replicate_on a
  hosts b
  share_volume a b --no-root-squash
  mount_remote b a -o remote_suid,remote_dev
  expect_equal "$(passing_cases b /mnt | wc -l)" 384
}

test_fsx_finds_nothing_while_replication_runs() {
  replicate_on a b
  # It must last for several versions, however fast the machine is.
  while (($(counter b files_fetched) <= 1 && SECONDS < ${patience:?})); do
    run_fsx a /mnt/local "${FICUS_OPERATIONS:-$((${FICUS_SOAK:-0} ? 1000000 : 10000))}"
  done
  expect test "$(counter b files_fetched)" -gt 1
  note "$(counter b files_fetched) versions reached the peer meanwhile, after $SECONDS s"
  converge
  on b ficus check vol
  hosts c
  share_volume a c --no-root-squash
  mount_remote c a
  run_fsx c /mnt/remote $((${FICUS_SOAK:-0} ? 10000 : 500))
  converge
}

test_calls_beyond_posix_behave_as_on_ext4_and_their_results_replicate() {
  replicate_on a b
  trust_mount a
  mkdir a.root/srv/plain a/local a/remote
  expect_output '' file-calls a.root/srv/plain
  expect_output '' file-calls a/local
  converge
  expect test "$(stat -c %b b/local/holes)" -le 32
  hosts c
  share_volume a c --no-root-squash
  mount_remote c a -o remote_suid
  expect_equal "$(file-calls c/remote | xargs)" 'tmpfiles seek_hole fiemap statx_details'
  converge
  on a ficus check vol
}

test_a_long_name_takes_no_space_that_stat_shows() {
  local name long before
  printf -v long %0200d 0
  replicate_on a
  mkdir a/dir
  mkfifo a/fifo
  ln -s target a/link
  echo data >a/file
  eventually expect_volume a unpublished 0
  for name in dir fifo link file; do
    before=$(stat -c %b a/$name)
    mv a/$name "a/$name$long"
    expect_stat "a/$name$long" %b "$before"
    expect_stat "a.root/srv/vol/$name$long" %b $((before + 8))
  done
}

test_a_mount_made_read_only_refuses_writes_and_goes_on_receiving() {
  replicate_on a b
  exec 7>a/open
  expect_error busy on a mount -o remount,ro /mnt
  echo last >&7
  exec 7>&-
  on a mount -o remount,ro /mnt
  expect_error 'read-only' touch a/new
  expect_error 'read-only' rm a/open
  echo arrived >b/new
  converge
  expect_lines b/open last
  on a mount -o remount,rw /mnt
  echo again >a/new
  converge
}
