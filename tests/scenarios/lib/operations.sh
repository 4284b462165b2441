# shellcheck shell=bash
# Every kind of file operation, in two rounds, for any file system to be compared with ext4.

make_every_kind_of_file() (
  cd "$1" || exit
  mkdir -p dir/deep/deeper empty doomed/inner shared
  echo plain >plain
  echo nested >dir/deep/deeper/file
  : >nothing
  seq 30000 >long
  for name in shrinks grows appended patched replaced replacement removed left right moved; do
    echo "$name" >$name
  done
  echo inner >doomed/inner/file
  ln plain dir/second-name
  ln plain third-name
  ln -s dir/deep symlink
  ln -s /no/such/place dangling
  ln -s "$(printf 'far/%.0s' {1..200})" long-symlink
  mkfifo fifo
  mknod null c 1 3
  mknod disk b 7 200
  chown -h 1234:5678 long symlink dir/deep
  chmod 4711 long
  chmod 3775 shared
  setfattr -n user.colour -v green plain dir
  setfattr -n user.binary -v 0x00ff0a00 long
  setfattr -n user.empty nothing
  setfattr -h -n trusted.note -v kept symlink
  setcap cap_net_raw=p nothing
  setfacl -m u:1234:rw,g:5678:r plain
  setfacl -m d:u:1234:rwx shared
  echo inherits >shared/file
  mkdir shared/dir
)

change_in_every_way() (
  cd "$1" || exit
  truncate -s 3 shrinks
  truncate -s 70000 grows
  echo more >>appended
  printf XY | dd of=patched bs=1 seek=2 conv=notrunc,fsync status=none
  echo through another name >>third-name
  rm third-name removed fifo
  rmdir empty
  rm -r doomed
  mv replacement replaced
  mv --exchange left right
  mv --update=none-fail moved dir/moved
  mv dir/deep shared/deep
  ln appended dir/appended
  ln -sfn shared/deep symlink
  fallocate --punch-hole --offset 8192 --length 16384 long
  chmod 640 patched
  chown 4321:8765 grows dir
  setfattr -n user.colour -v red plain
  setfattr -x user.colour dir
  setfacl -x u:1234 plain
  setfacl -k shared
  sync . plain
)

# Two runs of the above differ in their times alone.
fix_times() { find "$1/" -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +; }

# DIRECTORY, which must not exist, ends up as the same operations leave one on ext4 in REFERENCE.
expect_operations_as_on_ext4() {
  local dir=$1 reference=$2 round
  mkdir "$dir" "$reference"
  for round in make_every_kind_of_file change_in_every_way; do
    $round "$dir"
    $round "$reference"
    fix_times "$dir"
    fix_times "$reference"
    expect_same_tree "$reference" "$dir"
  done
}

# run_fsx HOST FILE OPERATIONS
run_fsx() {
  local left
  cat >fsx.toml <<EOF
flen = 131072
nomsyncafterwrite = true
[opsize]
# fsx takes the EINVAL for an empty fallocate to mean that there is no fallocate.
min = 1
max = 12000
[weights]
close_open = 1
invalidate = 1
truncate = 2
fsync = 0.2
fdatasync = 0.2
posix_fallocate = 2
punch_hole = 2
sendfile = 1
posix_fadvise = 1
copy_file_range = 1
EOF
  # fsx never unmaps what it maps for reading, so a long run is many, each with its own seed.
  for ((left = $3; left > 0; left -= 10000)); do
    on "$1" fsx -f "$PWD/fsx.toml" -P "$PWD" -S $left -N $((left < 10000 ? left : 10000)) "$2"
  done
}
