# shellcheck shell=bash
# Each layer is a file system type that works alone and can be stacked by hand.

test_the_physical_layer_mounts_alone_by_name_or_by_store() {
  hosts a
  create_volume a
  on a mount -t ficus_phys vol /mnt
  expect_equal "$(on a findmnt -no FSTYPE /mnt)" ficus_phys
  expect_operations_as_on_ext4 a/tree a.root/srv/reference
  on a umount /mnt

  on a ficus volume detach --all
  on a mount -t ficus_phys /srv/vol /mnt
  expect_same_tree --replicas a.root/srv/reference a/tree
}

test_the_transport_layer_mounts_alone() {
  hosts a b
  create_volume a
  share_volume a b --no-root-squash
  mount_volume a
  on b mount -t ficus_xport a:vol /mnt
  expect_equal "$(on b findmnt -no FSTYPE /mnt)" ficus_xport

  expect_operations_as_on_ext4 b/tree b.root/srv/reference
  expect_same_tree --replicas b.root/srv/reference a/tree
  echo from a >a/file
  eventually expect_lines b/file 'from a'
}

test_a_logical_layer_stacks_by_hand_on_mounted_layers() {
  hosts a b
  create_volume a
  share_volume a b
  add_replica b a
  mount_volume b
  mkdir a.root/{p1,p2}
  on a mount -t ficus_phys vol /p1
  on a mount -t ficus_xport b:vol /p2
  on a mount -t ficus -o lower=/p1,lower=/p2 none /mnt

  echo from above >a/one
  expect_lines a.root/p1/one 'from above'
  echo from b >b/two
  eventually expect_lines a/two 'from b'
  eventually expect_lines a.root/p2/one 'from above'
  eventually expect_replicas_alike
}
