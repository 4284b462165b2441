# shellcheck shell=bash
# What programs that hold or watch a file see when a peer changes it.

numbers() { (cd "$1" && stat -c '%n %i' ./* && find . -mindepth 1 -maxdepth 1 -printf '%p %i\n' | sort); }

test_inode_numbers_outlast_updates_conflicts_remounts_and_restarts() {
  local before round
  replicate_on a b
  mkdir a/dir
  echo 0 | tee a/theirs a/contested >b/ours
  ln a/theirs a/link
  converge
  before=$(numbers b)
  for round in 1 2 3; do
    echo $round | tee a/theirs a/ours >"b/dir/$round"
    converge
  done
  expect_output "$before" numbers b
  lab cut a b
  echo here >b/contested
  eventually expect_volume b unpublished 0
  for round in {1..20}; do chmod 644 a/contested; done
  echo there >a/contested
  heal
  expect_lines b/contested there
  expect_equal "$(find b/ -type f -printf '%i\n' | sort | uniq -d)" "$(stat -c %i b/link)"
  rm b/contested.*
  on b umount /mnt
  lab stop b
  boot b
  expect_output "$before" numbers b
}

test_a_reader_keeps_its_version_to_the_end_and_then_follows() {
  local line
  replicate_on a b
  printf '%s\n' old-1 old-2 old-3 >a/file
  echo 1 >a/log
  converge
  exec 7<b/file
  read -r -u 7 line
  tail -f -n +1 b/log >followed 2>/dev/null &
  eventually expect_lines followed 1
  echo new >a/file
  echo 2 >>a/log
  converge
  expect_lines b/file new
  expect_output 18 stat -L -c %s /dev/fd/7
  expect_equal "$line $(xargs <&7)" 'old-1 old-2 old-3'
  eventually expect_lines followed 1 2
  echo 3 >a/log
  eventually expect_lines followed 1 2 3
  kill $!

  # Holes cost nothing to compare.
  truncate -s 1T a/sparse
  sync_volume a
  exec 7<b/sparse
  echo end >>a/sparse
  sync_volume a
  expect_output end tail -c 4 <&7
  rm a/sparse

  # A lock stays with the file, and a later local write is seen by the same descriptor.
  exec 7<b/log
  flock 7
  cat <&7 >/dev/null
  echo 4 >a/log
  converge
  expect_error '' flock -n b/log true
  echo 5 >>b/log
  expect_output 5 cat <&7
  exec 7<&-
}

test_an_incoming_version_spares_a_running_program_and_a_local_writer() {
  local program script
  replicate_on a b
  cp /usr/bin/head a/program
  printf '%s\n' 'head -n 1 >/dev/null' 'echo the old script ends' >a/script
  echo first >a/document
  converge
  mkfifo program.in script.in
  b/program -n 1 <program.in >program.out &
  program=$!
  bash b/script <script.in >script.out &
  script=$!
  exec 7>>b/document 8>program.in 9>script.in
  eventually expect_match_of program readlink "/proc/$program/exe"
  eventually pgrep -P $script
  cat /usr/bin/true >a/program
  echo 'echo the new script is a good deal longer than its first line was' >a/script
  echo remote >a/document
  eventually cmp b/program /usr/bin/true
  eventually cmp b/script a/script
  echo input >&8
  echo >&9
  echo local >&7
  exec 7>&- 8>&- 9>&-
  wait $program
  wait $script
  expect_lines program.out input
  expect_lines script.out 'the old script ends'
  converge
  expect_output 'first local remote' sh -c 'cat a/document* | sort | xargs'
}

# The events since the last call are just these.
expect_events() {
  eventually expect_lines events "$@"
  : >events
}

# Makes every kind of change in DIR, and expects b's watch to hear of each.
change_under_watch() {
  mkdir "$1/dir"
  expect_events 'CREATE,ISDIR dir'
  echo 1 >"$1/file"
  expect_events 'CREATE file' 'MODIFY file' 'CLOSE_WRITE,CLOSE file'
  echo 2 >>"$1/file"
  expect_events 'MODIFY file' 'CLOSE_WRITE,CLOSE file'
  chmod 600 "$1/file"
  expect_events 'ATTRIB file'
  mv "$1/file" "$1/moved"
  expect_events 'MOVED_FROM file' 'MOVED_TO moved'
  rm "$1/moved"
  expect_events 'DELETE moved'
  rmdir "$1/dir"
  expect_events 'DELETE,ISDIR dir'
}

test_inotify_reports_the_changes_of_peers_and_of_remote_mounts() {
  local kinds=create,modify,close_write,attrib,move,delete,move_self,delete_self
  replicate_on a b
  mkdir a/watched
  echo 0 >a/single
  converge
  inotifywait -m -e $kinds --format '%e %f' b/watched >>events 2>ready &
  eventually grep -q established ready
  change_under_watch a/watched
  hosts c
  share_volume b c --no-root-squash
  mount_remote c b -o replica=b
  change_under_watch c/watched
  kill $!

  inotifywait -m -e modify,move_self,delete_self --format %e b/single >>events 2>ready-again &
  eventually grep -q established ready-again
  echo 1 >a/single
  expect_events MODIFY
  echo 2 >>b/single
  expect_events MODIFY
  converge
  mv a/single a/renamed
  expect_events MOVE_SELF
  rm a/renamed
  expect_events DELETE_SELF
  kill $!
}
