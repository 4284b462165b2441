# shellcheck shell=bash
# Old versions of files.

keep_versions() { setfattr -n user.ficus.policy -v "keep-versions=$2" "$1"; }

# expect_versions HOST PATH 'NUMBER FATE'...
expect_versions() {
  expect_equal "$(on "$1" ficus versions "/mnt/$2" --json | jq -r '.[] | "\(.number) \(.fate)"')" "$(printf '%s\n' "${@:3}")"
}

test_old_versions_are_listed_read_and_restored_on_each_replica() {
  replicate_on a b
  mkdir a/dir
  keep_versions a/dir 3
  echo one >a/dir/file
  converge
  echo two >a/dir/file
  converge
  touch a/dir/file
  sed -i s/two/three/ a/dir/file
  converge
  rm -r a/dir
  converge
  lab stop b
  boot b
  expect_versions a dir/file '1 superseded' '2 superseded' '3 removed'
  expect_match_of '3 .* 6 bytes +0644 +root +removed' on b ficus versions /mnt/dir/file
  expect_refusal 'no version 7' on b ficus restore /mnt/dir/file 7
  on b ficus restore /mnt/dir/file
  expect_lines b/dir/file three
  on b ficus restore /mnt/dir/file 1
  converge
  expect_lines a/dir/file one
  expect_lines 'a/dir/file;2' two
  expect_names a/dir file
  expect_error 'read-only' dd of='a/dir/file;2' conv=nocreat,notrunc if=/dev/null
  rm 'a/dir/file;2'
  expect_absent 'a/dir/file;2'
  on a ficus check vol
}

test_an_old_version_gives_nobody_more_than_they_had() {
  hosts a
  create_volume a
  on a mount -t ficus -o suid vol /mnt
  keep_versions a/ 3
  mkdir -m 700 a/closed
  echo secret | tee a/closed/file a/private a/shared >/dev/null
  chmod 600 a/private a/shared
  setfacl -m u:1000:r a/shared
  cp /usr/bin/id a/id
  chmod 4755 a/id
  expect_output 0 as_user a 1000 /mnt/id -u
  rm -r a/closed a/private a/shared a/id
  as_user a 0 install -d -o 1000 /mnt/closed
  expect_lines 'a/closed/file;1' secret
  expect_error 'no such file' as_user a 1000 cat '/mnt/closed/file;1'
  expect_output '[]' as_user a 1000 ficus versions /mnt/closed/file --json
  expect_error 'denied' as_user a 1000 cat '/mnt/private;1'
  expect_output 1000 as_user a 1000 '/mnt/id;1' -u
  on a ficus restore /mnt/shared
  expect_output 'secret secret' as_user a 1000 sh -c 'cat /mnt/shared "/mnt/shared;1" | xargs'
  expect_error 'denied' as_user a 1001 cat '/mnt/shared;1' /mnt/shared
}

test_old_versions_make_way_on_a_full_disk() {
  hosts --disk 64M a
  create_volume a
  mount_volume a
  keep_versions a/ 3,keep-space=1G
  head -c 30M /dev/zero >a/first
  rm a/first
  expect_stat 'a/first;1' %s $((30 << 20))
  fallocate -l 40M a/second
  expect_absent 'a/first;1'
  # There is no room for a copy.
  echo more >>a/second
  rm a/second
  expect_stat 'a/second;1' %s $(((40 << 20) + 5))
  dd if=/dev/zero of=a/third bs=20M count=2 status=none
  expect_absent 'a/second;1'
}

test_an_nfs_client_reads_old_versions() {
  local version
  # shellcheck source=tests/scenarios/lib/nfs.sh
  source "${scenarios:?}/lib/nfs.sh"
  replicate_on a
  hosts c
  mkdir a/shared c/{3,4}
  keep_versions a/shared 3
  echo old >a/shared/file
  start_nfs a
  on c mount -t nfs -o vers=3,nolock a:/mnt/shared /mnt/3
  on c mount -t nfs -o vers=4 a:/shared /mnt/4
  echo new >c/4/file
  for version in 3 4; do expect_lines "c/$version/file;1" old; done
  on c umount /mnt/3 /mnt/4
  stop_nfs a
  on a umount /proc/fs/nfsd
}
