# shellcheck shell=bash
# Bad input gets one message that names the cause, and changes nothing here or on a peer.

with_b_detached() {
  replicate_on a b
  echo precious >a/file
  converge
  on b umount /mnt
  lab daemon b stop
  on b ficus volume detach --all
}

remember() {
  rm -rf before
  mkdir before
  cp -a "$1.root/srv" "$1.root/etc/voltab" before/
}

expect_unchanged() {
  expect_same_tree before/srv "$1.root/srv"
  expect cmp before/voltab "$1.root/etc/voltab"
}

expect_b_refuses_its_store() {
  remember b
  expect_refusal "$1" on b ficus volume attach --all
  expect_refusal "$1" on b mount -t ficus vol /mnt
  expect_equal "$(report b volumes name)" ''
  expect_unchanged b
  expect_lines a/file precious
}

expect_b_recovers() {
  lab daemon b start
  on b ficus volume attach --all
  mount_volume b
  converge
  expect_lines b/file precious
}

test_a_missing_or_empty_store_is_refused_and_removes_nothing() {
  with_b_detached
  mv b.root/srv/vol b.root/srv/unplugged
  expect_b_refuses_its_store '/srv/vol.*(not exist|missing|no such)'
  mkdir b.root/srv/vol
  expect_b_refuses_its_store '/srv/vol.*(empty|no replica|not a .*store)'

  mv -T b.root/srv/unplugged b.root/srv/vol
  expect_b_recovers
}

# patch_header OFFSET BYTE
patch_header() {
  printf %b "$2" | dd of=b.root/srv/vol/.ficus/volume bs=1 seek="$1" conv=notrunc status=none
}

test_a_store_from_a_newer_format_is_refused() {
  with_b_detached
  expect_equal "$(head -c 8 b.root/srv/vol/.ficus/volume)" FICUSVOL
  patch_header 8 '\x03'
  expect_b_refuses_its_store '/srv/vol.*(newer|format)'
  patch_header 8 '\x02'

  # The last of the required feature bits.
  patch_header 19 '\x80'
  expect_b_refuses_its_store '/srv/vol.*(newer|feature)'
  patch_header 19 '\x00'
  expect_b_recovers
}

test_a_store_already_in_use_is_refused() {
  replicate_on a
  hosts b
  echo precious >a/file
  cp a.root/etc/voltab voltab
  expect_refusal '/srv/vol.*(in use|already)' on a ficus volume create other /srv/vol
  expect cmp voltab a.root/etc/voltab

  # The same disk, seen from another host.
  mkdir b.root/borrowed
  on b mount "$(on a findmnt -no SOURCE /srv)" /borrowed
  expect_refusal '/borrowed/vol.*in use' on b mount -t ficus_phys /borrowed/vol /mnt
  on b umount /borrowed
  expect_equal "$(report a volumes name)" vol
  expect_lines a/file precious
}

test_an_unknown_volume_is_refused() {
  replicate_on a
  hosts b
  share_volume a b
  cp a.root/etc/voltab voltab
  expect_refusal 'nonesuch' on a mount -t ficus nonesuch /media
  expect_refusal 'nonesuch' on a mount -t ficus_phys nonesuch /media
  expect_refusal 'nonesuch' on a ficus volume share nonesuch b
  expect_refusal 'nonesuch' on b mount -t ficus_xport a:nonesuch /mnt
  expect_refusal 'nonesuch' on b ficus replica add nonesuch /srv/vol --from a
  expect_refusal 'nowhere' on b ficus replica add vol /srv/vol --from nowhere
  expect cmp voltab a.root/etc/voltab
  expect_names b.root/srv lost+found
  expect_equal "$(report b volumes name)" ''
}

test_a_bad_mount_option_is_refused() {
  hosts a
  create_volume a
  expect_refusal 'colour' on a mount -t ficus -o colour=green vol /mnt
  expect_refusal 'colour' on a mount -t ficus_phys -o colour=green vol /mnt
  expect_refusal '/srv.*ficus' on a mount -t ficus -o lower=/srv none /mnt
  expect_volume a mounts 0
}

test_a_bad_voltab_line_is_named_and_the_last_good_table_stays() {
  local line
  replicate_on a b
  cp b.root/etc/voltab good
  echo 'just-a-name' >>b.root/etc/voltab
  line=$(wc -l <b.root/etc/voltab)
  cp b.root/etc/voltab bad

  expect_refusal "/etc/voltab(:|,? line )$line\>" on b ficus volume attach --all
  mkdir b.root/srv/other
  expect_refusal "/etc/voltab(:|,? line )$line\>" on b ficus volume create other /srv/other
  expect_names b.root/srv/other
  expect cmp bad b.root/etc/voltab
  eventually grep -qE "/etc/voltab(:|,? line )$line\>" /lab/b/log

  echo still replicating >a/file
  converge
  cp good b.root/etc/voltab
}

test_bad_usage_has_status_2_and_failure_has_status_1() {
  local status=0
  ficus volume create 2>/dev/null || status=$?
  expect_equal $status 2
  ficus sync /tmp 2>/dev/null || status=$?
  expect_equal $status 1
}

test_a_directory_with_a_mount_or_an_encrypted_directory_in_it_is_refused_by_name() {
  replicate_on a
  hosts b
  share_volume a b
  mkdir -p b.root/srv/vol/some/where
  expect_both_refuse() {
    expect_refusal "$1" on b ficus volume create other /srv/vol
    expect_refusal "$1" on b ficus replica add vol /srv/vol --from a
    expect_names b.root/srv/vol some
  }
  on b mount -t tmpfs none /srv/vol/some/where
  expect_both_refuse '/srv/vol/some/where is another mount'
  on b umount /srv/vol/some/where

  run b 'tune2fs -O encrypt "$(findmnt -no SOURCE /srv)"; e4crypt set_policy 0123456789abcdef /srv/vol/some/where'
  expect_both_refuse '/srv/vol/some/where is encrypted'
  rmdir b.root/srv/vol/some/where
  add_replica b a
}
