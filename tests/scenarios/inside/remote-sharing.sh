# shellcheck shell=bash disable=SC2016
# The users of a remote mount and of its server work on the same files.

# Runs Python from standard input. `fails` says whether a call gives an error with this name.
in_python() {
  python3 -c "
import errno, fcntl, os, signal, struct, subprocess, threading, time
def fails(name, call, *arguments):
    try: call(*arguments)
    except OSError as error: return error.errno == getattr(errno, name) or print(error)
def in_parallel(*calls):
    children = [os.fork() or os._exit(call() or 0) for call in calls]
    assert [os.waitpid(child, 0)[1] for child in children] == [0] * len(calls)
$(cat)"
}

expect_locks_to_be_shared() {
  in_python <<'END'
NOW = fcntl.LOCK_NB
os.mkdir('a/dir')
open('a/locked', 'w').write('0')
for one, other in 'ab', 'ba':
    for name in 'locked', 'dir':
        ours, theirs = (os.open(f'{host}/{name}', os.O_RDONLY) for host in (one, other))
        fcntl.flock(ours, fcntl.LOCK_SH)
        fcntl.flock(theirs, fcntl.LOCK_SH | NOW)
        assert fails('EAGAIN', fcntl.flock, theirs, fcntl.LOCK_EX | NOW)
        threading.Timer(0.2, os.close, [ours]).start()
        fcntl.flock(theirs, fcntl.LOCK_EX)
        os.close(theirs)

    ours, theirs = (os.open(f'{host}/locked', os.O_RDWR) for host in (one, other))
    fcntl.lockf(ours, fcntl.LOCK_EX | NOW, 10, 5)
    assert fails('EAGAIN', fcntl.lockf, theirs, fcntl.LOCK_SH | NOW, 6, 0)
    fcntl.lockf(theirs, fcntl.LOCK_EX | NOW, 5, 0)
    found = fcntl.fcntl(theirs, fcntl.F_GETLK, struct.pack('hhqqi4x', fcntl.F_RDLCK, 0, 0, 0, 0))
    assert struct.unpack('hhqqi4x', found) == (fcntl.F_WRLCK, 0, 5, 10, -1), found
    os.close(ours)
    fcntl.lockf(theirs, fcntl.LOCK_EX | NOW)
    os.close(theirs)

def count(host, lock):
    file = os.open(f'{host}/locked', os.O_RDWR)
    for _ in range(15):
        lock(file, fcntl.LOCK_EX)
        os.pwrite(file, b'%d' % (int(os.pread(file, 9, 0)) + 1), 0)
        lock(file, fcntl.LOCK_UN)
for lock in fcntl.flock, fcntl.lockf:
    in_parallel(*(lambda host=host: count(host, lock) for host in 'abb'))
END
  expect_output 90 cat a/locked
}

expect_appends_to_be_atomic() {
  in_python <<'END'
open('a/log', 'w').close()
def append(host):
    file = os.open(f'{host}/log', os.O_WRONLY | os.O_APPEND)
    for number in range(100):
        os.write(file, f'{host}{number}\n'.encode())
        time.sleep(0.001)
in_parallel(lambda: append('a'), lambda: append('b'))
for reader in 'ab':
    lines = open(f'{reader}/log').read().split()
    assert sorted(lines, key=lambda line: line[0]) == [f'{h}{n}' for h in 'ab' for n in range(100)]
END
}

expect_programs_and_leases_to_keep_writers_out() {
  cp /usr/bin/sleep a/sleep
  in_python <<'END'
for one, other in 'ab', 'ba':
    program = subprocess.Popen([f'{one}/sleep', '100'])
    assert fails('ETXTBSY', os.open, f'{other}/sleep', os.O_WRONLY)
    assert fails('ETXTBSY', os.truncate, f'{other}/sleep', 0)
    program.kill()
    program.wait()
    with open(f'{other}/sleep', 'a'):
        assert fails('ETXTBSY', subprocess.run, [f'{one}/sleep', '0'])
    subprocess.run([f'{one}/sleep', '0'], check=True)

open('a/leased', 'w').close()
leased = os.open('a/leased', os.O_RDONLY)
signal.signal(signal.SIGIO, signal.SIG_IGN)
fcntl.fcntl(leased, fcntl.F_SETLEASE, fcntl.F_RDLCK)
assert fails('EAGAIN', os.open, 'b/leased', os.O_WRONLY | os.O_NONBLOCK)
threading.Timer(0.2, fcntl.fcntl, [leased, fcntl.F_SETLEASE, fcntl.F_UNLCK]).start()
writer = os.open('b/leased', os.O_WRONLY)
assert fails('EAGAIN', fcntl.fcntl, leased, fcntl.F_SETLEASE, fcntl.F_RDLCK)
END
}

