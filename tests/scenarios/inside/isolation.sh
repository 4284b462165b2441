# shellcheck shell=bash
# Trouble with one file or one disk holds up no other, and is named.

expect_stuck() { expect_equal "$(report "$1" faults "$2" | sort | xargs)" "${*:3}"; }

test_a_locked_file_or_directory_is_named_and_holds_up_no_other() {
  replicate_on a b
  mkdir a/open
  mkdir -m 700 a/closed
  echo old | tee a/{open,closed}/file >/dev/null
  converge
  chattr +i b.root/srv/vol/open/file
  chattr +a b.root/srv/vol/closed
  echo new >a/open/file
  rm a/closed/file
  echo free >a/other
  eventually expect_lines b/other free
  eventually expect_stuck b path /closed/file /open/file
  expect_stuck b error EPERM EPERM
  expect_match_of '2 files are stuck.*/closed/file .*chattr' on b ficus status /mnt
  expect_match_of '"path": "/open/file"' on b ficus status /mnt --json
  expect_error '/open/file .*immutable' on b ficus check vol
  expect_match_of "the file $(report b faults file path /open/file) .*chattr" dmesg
  local seen
  seen=$(as_user b 1000 ficus status /mnt)
  expect_match "$seen" '/open/file .*the file [0-9a-f]{16}-'
  expect test "${seen/closed/}" = "$seen"

  chattr -i b.root/srv/vol/open/file
  chattr -a b.root/srv/vol/closed
  converge
  expect_stuck b path
}

test_a_file_over_quota_is_fetched_once_and_comes_when_there_is_room() {
  hosts a b
  truncate -s 64M image
  mkfs.ext4 -q -b 4096 -I 256 -O quota image
  mkdir b.root/srv/vol
  on b mount -o loop,usrquota "$PWD/image" /srv/vol
  rmdir b.root/srv/vol/lost+found
  create_volume a
  share_volume a b
  add_replica b a
  mount_volume a
  mount_volume b
  limit_user() { on b set-quota /srv/vol "$1" "$2"; }
  limit_user 1 2048
  install -o 1 <(head -c 1500K /dev/urandom) a/first
  converge
  install -o 1 <(head -c 1500K /dev/urandom) a/second
  eventually expect_stuck b error EDQUOT
  local fetched number
  fetched=$(counter b bytes_fetched)
  for number in 1 2 3; do
    echo "$number" >a/other
    eventually expect_lines b/other "$number"
  done
  expect_error 'quota|full' on b ficus sync /mnt --timeout 1
  expect test "$(counter b bytes_fetched)" -lt $((fetched + 1000))
  rm a/first
  converge
  expect_stuck b path
  on b sh -c 'umount /mnt && ficus volume detach vol && umount /srv/vol'
}

test_a_frozen_disk_holds_up_no_other_volume_and_no_report() {
  replicate_on a b
  truncate -s 64M image
  mkfs.ext4 -q -b 4096 -I 256 image
  mkdir b.root/srv/disk
  on b mount -o loop "$PWD/image" /srv/disk
  other_volume a other b
  on b ficus replica add other /srv/disk/other --from a >/dev/null
  on b fsfreeze -f /srv
  echo frozen >a/frozen
  echo local >b/local &
  eventually expect_match_of syncing report a replicas state volume vol
  on b sh -c 'echo disconnect a >/proc/ficus/control'
  echo thawed >a.root/srv/other/file
  eventually expect_lines b.root/srv/disk/other/file thawed
  expect_match_of 'vol: .*other: |other: .*vol: ' on b ficus status
  on b sh -c 'cat /proc/ficus/[!cr]* /proc/ficus/conflicts /proc/ficus/replicas' >/dev/null
  on b ficus volume detach other
  on b umount /srv/disk
  on b fsfreeze -u /srv
  wait
  converge
  expect_lines b/frozen frozen
}

test_immutable_files_and_directories_are_adopted_and_keep_their_ids() {
  hosts a b
  local store=a.root/srv/vol
  mkdir -p $store/locked
  echo text | tee $store/{locked/file,frozen,log,free} >/dev/null
  chattr +i $store/{locked/file,locked,frozen}
  chattr +a $store/log
  create_volume a
  share_volume a b
  add_replica b a
  mount_volume a
  mount_volume b
  converge
  expect_stuck a path

  lab crash a
  boot a
  chattr -i $store/{locked/file,locked,frozen}
  chattr -a $store/log
  echo more >>b/frozen
  echo more >>a/log
  converge
  expect_lines a/frozen text more
  expect_conflicts
  on a ficus check vol
}

test_a_mark_that_its_owners_quota_has_no_room_for_still_replicates() {
  hosts a b
  truncate -s 64M image
  mkfs.ext4 -q -b 4096 -I 256 -O quota image
  mkdir a.root/srv/vol
  on a mount -o loop,usrquota "$PWD/image" /srv/vol
  rmdir a.root/srv/vol/lost+found
  create_volume a
  share_volume a b
  add_replica b a
  mount_volume a
  mount_volume b
  on a set-quota /srv/vol 1 100
  install -d -o 1 a/own
  as_user a 1 sh -c 'echo text >/mnt/own/file; ! dd if=/dev/zero of=/mnt/own/fill bs=4K 2>/dev/null'
  converge
  local long
  long=$(printf %060d 0)
  as_user a 1 mv /mnt/own/file "/mnt/own/$long"
  converge
  expect_lines "b/own/$long" text
  expect_equal "$(find a.root/srv/vol/.ficus/marks -type f | wc -l)" 1
  expect_equal "$(counter a scans)" 1
  rm "a/own/$long"
  expect_names a.root/srv/vol/.ficus/marks
  on a sh -c 'umount /mnt && ficus volume detach vol && umount /srv/vol'
}

test_xattrs_that_do_not_fit_here_are_named_as_the_cause() {
  hosts a b
  truncate -s 64M image
  mkfs.ext4 -q -b 4096 -I 256 -O ea_inode image
  mkdir a.root/srv/vol
  on a mount -o loop "$PWD/image" /srv/vol
  rmdir a.root/srv/vol/lost+found
  create_volume a
  share_volume a b
  add_replica b a
  mount_volume a
  mount_volume b
  lab cut a b
  echo data | tee a/{laden,other} >/dev/null
  setfattr -n user.large -v "$(printf %06000d 0)" a/laden
  lab heal
  eventually expect_lines b/other data
  eventually expect_stuck b error E2BIG
  expect_match_of '/laden .*extended attributes' on b ficus status /mnt
  setfattr -x user.large a/laden
  converge
  expect_stuck b path
  on a sh -c 'umount /mnt && ficus volume detach vol && umount /srv/vol'
}
