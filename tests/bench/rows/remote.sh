# shellcheck shell=bash disable=SC2154 # lib/ sets the contender
# Host b has no replica, and uses the tree on host a. A new mount for each sample empties its caches.

list_tree=(find tree -type d -fprintf /tmp/row/listed '%p %M\n' -o -fprintf /tmp/row/listed '%p %M %s\n')
read_tree=(tar --sort=name --numeric-owner -cf /tmp/row/read tree)

# time_remotely MEASURE COMMAND...
time_remotely() {
  if [[ $contender == nfs ]]; then mount_nfs; else mount_remote b a; fi
  timed "$1" b /mnt "${@:2}"
  on b umount /mnt
}

take_remote() {
  local served=a
  [[ $contender == ficus ]] || served=a.root/srv/plain
  time_remotely walk "${list_tree[@]}"
  sort listed | expect cmp - listed.expected
  time_remotely read "${read_tree[@]}"
  expect cmp read read.expected
  rm listed read
  time_remotely write busybox sh -ec '/usr/bin/cp -r /tmp/tree copy; /usr/bin/sync -f .'
  expect_same_tree --no-times /tmp/tree $served/copy
  rm -r $served/copy
  await_published a
  eventually expect_volume a removed 0
}

row_remote() {
  offer tree
  env -C /tmp "${list_tree[@]}"
  env -C /tmp "${read_tree[@]}"
  sort listed >listed.expected
  mv read read.expected
  # The server's threads would keep the lab's disk in use.
  trap 'describe_hosts; stop_nfs' EXIT
  serve_nfs
  compete take_remote ficus nfs
  stop_nfs
}
