# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0 OR MIT
# The commands say what is wrong and what to do, and what they advise works.

expect_status() { expect_match "$(on "$1" ficus status)" "$2"; }

# expect_mount_says MESSAGE ARGUMENT..., with nothing before or after it.
expect_mount_says() {
  local said status=0
  said=$(on a mount -t ficus "${@:2}" /mnt 2>&1) || status=$?
  expect_equal "$status $(wc -l <<<"$said")" '32 1'
  expect_match "$said" "$1"
}

test_the_mount_helper_gives_one_message_for_each_mistake() {
  hosts a
  create_volume a
  expect_mount_says 'no volume nonesuch in /etc/voltab' nonesuch
  expect_mount_says '^mount: /mnt: unknown mount option colour' -o colour=green vol
  on a ficus volume detach vol
  mv a.root/srv/vol a.root/srv/away
  expect_mount_says 'cannot attach vol: .*/srv/vol' vol
  mkdir a.root/srv/vol
  expect_mount_says 'is its disk mounted' vol
}

test_a_forgotten_replica_follows_the_status_and_rejoins_with_its_work() {
  local old
  replicate_on a b
  echo text | tee a/kept >a/removed
  converge
  old=$(report b volumes replica)
  cp b.root/etc/voltab voltab
  expect_refusal 'not list as forgotten' on b ficus replica add vol /srv/vol --from a

  lab cut a b
  rm a/removed
  echo unsent >b/work
  eventually expect_status a '1 tombstone .*held up by b.*ficus replica forget vol b'
  expect_equal "$(on a ficus status --json | jq -c '.[] | [.removed, .held_by]')" '[1,["b"]]'
  on a ficus replica forget vol b
  eventually expect_volume a removed 0
  lab heal
  eventually expect_status b 'been forgotten.*ficus replica add vol /srv/vol --from a'
  expect_equal "$(on b ficus status --json | jq -c '.[] | [.forgotten, .host]')" '[true,"b"]'

  expect_refusal 'unmount' on b ficus replica add vol /srv/vol --from a
  expect_volume b replica "$old"
  on b umount /mnt
  on b ficus replica add vol /srv/vol --from a
  expect test "$(report b volumes replica)" != "$old"
  expect cmp voltab b.root/etc/voltab
  mount_volume b
  converge
  expect_names a kept work
  eventually expect_status a $'^vol: in sync\n[^\n]*\n  b: up to date$'
}

test_a_failed_rejoin_leaves_the_replica_as_it_was() {
  local old
  replicate_on a b
  old=$(report b volumes replica)
  on b umount /mnt
  on a umount /mnt
  on a ficus volume detach vol
  expect_refusal 'no volume vol' on b ficus replica add vol /srv/vol --from a
  expect_volume b replica "$old"

  on b ficus volume detach vol
  on a ficus volume attach vol
  expect_refusal 'not list as forgotten' on b ficus replica add vol /srv/vol --from a
  throughout 2 expect_volume b replica ''

  on a ficus replica forget vol b
  on b ficus replica add vol /srv/vol --from a
  expect_status b 'a: up to date'
}

test_the_commands_work_beyond_path_max() {
  local name deep=/mnt copy
  replicate_on a b
  name=$(printf 'n%.0s' {1..200})
  for _ in {1..30}; do deep+=/$name; done
  # at_bottom HOST SCRIPT
  at_bottom() { run "$1" "cd /mnt; for _ in {1..30}; do cd $name; done; $2"; }
  other_volume a far
  on a ficus policy set /mnt keep-versions=5
  on a mkdir -p "$deep/gone"
  at_bottom a 'chmod 750 gone; echo old | tee kept merged.log gone/orphan >/dev/null'
  sync_volume a
  lab cut a b
  at_bottom a 'echo a | tee kept merged.log >/dev/null; rm -r gone'
  at_bottom b 'echo b | tee kept merged.log gone/orphan >/dev/null'
  lab heal
  sync_volume a

  at_bottom a 'ficus conflicts . --diff --json' >listed
  expect_output "$(printf "$deep/%s\\n" gone/orphan kept merged.log)" jq -r '.[].path' listed
  expect_match_of '[-+]a' jq -r '.[1].versions[1].diff' listed
  for copy in '0].versions[0' '1].versions[1'; do
    copy=$(jq -r ".[$copy].path" listed)
    on a ficus resolve "$copy" --keep "$copy"
  done
  echo '* *.log union' >a.root/etc/ficus/resolvers
  on a ficus resolve --auto "$deep"
  expect_output $'750\nb\na\nb' at_bottom a 'stat -c %a gone; cat gone/orphan merged.log'
  on a ficus sync "$deep"
  expect_conflicts

  at_bottom a 'rm -r gone; ficus sync .; ficus restore gone/orphan; grep -x b gone/orphan'
  expect_match_of superseded on a ficus versions "$deep/kept"
  on a ficus policy set "$deep/gone" min-replicas=1
  on a ficus sync "$deep"
  expect_match_of 'dropped 1 file' on b ficus evict "$deep/kept"
  expect_match_of 'b +absent' on b ficus where "$deep/kept"
  expect_match_of 'fetched 1 file' on b ficus pin "$deep/kept"
  expect_match_of '^vol: ' on a ficus status "$deep"
  on a ficus graft add "$deep/point" far
  expect_match_of far on a ficus graft show "$deep/point"
  on a ficus graft remove "$deep/point"
  on b umount /mnt
  on b ficus replica remove vol
  expect_absent b.root/srv/vol
}
