# shellcheck shell=bash
# What a mount's options do, and what the mounts of one volume share whatever their options.

test_mounts_with_different_options_share_locks_and_watches() {
  hosts a
  create_volume a
  mkdir a.root/{other,viewed}
  mount_volume a
  on a mount -t ficus -o ro vol /viewed
  on a mount -t ficus -o prune=10,timeout=5,conflicts=block,noatime,suid vol /other
  echo one >a/file
  expect_error 'read-only' touch a.root/viewed/file

  expect_output 'failed with 1' flock a/file flock -n a.root/other/file true
  expect_output 'failed with 1' flock --fcntl a.root/other/file flock --fcntl -n a/file true
  expect_output 'failed with 1' flock a.root/viewed flock -n a/ true

  inotifywait -m -e create,modify,delete --format '%e %f' a.root/viewed >events 2>said &
  eventually grep -q established said
  echo two >a.root/other/new
  rm a/file
  eventually expect_lines events 'CREATE new' 'MODIFY new' 'DELETE file'
  kill $!
}

# Each COMMAND, run on a in /mnt, has flushed the disk by the time it returns. They run in one
# process, so that the publisher's own commits are too rare to stand in for theirs.
expect_each_flushes() {
  on a python3 -Ic "
import os, sys
device = os.stat('/srv').st_dev
def flushes():
    with open('/sys/dev/block/%d:%d/stat' % (os.major(device), os.minor(device))) as counts:
        return counts.read().split()[15]
os.chdir('/mnt')
for command in sys.argv[1:]:
    before = flushes()
    exec(command)
    assert flushes() != before, 'not stable: ' + command" "$@"
}

test_sync_and_dirsync_make_changes_stable_before_they_return() {
  hosts a
  create_volume a
  on a mount -t ficus -o dirsync vol /mnt
  expect_each_flushes "os.mkdir('dir')" "os.mknod('draft')" "os.link('draft', 'link')" \
    "os.symlink('file', 'symlink')" "os.rename('draft', 'dir/file')" "os.unlink('link')"
  run a 'mv /mnt/dir /mnt/kept; ext4-power-off /srv'
  lab crash a
  lab start a
  link_host a

  on a mount -t ficus -o sync vol /mnt
  expect_names a kept symlink
  expect_each_flushes "file = os.open('new', os.O_RDWR | os.O_CREAT)" "os.write(file, b'first')" \
    "os.pwrite(file, b'F', 0)" "os.ftruncate(file, 3)" "os.posix_fallocate(file, 0, 9000)" \
    "os.sendfile(file, os.open('/etc/passwd', os.O_RDONLY), 0, 4)" "os.fchmod(file, 0o600)" \
    "os.setxattr(file, 'user.note', b'x')" "os.removexattr(file, 'user.note')" "os.unlink('new')"
  run a 'echo written >/mnt/kept/file; ext4-power-off /srv'
  lab crash a
  boot a
  expect_lines a/kept/file written
}
