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

test_an_ordinary_user_can_neither_read_the_key_nor_command_the_module() {
  replicate_on a
  expect_error 'permission denied' as_user a 1000 cat /etc/ficus/host.key
  expect_error 'denied|not permitted' as_user a 1000 sh -c 'echo detach vol >/proc/ficus/control'
  expect_volume a name vol
}
