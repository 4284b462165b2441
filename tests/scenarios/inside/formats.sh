# shellcheck shell=bash
# Stores that earlier formats wrote open whole; tests/formats/make-store says what is in them.

# shellcheck source=tests/scenarios/lib/power-loss/disks.sh
source "${scenarios:?}/lib/power-loss/disks.sh"

# Checks the store in /srv/vol against what lies beside it.
expect_whole_store() {
  local entry
  echo "attach vol /srv/vol" >/proc/ficus/control
  mount -t ficus_phys vol /mnt
  expect_equal "$(cd /mnt && find . -printf '%p\n' | sort)" "$(cut -d' ' -f2- /srv/expected/numbers | sort)"
  for entry in tree links point; do expect_same_tree "/srv/expected/tree/$entry" "/mnt/$entry"; done
  for entry in /srv/expected/tree/*; do [[ -d $entry ]] || expect cmp "$entry" "/mnt/${entry##*/}"; done
  expect_error 'no data' cat /mnt/evicted
  expect_lines /mnt/.ficus/orphans/orphaned here
  expect_equal "$(sed 1d /proc/ficus/conflicts | cut -d" " -f1-4)" "$(sed 1d /srv/expected/conflicts)"
  expect_equal "$(sed 1d /proc/ficus/volumes | cut -d" " -f1-12)" "$(sed 1d /srv/expected/volumes)"
  expect_match_of 'peer.*other' ficus graft show /mnt/point --json
  expect_output '*.local' ficus volume ignore vol
  ficus check vol
}

expect_same_numbers() {
  expect_equal "$(cd /mnt && find . -printf '%i %p\n' | sort -k2)" "$(</srv/expected/numbers)"
}

close_store() {
  umount /mnt
  echo 'detach vol' >/proc/ficus/control
}

test_a_store_of_every_format_opens_whole_as_it_was_left_and_after_a_scan() {
  local image count=0
  for image in /src/tests/formats/store-*.img.zst; do
    zstd -qdf "$image" -o image
    mount -o loop image /srv
    echo "identify $(</srv/expected/host)" >/proc/ficus/control
    expect_whole_store
    expect_same_numbers
    close_store
    rm /srv/vol/.ficus/checkpoint
    expect_whole_store
    echo new >/mnt/contested
    close_store
    umount /srv
    count=$((count + 1))
  done
  expect test $count -gt 0
}

# Records the writes of the first attach of the store in the compressed IMAGE.
record_conversion() {
  local loop
  zstd -qdf "$1" -o original
  start_recorder $(($(stat -c %s original) >> 20))
  dd if=original of="$loop" bs=4096 conv=sparse,fsync status=none
  mount "$loop" /srv
  echo "identify $(</srv/expected/host)" >/proc/ficus/control
  mark 0
  expect_whole_store
  close_store
  umount /srv
  mark 1
  stop_recorder
}

test_a_power_loss_at_any_point_of_a_conversion_loses_nothing() {
  local image total point seed
  for image in /src/tests/formats/store-*.img.zst; do
    record_conversion "$image"
    total=$(replay-writes log)
    expect test "$total" -gt 3
    for ((point = 0; point < total; point++)); do
      # Every other one has torn writes.
      seed=$RANDOM
      ((point % 2)) || seed=
      echo "point $point $seed of $total"
      replay-writes log image "$point" $seed >/dev/null
      mount -o loop image /srv
      expect_whole_store
      expect_same_numbers
      close_store
      umount /srv
    done
    note "recovered at all $total points"
  done
}

# Boots HOST from the disk HOST.img, as the host that it was then.
boot_from_image() {
  lab stop "$1"
  cp --sparse=always "$1.img" "$(lab disk "$1")"
  lab start "$1"
  link_host "$1"
  lab daemon "$1" stop
  tar -C "$1.root" -xf "$1.root/srv/etc.tar"
  lab daemon "$1" start
  on "$1" ficus volume attach --all
  mount_volume "$1"
  replicas+=("$1")
}

test_hosts_that_crashed_under_format_1_with_unsent_work_recover_and_meet() {
  local host
  tar -xf /src/tests/formats/crashed-1.tar.zst
  hosts a b
  for host in a b; do boot_from_image "$host"; done
  converge
  for host in a b; do
    expect_lines "$host/from-a" a
    expect_lines "$host/from-b" b
    expect_lines "$host/overwritten" FIRST
    expect_equal "$(sort -u "$host/unfinished")" line
    expect_equal "$(sort "$host"/contested* | xargs)" 'a b'
    expect_lines "$host/renamed/moved" first
    expect_absent "$host/dir"
    expect_absent "$host/removed"
    expect_lines "$host/versioned/edited;1" first
    expect_lines "$host/versioned/removed;1" first
    expect_lines "$host/strict/file" agreed
    on "$host" ficus check vol
  done
  expect_conflicts update
  echo "at once" >b/strict/file
  expect_lines a/strict/file 'at once'
  lab cut a b
  expect_error 'host is down' cat a/strict/file
}
