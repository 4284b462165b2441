# shellcheck shell=bash
# The means of testing can themselves fail, and the lab's faults are real.

# A copy of "model" differs in just that WAY after COMMAND, run inside it.
expect_difference() {
  local way=$1 message
  rm -rf copy
  cp -a model copy
  (cd copy && eval "$2")
  [[ $way == mtime ]] || fix_times copy
  expect_error ": $way\$" compare-trees model copy
  expect_equal "$(sed "/: $way\$/d" <<<"$message")" ''
}

test_the_comparison_of_trees_sees_every_kind_of_difference() {
  mkdir -p model/dir
  echo same | tee model/{file,one,two} >/dev/null
  ln model/one model/one-again
  ln model/two model/two-again
  ln -s file model/symlink
  mknod model/device c 1 3
  setfattr -n user.colour -v green model/dir
  setfacl -m u:1234:r model/dir
  fix_times model
  cp -a model copy
  expect_same_tree model copy

  expect_difference contents 'echo sane >file'
  expect_difference contents 'echo >>file'
  expect_difference type 'rm file; mkfifo file'
  expect_difference mode 'chmod u+s file'
  expect_difference owner 'chown 1 file'
  expect_difference owner 'chgrp -h 1 symlink'
  for path in file dir symlink .; do
    expect_difference mtime "touch -h -d '2001-02-03 04:05:06.123456788' $path"
  done
  expect_difference target 'ln -sf filf symlink'
  expect_difference device 'rm device; mknod device c 1 5'
  expect_difference links 'rm one-again; cp -a one one-again'
  expect_difference links 'mv --exchange one-again two-again'
  expect_difference xattrs 'setfattr -n user.colour -v greem dir'
  expect_difference xattrs 'setfattr -x user.colour dir'
  expect_difference xattrs 'setfattr -n user.more file'
  expect_difference xattrs 'setfacl -m u:1234:x dir'
  expect_difference 'name on this side only' 'touch dir/.hidden'
  expect_difference 'name on this side only' 'rm file'
  expect_error 'no such file' compare-trees model missing
}

ping_once() { on "$1" busybox ping -c 1 -W 2 "$2"; }

test_a_cut_is_silent_both_ways_and_spares_other_links() {
  hosts a b c
  lab cut a b
  expect_error '1 packets transmitted, 0 packets received' ping_once a b
  expect_error '1 packets transmitted, 0 packets received' ping_once b a
  expect_match "$(on a nstat -asz IcmpInDestUnreachs)" 'IcmpInDestUnreachs +0 '
  ping_once a c >/dev/null

  lab heal a b
  lab delay a b 300
  expect_match "$(ping_once b a)" 'time=([3-9][0-9]{2}|1[0-9]{3})\.'
}

test_a_crash_loses_just_what_was_not_stable() {
  hosts a
  echo kept >a.root/srv/synced
  sync a.root/srv/synced a.root/srv
  echo lost >a.root/srv/unsynced
  lab crash a
  lab start a
  link_host a
  expect_lines a.root/srv/synced kept
  expect test ! -s a.root/srv/unsynced
}
