# shellcheck shell=bash
# A host gets only what it has been given.

with_a_secret_on_a() {
  hosts a b
  create_volume a
  mount_volume a
  echo secret >a/file
}

expect_b_gets_nothing() {
  expect_refusal "$1" on b ficus replica add vol /srv/vol --from a
  expect_refusal "$1" on b mount -t ficus_xport a:vol /mnt
  expect_names b.root/srv lost+found
  expect_equal "$(report b volumes name)" ''
  expect_equal "$(report a replicas host)" a
}

test_a_host_that_the_volume_is_not_shared_with_gets_nothing() {
  with_a_secret_on_a
  expect_b_gets_nothing 'share'
}

test_an_unknown_host_gets_nothing() {
  with_a_secret_on_a
  share_volume a b
  # b comes back under its old name with a key that a has never seen.
  lab daemon b stop
  on a sh -c 'echo disconnect b >/proc/ficus/control'
  rm b.root/etc/ficus/host.key
  lab stop b
  lab start b
  link_host b
  expect_b_gets_nothing 'connect'
  expect_peers a
}

test_a_read_only_host_follows_but_cannot_write() {
  with_a_secret_on_a
  share_volume a b --read-only --no-root-squash
  add_replica b a
  mount_volume b
  eventually expect_lines b/file secret
  expect_volume b access ro
  mkdir b.root/remote
  on b mount -t ficus_xport a:vol /remote

  for dir in b b.root/remote; do
    expect_error 'read-only' touch $dir/new
    expect_error 'read-only' tee $dir/file
    expect_error 'read-only' chmod 777 $dir/file
    expect_error 'read-only' rm -f $dir/file
  done
  expect_refusal 'read-only' on b ficus volume unshare vol a

  echo more >>a/file
  eventually expect_lines b/file secret more
  expect_names a file
}

test_unsharing_or_removing_a_peer_closes_its_connection_at_once() {
  with_a_secret_on_a
  share_volume a b --no-root-squash
  mount_remote b a -o timeout=2
  # With no daemon, no new connection hides that the old one has gone.
  lab daemon a stop
  expect_lines b/file secret
  on a ficus volume unshare vol b
  expect_peers a

  lab daemon a start
  eventually expect_peers a b
  expect_error 'host is down|no such device' touch b/new
  share_volume a b --no-root-squash
  eventually touch b/again
  lab daemon a stop
  on a ficus peer remove b
  expect_peers a
  lab daemon a start
  eventually grep -q 'turned away.*key' /lab/a/log
  expect_peers a
  expect_names a again file
}

test_an_ordinary_user_can_neither_read_the_key_nor_command_the_module_nor_forge_marks() {
  local dir
  replicate_on a
  expect_error 'permission denied' as_user a 1000 cat /etc/ficus/host.key
  expect_error 'denied|not permitted' as_user a 1000 sh -c 'echo detach vol >/proc/ficus/control'
  expect_match_of 'only root' as_user a 1000 \
    sh -c 'exec 3<>/proc/ficus/request; echo detach vol >&3; cat <&3'
  expect_volume a name vol

  # A setuid program cannot be made to ask for them.
  install -m 4755 /usr/bin/echo a.root/srv/echo
  expect_error 'not permitted' as_user a 1000 sh -c '/srv/echo conflicts vol >/proc/ficus/request'

  install -o 1000 /dev/null a/own
  for dir in /mnt /srv/vol; do
    expect_error 'not permitted' as_user a 1000 setfattr -n trusted.ficus -v 0x01 $dir/own
    expect_error 'not permitted' as_user a 1000 setfattr -x trusted.ficus $dir/own
  done
  expect_error 'permission denied' as_user a 1000 ls /srv/vol/.ficus
}

expect_logged() { expect grep -qF "$1" <<<"$(dmesg)"; }

test_names_stay_text_and_those_in_closed_directories_stay_unknown() {
  local name=$'x\n\e[2J\xc2\x9by' dir host told message
  dmesg --clear
  replicate_on a b
  other_volume a far
  mkdir -m 755 a/open
  mkdir -m 700 a/secret
  for dir in open secret; do install -o 1000 /dev/null "a/$dir/$name"; done
  converge
  lab cut a b
  for host in a b; do echo $host | tee $host/{open,secret}/"$name" >/dev/null; done
  heal
  on a ficus graft add "/mnt/secret/g$name" far
  on a ls "/mnt/secret/g$name/name" >/dev/null

  told=$(run a 'cat /proc/ficus/{conflicts,grafts}; ficus conflicts /mnt')
  expect_equal "$(grep -cF 'x\012\033[2J\302\233y' <<<"$told")" 9
  eventually expect_logged 'vol: a new update conflict; see'
  on a ficus conflicts /mnt --json >json
  expect_output "/mnt/open/$name" jq -r '.[0].path' json
  expect_error 'x\\012\\033' on a ficus where "/mnt/$name"
  expect_equal "$(LC_ALL=C tr -d ' -~\n' <<<"$told$(<json)$message")" ''

  told=$(as_user a 1000 sh -c 'cd /proc/ficus; cat volumes replicas shares peers grafts remotes stats
    ficus status; ficus status --json; ficus conflicts /mnt; ficus conflicts /mnt --json')
  expect_match "$told" 'far - .*/mnt/open/x'
  expect_equal "$(sed -n /secret/p <<<"$told")" ''
  expect_error 'permission denied' as_user a 1000 cat /proc/ficus/conflicts
  expect_error 'permission denied' as_user a 1000 cat /proc/ficus/ignored
}
