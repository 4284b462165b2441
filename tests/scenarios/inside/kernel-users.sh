# shellcheck shell=bash
# Parts of the kernel that go by what an inode has cached, or by the size of a position.

test_copy_file_range_sees_what_was_added_by_another_way() {
  replicate_on a b
  hosts c
  share_volume a c --no-root-squash
  mount_remote c a
  mkdir a.root/physical
  on a mount -t ficus_phys vol /physical
  echo first >a/file
  converge
  python3 -Ic "
import os, subprocess
source, copy = os.open('a/file', os.O_RDONLY), os.open('a/copy', os.O_WRONLY | os.O_CREAT)
assert os.copy_file_range(source, copy, 100) == 6
for way in 'b', 'c', 'a.root/physical':
    if way == 'c':
        source = os.open('a/file', os.O_RDONLY)
        os.lseek(source, 0, os.SEEK_END)
    with open(way + '/file', 'a') as file:
        print(way, file=file)
    if way == 'b':
        subprocess.run('lab on b ficus sync /mnt'.split(), check=True)
    assert os.copy_file_range(source, copy, 100) == len(way) + 1, way"
  expect_lines a/copy first b c a.root/physical
}

test_a_32_bit_program_gets_directory_positions_that_fit() {
  local dir expected
  replicate_on a
  hosts b
  share_volume a b
  mount_remote b a
  mkdir a/few a/many
  touch a/few/one a/many/{100..399}
  expected=$(printf '%s\n' . .. {100..399})
  for dir in a b; do
    expect_equal "$(list-32 $dir/few | LC_ALL=C sort | xargs)" '. .. one'
    expect_equal "$(list-32 $dir/many | LC_ALL=C sort)" "$expected"
    # Names whose hashes begin alike may come twice after a seek, but none is missed.
    expect_equal "$(list-32 --seek $dir/many | LC_ALL=C sort -u)" "$expected"
  done
}

# A policy can be written only once in a boot, so this one is about a user whom nothing else has.
test_ima_measures_each_version_of_a_program() {
  local ima=/sys/kernel/security/ima program algorithm sum
  replicate_on a b
  mount -t securityfs none /sys/kernel/security
  echo 'measure func=BPRM_CHECK fowner=4242' >$ima/policy
  algorithm=$(awk -F '[ :]' '{ print $4; exit }' $ima/ascii_runtime_measurements)
  install -o 4242 /dev/null a/program
  for program in true echo; do
    cat /usr/bin/$program >a/program
    converge
    b/program
    read -r sum _ < <("${algorithm}sum" /usr/bin/$program)
    expect grep -q "$sum" $ima/ascii_runtime_measurements
  done
  umount /sys/kernel/security
}