expect_no_change_to_overtake_a_write() {
  in_python <<'END'
capability = struct.pack('<5I', 0x2000001, 1, 0, 0, 0)
def written(name):
    file = os.open(f'b/{name}', os.O_WRONLY | os.O_CREAT)
    os.write(file, b'data')
    return file
files = [written(name) for name in ('dated', 'setuid', 'capable', 'draft')]
os.utime(files[0], (1, 1))
os.chmod(files[1], 0o4755)
os.setxattr(files[2], 'security.capability', capability)
os.rename('b/draft', 'b/final')
for name in 'dated', 'setuid', 'capable', 'final': assert open(f'a/{name}').read() == 'data', name
for file in files: os.close(file)
assert os.stat('a/dated').st_mtime == 1 and os.stat('a/setuid').st_mode & 0o4000
assert os.getxattr('a/capable', 'security.capability') == capability
END
}

# One process, so that b still has each name in its cache when a puts another file there.
expect_only_the_checked_file_to_be_removed() {
  mkdir -m 1777 a/sticky
  in_python <<'END'
def put(path, owner):
    open('a/draft', 'w').close()
    os.chown('a/draft', owner, owner)
    os.rename('a/draft', path)
sticky = os.open('b/sticky', os.O_PATH)
def rename(old, new): os.rename(old, new, src_dir_fd=sticky, dst_dir_fd=sticky)
for act in (lambda: os.unlink('name', dir_fd=sticky), lambda: rename('name', 'other'),
            lambda: rename('mine', 'name')):
    for name in 'name', 'mine':
        put(f'a/sticky/{name}', 1000)
        os.close(os.open(name, os.O_RDONLY, dir_fd=sticky))
    put('a/sticky/name', 1001)
    os.seteuid(1000)
    assert fails('EPERM', act)
    os.seteuid(0)
    assert os.stat('a/sticky/name').st_uid == 1001

# Where no right depends on the file, two who keep replacing it do not hinder each other.
def keep_replacing(host, times):
    for _ in range(times):
        open(f'{host}/from-{host}', 'w').close()
        os.rename(f'{host}/from-{host}', f'{host}/contested')
in_parallel(lambda: keep_replacing('a', 400), lambda: keep_replacing('b', 30))
END
}

test_a_remote_mount_and_its_server_share_files_as_one_host_does() {
  replicate_on a
  hosts b
  share_volume a b --no-root-squash
  mount_remote b a
  expect_locks_to_be_shared
  expect_appends_to_be_atomic
  expect_programs_and_leases_to_keep_writers_out
  expect_no_change_to_overtake_a_write
  expect_only_the_checked_file_to_be_removed
}

test_a_lock_that_is_lost_in_a_failover_fences_its_holder() {
  replicate_on a b
  hosts c
  share_volume a c --no-root-squash
  echo first >a/file
  converge
  eventually expect_peers c a b
  lab delay c b 150
  mount_remote c a -o timeout=2
  exec 7<>c/file
  flock 7
  expect_output 'failed with 1' flock -n a/file true
  lab cut c a
  expect_error 'input/output error' bash -c 'echo late >&7'
  expect_error 'input/output error' mkdir c/dir
  within 20 flock a/file true
  exec 7>&-
  flock c/file sh -c '! flock -n b/file true && echo second >>c/file'
  expect_lines b/file first second
}

# Whether the setuid program, the one with a capability and the device do their work on c.
expect_privileges() {
  if [[ $1 == yes ]]; then
    expect_output 0 as_user c 1000 /mnt/id -u
    expect_output secret as_user c 1000 /mnt/cat /mnt/secret
    on c cat /mnt/null
  else
    expect_output 1000 as_user c 1000 /mnt/id -u
    expect_error 'permission denied' as_user c 1000 /mnt/cat /mnt/secret
    expect_error 'permission denied' on c cat /mnt/null
  fi
  expect_stat c/id %a 4755
}

test_a_read_only_server_gives_no_privileges_even_where_the_mount_asks_for_them() {
  replicate_on a
  hosts b c
  share_volume a b --read-only
  share_volume a c --no-root-squash
  install -m 4755 /usr/bin/id a/id
  cp /usr/bin/cat a/cat
  setcap cap_dac_read_search=ep a/cat
  install -m 600 <(echo secret) a/secret
  mknod -m 666 a/null c 1 3
  add_replica b a
  sync_volume a
  eventually expect_peers c a b
  mount_remote c a -o suid,dev,timeout=2
  expect_privileges yes
  expect_output 1000 as_user c 1000 '/mnt/id;replica=b' -u
  lab cut c a
  expect_privileges no
  lab heal
  eventually expect_peers c a b
  lab cut c b
  eventually expect_output 0 as_user c 1000 /mnt/id -u
  expect_privileges yes
}
