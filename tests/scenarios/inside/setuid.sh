# shellcheck shell=bash
# A peer's setuid programs, capabilities and devices confer rights only on a mount that asks for them.

# Prints which of the files in DIR on HOST give an ordinary user more than he had.
rights_in() {
  as_user "$1" 1000 bash -c 'cd "$1" || exit
    [[ $(./setuid -u) != 0 ]] || echo setuid
    [[ $(./setgid -g) != 0 ]] || echo setgid
    [[ $(./capable /proc/self/status) != *CapEff:?0000000000002000* ]] || echo capable
    ! : <device || echo device' - "$2" 2>/dev/null | xargs
}

test_a_peers_privileged_files_are_dead_unless_the_mount_asks() {
  replicate_on a b
  install -m 4755 /usr/bin/id a/setuid
  install -m 2755 /usr/bin/id a/setgid
  install /usr/bin/cat a/capable
  setcap cap_net_raw=ep a/capable
  mknod -m 666 a/device c 1 3
  chown 1000 a/device
  setfacl -m u:1000:rx a/setuid
  converge
  expect_output '4755 2755 755 666' sh -c 'cd b; stat -c %a setuid setgid capable device | xargs'
  expect_output 'b/capable cap_net_raw=ep' getcap b/capable
  expect_output 1000 as_user b 1000 /mnt/setuid -u
  expect_output '' rights_in b /mnt
  expect_output '' rights_in b /srv/vol
  expect_output '' rights_in a /srv/vol
  # Its owner cannot open it up.
  expect_error 'not permitted' as_user b 1000 chmod 666 /srv/vol/device

  # Programs make a read-only bind mount by replacing all its flags.
  mkdir b.root/{bound,trusting,devices}
  on b python3 -Ic "
import ctypes
BIND, REMOUNT, READ_ONLY = 4096, 32, 1
for flags in BIND, BIND | REMOUNT | READ_ONLY:
    assert ctypes.CDLL(None).mount(b'/mnt', b'/bound', None, ctypes.c_ulong(flags), None) == 0"
  expect_output '' rights_in b /bound
  on b umount /bound

  on b mount -t ficus -o dev vol /devices
  on b mount -t ficus -o suid,dev vol /trusting
  expect_output 'setuid setgid capable device' rights_in b /trusting
  expect_output device rights_in b /devices
  expect_output '' rights_in b /mnt

  # What loses its bit is an ordinary program again, in the store too.
  chmod u-s a/setuid
  converge
  expect_output 1000 as_user b 1000 /srv/vol/setuid -u
  expect_output 'setgid capable device' rights_in b /trusting

  on b umount /mnt /trusting /devices
  on b mount -i -t ficus vol /mnt
  expect_output '' rights_in b /mnt
  on b umount /mnt
  on b ficus volume detach vol
  expect_output '' rights_in b /srv/vol
}
