# shellcheck shell=bash
# A replica's files are plain files on ext4.

test_an_existing_directory_is_adopted_without_a_copy() {
  local inode
  hosts a b
  mkdir -p a.root/srv/vol/tree
  make_every_kind_of_file a.root/srv/vol/tree
  cp -a a.root/srv/vol/tree a.root/srv/original
  inode=$(stat -c %i a.root/srv/vol/tree/long)

  create_volume a
  share_volume a b
  add_replica b a
  mount_volume a
  mount_volume b
  converge
  expect_same_tree --replicas a.root/srv/original b/tree
  expect_stat a.root/srv/vol/tree/long %i "$inode"
}

test_a_volume_can_be_mounted_over_its_own_store() {
  replicate_on a b
  on a umount /mnt
  on a mount -t ficus vol /srv/vol
  echo from a >a.root/srv/vol/here
  echo from b >b/there
  sync_volume b
  expect_names a.root/srv/vol here there
  expect_same_tree --replicas a.root/srv/vol b
}

test_files_stay_plain_once_the_module_is_unloaded() {
  replicate_on a b
  mkdir a/tree
  make_every_kind_of_file a/tree
  converge
  change_in_every_way b/tree
  converge
  cp -a a/. a.root/srv/as-shown

  for host in a b; do
    lab daemon $host stop
    on $host umount /mnt
  done
  rmmod ficus
  expect_same_tree --store a.root/srv/as-shown a.root/srv/vol
  expect_same_tree --store a.root/srv/as-shown b.root/srv/vol
  modprobe ficus
}

test_what_ficus_keeps_for_itself_is_out_of_reach() {
  replicate_on a
  echo text >a/file
  eventually expect_volume a unpublished 0
  expect_names a file
  expect test -d a/.ficus
  expect_absent a/.ficus/volume
  expect_equal "$(getfattr -m - a/file)" ''
  expect_error 'permission denied' as_user a 1000 cat /srv/vol/.ficus/volume
}
