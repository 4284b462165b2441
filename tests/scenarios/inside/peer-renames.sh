# shellcheck shell=bash
# A peer's rename or merge is a rename to this host's VFS: whatever is in the directory goes with it.

# The path by which host b knows a process's working directory, or one of its files.
expect_path() { expect_output "$2" on b readlink "/proc/$1"; }

expect_mounted_on_b() { expect_output "$1" on b findmnt -nfo TARGET --source "$2"; }

# Starts a process on b in DIR, with its standard input from FILE, and sets "resident".
reside_in() {
  lab on b sh -c 'cd "$1" && exec sleep 200 <"$2"' - "$@" &
  resident=$!
  eventually expect_path "$resident/fd/0" "$1/$2"
}

test_working_directories_and_mounts_follow_a_peers_rename() {
  local resident
  replicate_on a b
  mkdir -p a/{inbox/project/{inner,bound},doing,closed} b.root/bind
  echo text | tee a/inbox/project/{bound/,}file >/dev/null
  converge
  reside_in /mnt/inbox/project file
  run b 'mount -t tmpfs scratch /mnt/inbox/project/inner
    echo mine >/mnt/inbox/project/inner/file
    mount --bind /mnt/inbox/project/bound /bind'

  # Nothing on b looks the new names up.
  mv a/inbox/project a/doing/work
  mv a/doing/work/file a/doing/notes
  sync_volume a
  eventually expect_path "$resident/cwd" /mnt/doing/work
  eventually expect_path "$resident/fd/0" /mnt/doing/notes
  expect_mounted_on_b /mnt/doing/work/inner scratch
  expect_output /doing/work/bound on b findmnt -no FSROOT /bind
  expect_lines b/doing/work/inner/file mine
  expect_lines b.root/bind/file text
  expect_absent b/inbox/project

  mv b/doing/work b/closed/work
  expect_path "$resident/cwd" /mnt/closed/work
  sync_volume b

  # Parent and child change places, and another directory takes the old name.
  lab cut a b
  mv a/closed/work a/work
  mv a/closed a/work/closed
  mkdir a/closed
  lab heal
  sync_volume a
  eventually expect_path "$resident/cwd" /mnt/work
  expect_mounted_on_b /mnt/work/inner scratch
  expect_names b/work bound closed inner
  expect_names b/closed

  # A mount whose directory is removed goes, and pins nothing.
  rmdir a/work/inner
  sync_volume a
  eventually expect_mounted_on_b 'failed with 1' scratch
  kill "$resident"
  converge
}

# Which of two directories survives a merge depends on their ids, so each host makes one first.
# Usage: follow_a_merge COMMAND, which brings a and b together again.
follow_a_merge() {
  local resident name
  local -A residents
  lab cut a b
  mkdir -p a/one b/two/inner
  for name in a b; do eventually expect_volume $name unpublished 0; done
  mkdir -p a/two b/one/inner
  for name in one two; do
    echo a >a/$name/from-a
    echo b >b/$name/from-b
    reside_in /mnt/$name from-b
    residents[$name]=$resident
    on b mount -t tmpfs "scratch-$name" /mnt/$name/inner
    echo mine >b/$name/inner/file
  done
  "$@"
  sync_volume a
  for name in one two; do
    resident=${residents[$name]}
    expect_names "/proc/$resident/cwd" from-a from-b inner
    echo later >"/proc/$resident/cwd/later"
    expect_path "$resident/cwd" /mnt/$name
    expect_lines b/$name/inner/file mine
    on b umount /mnt/$name/inner
    mv b/$name b/$name-moved
    expect_path "$resident/cwd" /mnt/$name-moved
    kill "$resident"
  done
  converge
  expect_names a/one-moved from-a from-b inner later
}

test_working_directories_and_mounts_follow_a_merge() {
  replicate_on a b
  follow_a_merge lab heal
}

merge_without_b() {
  sync_volume b --with c
  lab cut b c
  lab heal a c
  sync_volume a --with c
  lab heal
}

# The entries then come to the surviving directory before the word that the other has gone.
test_they_also_follow_a_merge_that_a_peer_has_made() {
  replicate_on a b c
  lab cut a c
  follow_a_merge merge_without_b
}
