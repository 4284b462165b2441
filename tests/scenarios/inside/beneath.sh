# shellcheck shell=bash
# What is done in a store beneath its mount reaches peers, with no repair.

test_a_shell_that_was_mounted_over_still_works_in_the_volume() {
  local under=/dev/fd/7
  replicate_on a b
  mkdir a/dir
  echo old | tee a/{appended,overwritten,edited,moved,removed,private,tagged} >/dev/null
  setfattr -n user.old -v 1 a/tagged
  converge
  exec 7<a.root/srv/vol
  run a 'umount /mnt; mount -t ficus vol /srv/vol; mount --bind /srv/vol /mnt'
  # The mount has these in its cache, one as absent.
  expect_absent a/new
  expect_lines a/edited old

  echo new >$under/new
  echo more >>$under/appended
  echo OLD 1<>$under/overwritten
  sed -i s/old/edited/ $under/edited
  mv $under/moved $under/dir/moved
  mv $under/dir $under/renamed
  mkdir -p $under/tree/deep
  echo deep >$under/tree/deep/file
  ln $under/new $under/tree/link
  chmod 600 $under/private
  setfattr -x user.old $under/tagged
  setfattr -n user.new -v 2 $under/tagged
  rm $under/removed
  exec 7<&-

  eventually expect_names b appended edited new overwritten private renamed tagged tree
  converge
  expect_lines b/new new
  expect_stat b/tree/link %h 2
  expect_lines b/appended old more
  expect_lines b/overwritten OLD
  expect_lines b/edited edited
  expect_lines b/renamed/moved old
  expect_lines b/tree/deep/file deep
  expect_stat b/private %a 600
  expect_output 2 getfattr --only-values -n user.new b/tagged
  expect_conflicts
  on a ficus check vol
}

test_files_removed_beneath_the_mount_during_a_scan_stay_removed() {
  local name
  replicate_on a b
  seq 600 | split -a 3 -l 1 - a/
  echo kept >a/kept
  converge
  exec 7<a.root/srv/vol
  run a 'umount /mnt; mount -t ficus vol /srv/vol; mount --bind /srv/vol /mnt'
  on a sh -c 'while [ -e /mnt/axb ]; do echo scan vol >/proc/ficus/control; done' &
  eventually expect_scans_above a "$(counter a scans)"
  for name in {a..x}; do rm /dev/fd/7/a"$name"?; done
  exec 7<&-
  wait $!
  converge
  expect_names b kept
}

expect_scans_above() { expect test "$(counter "$1" scans)" -gt "$2"; }

test_removing_files_by_the_stores_own_path_takes_nothing_from_peers() {
  replicate_on a b
  mkdir a/dir
  echo precious >a/dir/file
  converge
  rm -r a.root/srv/vol/dir
  echo new >a.root/srv/vol/new
  eventually expect_lines b/new new
  eventually expect_lines a/dir/file precious
  converge
  expect_lines b/dir/file precious
}
