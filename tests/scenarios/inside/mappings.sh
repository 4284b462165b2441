# shellcheck shell=bash
# A mapping keeps its file open, as on ext4.

test_a_mapping_keeps_its_files_lock_and_write_count() {
  replicate_on a b
  cp /usr/bin/true a/program
  python3 -Ic "
import ctypes as c, errno, fcntl, os
libc = c.CDLL(None)
libc.mmap.argtypes = [c.c_void_p, c.c_size_t, c.c_int, c.c_int, c.c_int, c.c_long]
libc.mmap.restype = c.c_void_p
def refusal(act):
    try: act()
    except OSError as error: return errno.errorcode[error.errno]
def refusals():
    with open('a/program') as other:
        return (refusal(lambda: fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)),
                refusal(lambda: os.waitpid(os.posix_spawn('a/program', ['true'], {}), 0)))
file = os.open('a/program', os.O_RDWR)
fcntl.flock(file, fcntl.LOCK_EX)
area = c.c_void_p(libc.mmap(None, 4096, 3, 1, file, 0))
os.close(file)
assert refusals() == ('EAGAIN', 'ETXTBSY'), refusals()
assert '/mnt/program' in open('/proc/self/maps').read()
libc.munmap(area, 4096)
assert refusals() == (None, None), refusals()"

  # A store through a mapping meets the file's policy.
  echo before >a/guarded
  on a ficus policy set /mnt/guarded write-quorum=2
  converge
  mkfifo go
  map-write a/guarded 0 BEFORE <go >said &
  exec 7>go
  eventually expect_lines said mapped
  lab cut a b
  eventually expect_error 'host is down' chmod 644 a/guarded
  exec 7>&-
  local status=0
  wait $! || status=$?
  expect_equal "$(kill -l $status)" BUS
  heal
  expect_lines b/guarded before
}

test_a_mapping_through_fuse_keeps_the_mount_and_the_module() {
  local server mapper
  replicate_on a
  echo before >a/file
  : >a.root/passed
  lab on a fuse-passthrough /mnt/file /passed >served &
  server=$!
  eventually expect_lines served mounted
  mkfifo go
  map-write a.root/passed 0 BEFORE <go >said &
  mapper=$!
  exec 7>go
  eventually expect_lines said mapped
  wait $server

  expect_error busy on a umount /mnt
  on a umount --lazy /mnt
  expect_error 'mounted' on a ficus volume detach vol
  expect_error 'in use' rmmod ficus
  exec 7>&-
  wait $mapper
  on a umount /passed
  mount_volume a
  expect_lines a/file BEFORE
}
