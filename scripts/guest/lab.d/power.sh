# shellcheck shell=bash
# Booting and stopping a lab host.

power_on() {
  local host=$1 pid
  read -r pid < <(exec lab-host "$host" </dev/null) || die "$host cannot boot"
  echo "$pid" >"/lab/$host/pid"
  plug_in "$host" "$pid"
}

start_host() {
  exists "$1"
  ! is_running "$1" || die "$1 is already running"
  power_on "$1"
  meet_newcomers "$1"
  launch_daemon "$1"
  # As on a real host, a volume that cannot be served is reported and the boot goes on.
  on "$1" ficus volume attach --all >&2 || true
}

# Sets "targets" to what has been mounted since the boot, newest first, but for the host's disk.
list_additions() {
  local pid=$1 target type booted=
  targets=()
  while read -r _ target type _; do
    if [[ $target == /run && -z $booted ]]; then
      booted=yes
    elif [[ -n $booted && $target/$type != /srv/ext4 ]]; then
      printf -v target %b "${target//\\/\\0}"
      targets=("$target" "${targets[@]}")
    fi
  done <"/proc/$pid/mounts"
}

unmount_additions() {
  local host=$1 pid=$2 targets complaints
  list_additions "$pid"
  ((${#targets[@]})) || return 0
  complaints=$(on "$host" umount "${targets[@]}" 2>&1) && return
  # A graft may have been pruned since it was listed, so only what is left counts.
  list_additions "$pid"
  ((${#targets[@]} == 0)) || die "$complaints"
}

# Stores pin the disk and sockets pin the network namespace, so the module must let go of both.
release_module() {
  local host=$1 reports=/proc/$2/net/ficus rows
  [[ -d $reports ]] || return 0
  mapfile -s 1 rows <"$reports/volumes"
  if ((${#rows[@]})); then
    if [[ $3 == clean ]]; then
      on "$host" ficus volume detach --all >&2
    else
      # Its last writes fail on a dead disk; that the disk is let go is checked later.
      on "$host" ficus volume detach --all &>>"/lab/$host/log" || true
    fi
  fi
  mapfile -s 1 rows <"$reports/peers"
  ((${#rows[@]} == 0)) || on "$host" busybox sh -ec \
    'for peer; do echo "disconnect $peer" >/proc/ficus/control; done' sh "${rows[@]%% *}"
}

# The path of an image starts at the mount of /lab once its host has left that behind.
is_disk_free() {
  local file image
  for file in /sys/block/loop*/loop/backing_file; do
    read -r image 2>/dev/null <"$file" || continue
    [[ $image != "/$1/disk" && $image != "/lab/$1/disk" ]] || return 1
  done
}

power_off() {
  local host=$1 pid=$2 how=$3
  cd /
  unmount_additions "$host" "$pid"
  release_module "$host" "$pid" "$how"
  [[ $(<"/proc/$pid/mounts") != *' /srv ext4 '* ]] || on "$host" umount /srv
  [[ $how == crash ]] || unplug "$host"
  kill -KILL "$pid"
  rm "/lab/$host/pid"
  await 30 is_disk_free "$host" || die "the disk of $host is still in use after its shutdown"
}

stop_host() {
  local pid
  running "$1"
  end_processes "$1"
  power_off "$1" "$pid" clean
}

crash_host() {
  local pid
  running "$1"
  unplug "$1"
  # A volume may be mounted over /srv, so the disk is reached through a mount of its own.
  local device
  device=$(losetup --associated "/lab/$1/disk" --noheadings --output NAME)
  [[ -z $device ]] || unshare --mount sh -ec 'mount "$1" /srv; ext4-power-off /srv' sh "$device"
  kill_processes "$1"
  power_off "$1" "$pid" crash
}
