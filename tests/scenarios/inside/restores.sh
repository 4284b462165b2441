# shellcheck shell=bash
# Replicas that come back from an older copy, and stores that were changed or damaged while stopped.

make_first_state() {
  mkdir a/dir
  echo first | tee a/{theirs,ours,both,dir/same} >/dev/null
  converge
}

# What b does between the copy and the loss of its disk, and what a does after that.
make_later_work() {
  boot b
  echo 'later at b' | tee b/{theirs,sent} >/dev/null
  converge
  lab stop b
  echo 'later at a' | tee a/{both,new} >/dev/null
}

# HOST boots from the old copy and works before it meets anyone. All the work must be kept.
work_on_the_copy_and_heal() {
  local text
  lab cut a "$1"
  boot "$1"
  echo 'on the copy' >"$1/ours"
  echo 'also on the copy' >"$1/both"
  echo 'new on the copy' >"$1/fresh"
  lab heal
  eventually expect_state a "$1" in-sync
  converge
  for text in 'theirs:later at b' 'sent:later at b' 'both:later at a' 'new:later at a' \
    'ours:on the copy' 'both:also on the copy' 'fresh:new on the copy'; do
    expect grep -qx "${text#*:}" "a/${text%:*}"*
  done
  expect_names a/dir same
  on "$1" ficus check vol
}

test_a_replica_restored_from_a_disk_image_loses_no_work() {
  replicate_on a b
  make_first_state
  lab stop b
  cp --sparse=always "$(lab disk b)" image
  make_later_work
  mv image "$(lab disk b)"
  work_on_the_copy_and_heal b
  expect_conflicts update
}

test_a_restored_image_brings_back_no_file_whose_tombstone_is_gone() {
  replicate_on a b
  echo old | tee a/{removed,edited} >/dev/null
  converge
  lab stop b
  cp --sparse=always "$(lab disk b)" image
  boot b
  rm a/{removed,edited}
  converge
  eventually expect_volume a removed 0
  lab stop b
  mv image "$(lab disk b)"
  lab cut a b
  boot b
  echo new >b/edited
  heal
  expect_names a
  expect_lines a/.ficus/orphans/edited new
}

test_removals_travel_after_resize2fs_has_renumbered_the_inodes() {
  local before
  hosts a b
  truncate -s 32M image
  mkfs.ext4 -q -b 1024 -I 256 -N 256 -J size=1 image
  run a "mount -o loop $PWD/image /srv"
  create_volume a
  mount_volume a
  share_volume a b
  add_replica b a
  mount_volume b
  touch a.root/srv/junk-{1..150}
  echo text | tee a/{here,there,stays} >/dev/null
  rm a.root/srv/junk-*
  converge
  before=$(stat -c %i a.root/srv/vol/there)
  run a 'umount /mnt; ficus volume detach vol; umount /srv'
  e2fsck -fp image >/dev/null
  resize2fs image 16M &>/dev/null
  run a "mount -o loop $PWD/image /srv"
  expect test "$(stat -c %i a.root/srv/vol/there)" != "$before"
  mount_volume a
  rm a/here b/there
  converge
  expect_names a stays
  run a 'umount /mnt; ficus volume detach vol; umount /srv'
}

# Runs a script in b's disk while b is stopped.
beneath_b() { unshare --mount sh -ec "mount -o loop $(lab disk b) /srv; cd /srv; $1; cd /; umount /srv"; }

restore_file_by_file() {
  replicate_on a b
  make_first_state
  lab stop b
  beneath_b "tar $* -cf $PWD/backup.tar vol"
  make_later_work
  beneath_b "rm -r vol; tar $* -xf $PWD/backup.tar"
  work_on_the_copy_and_heal b
}

test_a_replica_restored_file_by_file_with_its_xattrs_loses_no_work() {
  restore_file_by_file --xattrs "--xattrs-include='*'"
  expect_conflicts update
}

test_a_replica_restored_file_by_file_without_its_xattrs_loses_no_work() {
  restore_file_by_file --no-xattrs
}

test_a_clone_runs_beside_its_original_and_both_keep_their_work() {
  replicate_on a b
  make_first_state
  hosts c
  share_volume a c
  converge
  cp b.root/etc/voltab c.root/etc/voltab.cloned
  lab stop b
  lab stop c
  cp --sparse=always "$(lab disk b)" "$(lab disk c)"
  make_later_work
  boot b
  mv /lab/c/files/etc/voltab{.cloned,}
  lab cut b c
  replicas+=(c)
  work_on_the_copy_and_heal c
  expect_equal "$(report a replicas replica | sort -u | wc -l)" 3
}

findings() { { on b ficus check vol --json || true; } | jq -r '.findings | map("\(.kind) \(.path)") | unique[]'; }

test_check_finds_edits_damage_and_differences_and_repairs_them_all() {
  replicate_on a b
  echo first | tee a/{edited,rotten,marked,removed,renamed,mode} >/dev/null
  converge
  expect_output 'vol: 6 files checked and compared with a: no problems' on b ficus check vol
  lab stop b
  beneath_b "cd vol; echo more >>edited; echo new >new; rm removed; mv renamed moved; chmod 600 mode
    setfattr -n trusted.ficus -v junk marked
    touch -r rotten ../time; echo FIRST 1<>rotten; touch -r ../time rotten"
  boot b
  eventually expect_state b a in-sync
  expect_error 'edited beneath the mount.*7 problems.*--repair' on b ficus check vol
  expect_equal "$(findings | cut -d' ' -f1 | xargs)" 'attributes differs edited mark missing moved unmarked'
  expect_match_of '7 problems, repaired' on b ficus check vol --repair
  converge
  expect_lines a/edited first more
  expect_output 'FIRST first' sh -c 'cat a/rotten* | sort | xargs'
  expect_output 'first first first' sh -c 'cat a/marked* a/removed a/moved | xargs'
  expect_stat a/mode %a 600
  expect_conflicts update

  lab stop b
  beneath_b 'rm vol/.ficus/index/*'
  boot b
  expect_match_of 'index /edited' findings
  on b ficus check vol --repair
  converge
  on a ficus check vol
  expect_error 'only root|permission' as_user a 1000 ficus check vol
}
