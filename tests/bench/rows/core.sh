# shellcheck shell=bash disable=SC2154 # lib/ sets the sizes, the contender and the run
# What the journal and the locks are for: overwrites, recovery, and work that goes on side by side.

take_overwrite() {
  local dir=/srv/slow/plain/$run
  [[ $contender == ext4 ]] || dir=/mnt/$run
  on a many-files make "$dir" 500 500
  await_published a
  measured overwrite a time-changes overwrite "$dir" 500
  on a many-files check "$dir" 500 500
}

# Each write to this disk takes 10 ms.
row_overwrite() {
  local loop
  hosts a
  truncate -s 256M image
  mkfs.ext4 -q -b 4096 -I 256 -E lazy_itable_init=0,lazy_journal_init=0 image
  loop=$(losetup --find --show image)
  modprobe dm-delay
  DM_DISABLE_UDEV=1 dmsetup create slow --table "0 524288 delay $loop 0 0 $loop 0 10"
  run a 'mkdir /srv/slow; mount /dev/mapper/slow /srv/slow; mkdir /srv/slow/plain'
  on a ficus volume create vol /srv/slow/vol
  mount_volume a
  compete take_overwrite ficus ext4
  run a 'umount /mnt; ficus volume detach vol; umount /srv/slow'
  DM_DISABLE_UDEV=1 dmsetup remove slow
  losetup -d "$loop"
}

# Ten files all over the tree are written, and one is new, when the power fails.
take_crash() {
  local host=${contender}1 i n
  for i in {0..9}; do
    n=$((${!contender} * i / 10 + run))
    echo "$run" >>"$host/files/$((n / width))/$n"
  done
  echo "$run" >"$host/files/0/new-$run"
  sync
  lab crash "$host"
  lab start "$host"
  link_host "$host"
  await_connection "$host" "$contender"
  expect_equal "$(report "$host" volumes name)" ''
  timed crash "$host" / busybox sh -ec "
    /usr/bin/mount -t ficus vol /mnt
    ficus sync /mnt --timeout $patience"
  expect_lines "$contender/files/0/new-$run" "$run"
  expect cmp "$contender/files/$((n / width))/$n" "$host/files/$((n / width))/$n"
}

row_crash() {
  local before
  for contender in few many; do
    spread_volume $contender ${contender}1
    fill
    settle
    # The work of filling it must be over, or it would be what recovery finds under way.
    before=$(counter ${contender}1 checkpoints)
    touch ${contender}1/files
    eventually expect_checkpoint_after ${contender}1 "$before"
    # Neither the daemon nor a peer may attach the volume before the mount does.
    echo 'vol /srv/vol noauto' >${contender}1.root/etc/voltab
  done
  compete take_crash few many
}

expect_checkpoint_after() { expect test "$(counter "$1" checkpoints)" -gt "$2"; }

take_parallel() {
  local dir=/srv/plain/$contender-$run
  [[ $contender == ext4-* ]] || dir=/mnt/$contender-$run
  on a mkdir -p "$dir"
  measured create a time-changes parallel "$dir" "$few" "${contender#*-}"
  expect_equal "$(on a find "$dir" -type f | wc -l)" "$few"
  await_published a
}

row_parallel() {
  offer_volume a b
  compete take_parallel ficus-1 ficus-2 ext4-1 ext4-2
}

# The usual worst is taken for as long as a rescan lasts, beside a process that is as busy.
take_background() {
  local start=$SECONDS work=(sh -c 'echo scan vol >/proc/ficus/control')
  [[ $contender == rescan ]] ||
    work=(sh -c "timeout $((scan_seconds + 1)) sh -c 'while :; do :; done'; [ \$? = 124 ]")
  mkdir "few/$contender-$run"
  measured worst few time-changes worst "/mnt/$contender-$run" "${work[@]}"
  [[ $contender != rescan ]] || scan_seconds=$((SECONDS - start))
  settle
}

row_background() {
  local scan_seconds=0
  spread_volume few few1
  contender=few fill
  settle
  compete take_background rescan usual
}
