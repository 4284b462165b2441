# shellcheck shell=bash
# ficus_scramble, the example of a layer that changes names and data.

# Stacks it over HOST's /mnt, which stays in reach as /plain.
scramble() {
  mkdir "$1.root/plain"
  on "$1" mount --bind /mnt /plain
  on "$1" mount -t ficus_scramble -o lower=/plain none /mnt
}

# FILE has data, and none of it matches PATTERN.
expect_unreadable() {
  local stored
  stored=$(tr -d '\0' <"$1")
  [[ -n $stored && ! $stored =~ $2 ]] || fail "$1 holds ${stored@Q}"
}

test_a_layer_that_changes_data_and_names_passes_fsx_and_mappings() {
  replicate_on a
  scramble a
  expect grep -qzx alias=fs-ficus_scramble /usr/local/lib/ficus.ko
  expect_match_of vol on a ficus status /mnt

  echo 'secret secret secret' >a/note
  echo appended >>a/note
  expect_lines a/note 'secret secret secret' appended
  expect_output '~abgr' ls a.root/srv/vol
  expect_stat a/note %s 30
  expect_stat 'a.root/srv/vol/~abgr' %s 46
  expect_unreadable 'a.root/srv/vol/~abgr' 'secret|appended'

  run_fsx a /mnt/fsx $((${FICUS_SOAK:-0} ? 100000 : 3000))
  python3 -Ic "
import mmap, os
file = os.open('a/mapped', os.O_RDWR | os.O_CREAT)
os.ftruncate(file, 9000)
shared, private = (mmap.mmap(file, 9000, it) for it in (mmap.MAP_SHARED, mmap.MAP_PRIVATE))
shared[4090:4102] = b'across pages'
assert os.pread(file, 12, 4090) == private[4090:4102] == b'across pages'
os.pwrite(file, b'written', 8500)
private[0:7] = b'private'
assert shared[8500:8507] == b'written' and shared[0:7] == bytes(7)
os.close(file)
shared[8997:] = b'end'"
  cp /usr/bin/echo a/program
  expect_output runs a/program runs
  expect_operations_as_on_ext4 a/tree a.root/srv/reference

  # A new mount has no pages, so what it shows comes from the store.
  local sums
  sums=$(cksum a/{fsx,mapped,program})
  on a umount /mnt
  on a mount -t ficus_scramble -o lower=/plain none /mnt
  expect_output "$sums" cksum a/{fsx,mapped,program}
  expect_equal "$(tr -d '\0' <a/mapped)" 'across pageswrittenend'
  expect_unreadable 'a.root/srv/vol/~znccrq' 'across|written'
  on a ficus check vol
}

test_a_layer_that_changes_data_follows_peers_and_other_mounts() {
  replicate_on a b
  scramble a
  scramble b
  mkdir a/dir
  echo first >a/dir/file
  eventually expect_lines b/dir/file first

  # A reader keeps its version, and the name leads to the new one.
  exec 7<b/dir/file 8<b/dir
  echo the second >a/dir/next
  mv a/dir/next a/dir/file
  eventually expect_lines b/dir/file 'the second'
  expect_output first cat <&7
  exec 7<&-
  echo third >a/dir/file
  eventually expect_lines b/dir/file third

  # An open directory gets the name that the layer shows.
  mv a/dir a/moved
  eventually expect_match_of '/moved$' readlink /proc/$BASHPID/fd/8
  exec 8<&-

  # A reader sees at once what another mount writes.
  mkdir a.root/other
  on a mount -t ficus_scramble -o lower=/plain none /other
  exec 7<a/moved/file
  expect_output third cat <&7
  echo more >>a.root/other/moved/file
  expect_output more cat <&7
  exec 7<&-

  hosts c
  share_volume a c --no-root-squash
  mount_remote c a
  scramble c
  echo remote >>c/moved/file
  expect_lines a/moved/file third more remote
  run_fsx c /mnt/fsx 200
  expect cmp a/fsx c/fsx
}
