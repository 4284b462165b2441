# shellcheck shell=bash
# Booting and stopping a lab host.

# Runs in the host's new namespaces. Its root is an overlay, so that /etc is its own and outlives
# a reboot, and /mnt is its own without being a mount point.
enter_own_root() {
  local dir=/lab/$1 root=/lab/$1/root path
  {
    echo "root $root overlay lowerdir=/,upperdir=$dir/files,workdir=$dir/work"
    for path in /usr /var /root /home /opt /src /tmp /share /proc /etc/hosts; do
      echo "$path $root$path none bind"
    done
    echo "/dev $root/dev none rbind"
    echo "sysfs $root/sys sysfs defaults"
    echo "tmpfs $root/run tmpfs mode=755"
    echo "$dir/disk $root/srv ext4 loop"
  } >"$dir/fstab"
  mount --all --fstab "$dir/fstab"
  echo "$1" >/proc/sys/kernel/hostname
  cd "$root" || exit
  pivot_root . .
  umount --lazy --no-canonicalize .
}

# Makes the namespaces and leaves a process to hold them.
power_on() {
  local host=$1 pid
  read -r pid < <(
    exec setsid unshare --net --uts --mount bash -euc "$(declare -f enter_own_root)"'
      enter_own_root "$1"
      echo $$
      exec /usr/local/lib/lab.d/lab-host infinity &>/dev/null' lab "$host" </dev/null
  ) || die "$host cannot boot"
  plug_in "$host" "$pid"
  echo "$pid" >"/lab/$host/pid"
}

start_host() {
  exists "$1"
  ! is_running "$1" || die "$1 is already running"
  power_on "$1"
  meet_newcomers "$1"
  start_daemon "$1"
  # As on a real host, a volume that cannot be served is reported and the boot goes on.
  on "$1" ficus volume attach --all >&2 || true
}

# Unmounts, newest first, what has been mounted since the boot, but for the host's disk.
unmount_additions() {
  local host=$1 pid=$2 target type targets=() booted=
  while read -r _ target type _; do
    if [[ $target == /run && -z $booted ]]; then
      booted=yes
    elif [[ -n $booted && $target/$type != /srv/ext4 ]]; then
      printf -v target %b "${target//\\/\\0}"
      targets=("$target" "${targets[@]}")
    fi
  done <"/proc/$pid/mounts"
  ((${#targets[@]} == 0)) || on "$host" umount "${targets[@]}"
}

# Stores pin the disk and sockets pin the network namespace, so the module must let go of both.
release_module() {
  local host=$1 reports=/proc/$2/net/ficus rows row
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
  for row in "${rows[@]}"; do
    on "$host" sh -c 'echo "disconnect $1" >/proc/ficus/control' sh "${row%% *}"
  done
}

is_disk_free() { [[ -z $(losetup --associated "/lab/$1/disk") ]]; }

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
