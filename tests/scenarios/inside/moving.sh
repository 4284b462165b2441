# shellcheck shell=bash
# Removing and moving replicas.

expect_no_replica_on() {
  expect_names "$1.root/srv" lost+found
  expect_equal "$(report "$1" volumes name)$(sed '/^#/d' "$1.root/etc/voltab")" ''
}

test_a_replica_is_removed_with_one_other_in_reach_after_handing_over_its_work() {
  replicate_on a b c
  lab cut b c
  lab cut a c
  lab cut a b
  echo unsent >b/file
  expect_refusal 'mounted' on b ficus replica remove vol
  on b umount /mnt
  echo beneath >b.root/srv/vol/beneath
  expect_refusal 'last copy' on b ficus replica remove vol
  lab heal a b
  eventually expect_peers b a
  on b ficus replica remove vol
  expect_no_replica_on b
  expect_lines a/file unsent
  expect_lines a/beneath beneath
  lab heal
  sync_volume a
  expect_same_tree --replicas a c
  expect_state c b forgotten
}

test_the_last_copy_of_anything_is_not_removed() {
  replicate_on a
  echo data >a/file
  on a umount /mnt
  expect_refusal 'last writable replica' on a ficus replica remove vol
  hosts b
  share_volume a b
  add_replica b a --skeletal
  expect_refusal 'last copy of 1 file' on a ficus replica remove vol

  mount_volume b
  on b ficus pin /mnt
  mount_volume a
  on a ficus volume ignore vol '*.o'
  echo local >a/main.o
  on a umount /mnt
  expect_refusal 'ignored' on a ficus replica remove vol
  on a ficus replica remove vol --drop-ignored
  expect_no_replica_on a
  expect_lines b/file data
}

test_two_replicas_removed_at_once_leave_one() {
  replicate_on a b
  echo data >a/file
  converge
  for host in a b; do on $host umount /mnt; done
  lab delay a b 300
  on a ficus replica remove vol &>/dev/null || true &
  on b ficus replica remove vol &>/dev/null || true
  wait $!
  local left=(?.root/srv/vol/file)
  expect_lines "${left[0]}" data
}

test_a_moved_replica_keeps_graft_points_current() {
  hosts a b c
  create_volume a
  mount_volume a
  other_volume b far a c
  on a ficus graft add /mnt/far b:far
  expect_output far on a cat /mnt/far/name
  on c ficus replica move far /srv/far --from b
  eventually expect_no_replica_on b
  expect_lines c.root/srv/far/name far
  eventually expect_names a.root/srv/vol/far "$(report c volumes replica)@c"
  expect_output far on a cat /mnt/far/name
  expect_output c report a grafts host
}

test_a_move_is_finished_by_running_it_again_after_a_crash() {
  replicate_on a
  hosts b
  share_volume a b
  head -c 20M /dev/urandom | tee original >a/large
  on b ficus replica add vol /srv/vol --from a --no-wait
  lab crash b
  lab start b
  link_host b
  expect_refusal 'run this again.*on a.*mounted' on b ficus replica move vol /srv/vol --from a
  on a umount /mnt
  on b ficus replica move vol /srv/vol --from a
  eventually expect_no_replica_on a
  expect cmp original b.root/srv/vol/large
}

test_a_removal_is_finished_by_running_it_again_after_a_crash_at_each_step() {
  replicate_on a b
  on b umount /mnt
  # Once the others have forgotten it, and with new work since.
  run b 'echo retire vol 60000 >/proc/ficus/control'
  lab crash b
  boot b
  echo later >b/later
  on b umount /mnt
  eventually expect_peers b a
  on b ficus replica remove vol
  expect_no_replica_on b
  expect_lines a/later later

  # In the middle of deleting the store.
  add_replica b a
  run b 'echo retire vol 60000 >/proc/ficus/control; cd /srv/vol; mv .ficus/{volume,removed}; rm later; sync'
  lab crash b
  lab start b
  link_host b
  on b ficus replica remove vol
  expect_no_replica_on b
  expect_lines a/later later
}
