# shellcheck shell=bash
# What stays on its host, and modes that no merge may widen. The simulator has the other orders.

test_an_ignored_file_stays_here_through_saves_a_peers_rename_and_a_crash() {
  replicate_on a b
  mkdir a/app
  on a ficus volume ignore vol .env /app/secret
  echo KEY=1 | tee a/{.env,app/secret} >/dev/null
  sync_volume a
  sed -i s/1/2/ a/.env
  mv a/.env a/.env~ && echo KEY=3 >a/.env
  mv b/app b/renamed
  sync_volume a
  sed -i s/1/2/ a/renamed/secret
  sync -f a/
  lab crash a
  boot a
  echo KEY=4 >>a/renamed/secret
  sync_volume a
  expect_names b renamed
  expect_names b/renamed
  expect_lines a/.env KEY=3
  expect_lines a/renamed/secret KEY=2 KEY=4

  mv a/.env a/public
  sync_volume a
  expect_lines b/public KEY=3
}

test_each_host_has_its_own_socket_under_one_name() {
  replicate_on a b
  python3 -Ic "
import socket, subprocess
agents = {host: socket.socket(socket.AF_UNIX) for host in 'ab'}
for host, agent in agents.items():
    agent.bind(host + '/agent')
    agent.listen()
    agent.settimeout(5)
    subprocess.check_call(['lab', 'on', host, 'ficus', 'sync', '/mnt'])
for host, agent in agents.items():
    socket.socket(socket.AF_UNIX).connect(host + '/agent')
    agent.accept()"
  rm a/agent
  sync_volume a
  expect_names a
  expect_names b agent
  expect_conflicts
}

test_joining_with_a_more_open_copy_opens_nothing() {
  local host
  hosts a b
  for host in a b; do
    mkdir -p $host.root/srv/vol/dir
    echo same | tee $host.root/srv/vol/dir/{1..8} >/dev/null
  done
  chmod 600 a.root/srv/vol/dir/{1..4} b.root/srv/vol/dir/{5..8}
  chmod 750 a.root/srv/vol/dir
  create_volume a
  share_volume a b
  add_replica b a
  for host in a b; do mount_volume $host; done
  converge
  expect_output $'750\n600' eval 'stat -c %a a/dir a/dir/* | uniq'
  expect_conflicts
}

# Has ext4 encrypt an empty directory, under a key that stays loaded.
encrypt() {
  python3 -Ic "
import fcntl, os, struct, sys
ADD_KEY, SET_POLICY = 0xC0506617, 0x800C6613
directory = os.open(sys.argv[1], 0)
key = bytearray(struct.pack('=I36xI36x', 2, 64) + os.urandom(64))
fcntl.ioctl(directory, ADD_KEY, key)
fcntl.ioctl(directory, SET_POLICY, bytes([2, 1, 4, 0, 0, 0, 0, 0]) + bytes(key[8:24]))" "$1"
}

test_an_encrypted_directory_is_refused_at_first_and_left_out_later() {
  hosts a b
  truncate -s 32M image
  mkfs.ext4 -q -b 4096 -I 256 -O encrypt image
  on a mount -o loop "$PWD/image" /srv
  mkdir -p a.root/srv/vol/vault
  encrypt a.root/srv/vol/vault
  expect_refusal 'vault is encrypted' on a ficus volume create vol /srv/vol
  rmdir a.root/srv/vol/vault
  create_volume a
  share_volume a b
  add_replica b a
  mount_volume a
  mount_volume b

  mkdir a.root/srv/vault
  encrypt a.root/srv/vault
  mv a.root/srv/vault a.root/srv/vol/
  echo secret >a/vault/diary
  echo plain >a/plain
  sync_volume a
  expect_names b plain
  expect_lines a/vault/diary secret
  expect_error 'vault.*encrypted' on a ficus check vol
  run a 'umount /mnt; ficus volume detach vol; umount /srv'
}
