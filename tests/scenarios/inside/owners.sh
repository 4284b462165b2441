# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# Users and groups travel by name, and each host gives them its own numbers.

# Makes a user and a group of the same name. Usage: account HOST NAME NUMBER
account() {
  echo "$2:x:$3:$3::/:/bin/sh" >>"$1.root/etc/passwd"
  echo "$2:x:$3:" >>"$1.root/etc/group"
}

# Prints a file's owner, its group, and the users and groups in its ACL, as numbers.
ids() { getfacl --numeric "$1" 2>/dev/null | grep -oE '[0-9]+:|: [0-9]+$' | tr -d ': ' | xargs; }

# Bob has on b the number that Ann has on a.
ann_and_bob() {
  hosts a b
  account a ann 1500
  account a bob 1600
  account b ann 1501
  account b bob 1500
  create_volume a
  mount_volume a
}

# Writes a private file of one account's, with ACL entries for another. Usage: diary FILE NUMBER NUMBER
diary() {
  install -m 600 -o "$2" -g "$2" /dev/stdin "$1" <<<private
  setfacl -m "u:$3:-,g:$3:-" "$1"
}

test_owners_groups_and_acl_entries_travel_by_name() {
  ann_and_bob
  share_volume a b
  add_replica b a
  mount_volume b
  diary a/anns 1500 1600
  diary b/bobs 1500 1501
  sync_volume a
  expect_output '1501 1501 1500 1500' ids b/anns
  expect_output '1600 1600 1500 1500' ids a/bobs
  expect_output private as_user b 1501 cat /mnt/anns
  expect_error denied as_user b 1500 cat /mnt/anns

  chown 1500:1501 b/anns
  sync_volume a
  expect_output '1600 1500 1600 1600' ids a/anns
  expect_match_of 'user +ann +1501 +ann +account' on b ficus owner list vol
}

test_a_missing_name_is_closed_is_passed_on_and_works_once_the_account_exists() {
  replicate_on a b c
  account a ann 1500
  account b bob 1500
  account c ann 1502
  lab cut a c
  diary a/anns 1500 1500
  sync_volume a --with b
  expect_match_of '^(213[0-9]{7} ?){4}$' ids b/anns
  expect_error denied as_user b 1500 cat /mnt/anns
  expect_match_of 'no account here for .*user ann.*ficus owner map vol' on b ficus status
  expect_match_of 'warning owners of vol: no account here for .*group ann' on b ficus doctor
  sync_volume b --with c
  expect_output '1502 1502 1502 1502' ids c/anns

  echo more >>b/anns
  lab heal
  sync_volume b
  expect_lines a/anns private more
  expect_output '1500 1500 1500 1500' ids a/anns
  expect_output '1502 1502 1502 1502' ids c/anns

  on b useradd --uid 1501 --user-group ann
  eventually expect_output '1501 1501 1501 1501' ids b/anns
  expect_output $'private\nmore' as_user b 1501 cat /mnt/anns
  sync_volume b
  expect_output '1500 1500 1500 1500' ids a/anns
  expect_conflicts
}

test_a_map_gives_a_volumes_owner_to_another_account() {
  replicate_on a b
  account a ann 1500
  account b anna 1700
  diary a/anns 1500 1500
  sync_volume a
  printf '\xef\xbb\xbfvol\tgroup ann=anna\r\nnonsense\r\n' >b.root/etc/ficus/owners
  expect_match_of 'owners:2: ' run b 'ficus owner map vol ann=anna 2>&1'
  expect_output '1700 1700 1700 1700' ids b/anns
  diary b/annas 1700 1700
  sync_volume a
  expect_output '1500 1500 1500 1500' ids a/annas

  sed -i /nonsense/d b.root/etc/ficus/owners
  expect_refusal 'no user nemo' on b ficus owner map vol ann=nemo
  expect_error 'mapped to root' on b ficus owner map vol ann=root
  expect_error 'stands for itself' on b ficus owner map vol 0=anna
  on b ficus owner map vol ann=
  expect_error denied as_user b 1700 cat /mnt/anns
  expect_match_of 'user +ann +213[0-9]{7} +- +missing' on b ficus owner list vol
}

test_a_remote_mount_goes_by_name() {
  ann_and_bob
  share_volume a b
  chmod 1777 a/
  diary a/anns 1500 1600
  mount_remote b a
  expect_stat b/anns '%u %g' '1501 1501'
  expect_output private as_user b 1501 cat /mnt/anns
  expect_error denied as_user b 1500 cat /mnt/anns
  as_user b 1500 touch /mnt/bobs
  expect_stat a/bobs '%u %g' '1600 1600'
  expect_stat b/bobs '%u %g' '1500 1500'
}

test_a_volume_made_with_no_daemon_goes_by_name_and_an_attach_finds_new_accounts() {
  hosts a b
  account a ann 1500
  account b bob 1500
  lab daemon a stop
  mkdir a.root/srv/vol
  diary a.root/srv/vol/anns 1500 1500
  create_volume a
  lab daemon a start
  share_volume a b
  add_replica b a
  on b ficus volume detach vol
  account b ann 1501
  mount_volume b
  eventually expect_output '1501 1501 1501 1501' ids b/anns
}
