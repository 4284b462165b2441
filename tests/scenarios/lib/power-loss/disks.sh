# shellcheck shell=bash
# Disks for hosts a and b, at /srv/disk, whose writes are recorded in one order and played back.
#
#   recording:  ext4 twice, dm-linear twice, loop, dm-log-writes, the file "image"
#   playback:   ext4 twice, loop twice, the file "image"

disk_mib=24
declare -A disk_start_mib=([a]=0 [b]=$disk_mib) disk_device
loops=()

# Sets "loop" to a new loop device. Usage: add_loop FILE [OPTION...]
add_loop() {
  loop=$(losetup --find --show --sector-size 4096 "$@")
  loops=("$loop" "${loops[@]}")
}

remove_loops() {
  losetup --detach "${loops[@]}"
  loops=()
}

# With no udev, dmsetup has to make the device files.
mapper() { DM_DISABLE_UDEV=1 dmsetup "$@"; }

mark() { mapper message recorder 0 mark "$1"; }

# Sets "loop" to a disk of zeros whose writes are recorded. Usage: start_recorder MIB
start_recorder() {
  local image
  [[ -d /sys/module/dm_log_writes || $(uname -r) == *-debug ]] || modprobe dm-log-writes
  rm -f image log
  truncate -s "$1M" image
  truncate -s 512M log
  add_loop image
  image=$loop
  add_loop log
  mapper create recorder --table "0 $(($1 * 2048)) log-writes $image $loop"
  # Two flushes at once could be logged in an order that no disk allows. A loop device sends one at
  # a time, and turns FUA into a flush.
  add_loop /dev/mapper/recorder
}

stop_recorder() {
  losetup --detach "${loops[0]}"
  loops=("${loops[@]:1}")
  # Removal waits for the log to be written.
  mapper remove recorder
  remove_loops
}

start_recording() {
  local loop host sectors=$((disk_mib * 2048))
  start_recorder $((2 * disk_mib))
  for host in a b; do
    mapper create "disk-$host" --table "0 $sectors linear $loop $((disk_start_mib[$host] * 2048))"
    mkfs.ext4 -q -b 4096 -I 256 -N 512 -E assume_storage_prezeroed=1,nodiscard "/dev/mapper/disk-$host"
    on $host mount --mkdir "/dev/mapper/disk-$host" /srv/disk
  done
}

stop_recording() {
  local host
  for host in a b; do
    on $host umount /srv/disk
    mapper remove "disk-$host"
  done
  stop_recorder
}

start_playback() {
  local loop host
  for host in a b; do
    add_loop image --offset "${disk_start_mib[$host]}M" --sizelimit ${disk_mib}M
    disk_device[$host]=$loop
  done
}

# The rest runs at every point, so it does in one shell what would take several programs.
# Usage: with_control HOST SCRIPT, in which "control" gives the module a command.
with_control() {
  on "$1" busybox sh -ec '
    control() {
      { echo "$*" >&3; read -r reply <&3; } 3<>/proc/ficus/control
      [ "$reply" = ok ] || { echo "$*: $reply" >&2; exit 1; }
    }'$'\n'"$2"
}

# Mounts HOST's disk and its volume, and prints the fingerprints of that.
power_up() {
  with_control "$1" "
    mount -t ext4 ${disk_device[$1]} /srv/disk
    control attach vol /srv/disk/vol
    mount -t ficus vol /mnt
    exec fingerprints /mnt"
}

# power_down HOST PEER
power_down() {
  with_control "$1" "
    umount /mnt
    control detach vol
    control disconnect $2
    exec umount /srv/disk"
}
