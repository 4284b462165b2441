# shellcheck shell=bash
# Other file systems on top of Ficus: overlayfs, and NFS through the kernel's server.

# shellcheck source=tests/scenarios/lib/nfs.sh
source "${scenarios:?}/lib/nfs.sh"

test_overlayfs_runs_with_ficus_as_its_lower_layer() {
  replicate_on a b
  mkdir a/tree b.root/srv/{reference,upper,work,merged}
  make_every_kind_of_file a/tree
  make_every_kind_of_file b.root/srv/reference
  cp /usr/bin/echo a/program
  fix_times a/tree
  fix_times b.root/srv/reference
  converge
  on b mount -t overlay -o lowerdir=/mnt,upperdir=/srv/upper,workdir=/srv/work,redirect_dir=on,index=on \
    overlay /srv/merged
  expect_same_tree --replicas b.root/srv/reference b.root/srv/merged/tree
  expect_output runs b.root/srv/merged/program runs
  echo more >>b.root/srv/merged/program
  expect_output more tail -c 5 b.root/srv/merged/program
  rm -r b.root/srv/merged/tree
  expect_names b.root/srv/merged program
  on b umount /srv/merged
  expect_same_tree --replicas b.root/srv/reference b/tree
  converge
}

# Serves SERVER's mount to c. After the command REMOUNT, c's handles still hold.
use_over_nfs() {
  local server=$1 version dir
  mkdir -p a/shared/{3,4}/deep/er c/{3,4}
  converge
  start_nfs "$server"
  on c mount -t nfs -o vers=3,nolock,actimeo=0 "$server:/mnt/shared" /mnt/3
  on c mount -t nfs -o vers=4,actimeo=0 "$server:/" /mnt/4
  ln -s c/3/3 by-3
  ln -s c/4/shared/4 by-4
  for version in 3 4; do
    dir=by-$version
    echo written >$dir/draft
    mv $dir/draft $dir/deep/er/file
    ln -s target $dir/link
    head -c 300000 /dev/urandom | tee random >$dir/large
    eventually expect_lines a/shared/$version/deep/er/file written
    eventually cmp random a/shared/$version/large
    expect_lines $dir/deep/er/file written
    echo updated >a/shared/$version/deep/er/file
    eventually expect_lines $dir/deep/er/file updated
  done
  exec 6<by-3/deep/er 7<by-4/deep/er 8<by-3/deep/er/file 9<by-4/deep/er/file
  stop_nfs "$server"
  on "$server" umount /mnt
  echo meanwhile | tee a/shared/{3,4}/deep/er/file >/dev/null
  "${@:2}"
  sync_volume a
  start_nfs "$server"
  expect_output 'file file' sh -c 'ls /dev/fd/6/ /dev/fd/7/ | grep file | xargs'
  expect_output 'meanwhile meanwhile' sh -c 'cat /dev/fd/8 /dev/fd/9 | xargs'
  exec 6<&- 7<&- 8<&- 9<&-
  rm -r by-{3,4}/deep
  on c umount /mnt/3 /mnt/4
  stop_nfs "$server"
  on "$server" umount /proc/fs/nfsd
  converge
  expect_names a/shared/4 large link
}

reattach_and_mount() {
  on b ficus volume detach vol
  mount_volume b
}

test_nfs_clients_keep_their_handles_through_updates_and_a_remount() {
  replicate_on a b
  hosts c
  use_over_nfs b reattach_and_mount
}

test_a_remote_mount_can_be_exported_by_nfs() {
  replicate_on a
  hosts b c
  share_volume a b --no-root-squash
  mount_remote b a
  use_over_nfs b mount_remote b a
}

test_an_nfs_client_gets_the_policies_of_its_server() {
  replicate_on a b
  hosts c
  mkdir -p a/shared/{strict,durable,quorum}
  on a ficus policy set /mnt/shared/strict strict
  on a ficus policy set /mnt/shared/durable durable
  on a ficus policy set /mnt/shared/quorum write-quorum=2
  converge
  start_nfs b
  on c mount -t nfs -o vers=4,actimeo=0,lookupcache=none b:/shared /mnt
  echo safe | tee c/durable/file >/dev/null
  expect_lines a.root/srv/vol/shared/durable/file safe
  echo first >c/strict/file
  echo second >>a/shared/strict/file
  expect_lines c/strict/file first second
  exec 6<>c/strict/file
  flock 6
  expect_output 'failed with 1' flock --fcntl -n a/shared/strict/file true
  exec 6>&-
  expect_output 'failed with 1' flock --fcntl a/shared/strict/file flock -n c/strict/file true
  lab cut a b
  expect_error 'error' mkdir c/quorum/new
  expect_error 'error' cat c/strict/file
  heal
  on c umount /mnt
  stop_nfs b
  on b umount /proc/fs/nfsd
}
