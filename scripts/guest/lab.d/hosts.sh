# shellcheck shell=bash
# Making and removing lab hosts.

# Sets the array "hosts".
list_hosts() {
  hosts=(/lab/*/number)
  hosts=("${hosts[@]#/lab/}")
  hosts=("${hosts[@]%/number}")
}

make_host() {
  local host=$1 dir=/lab/$1
  mkfs.ext4 -q -b 4096 -I 256 -E assume_storage_prezeroed=1,nodiscard "$dir/disk"
  echo "$2" >"$dir/number"
  : >"$dir/log"
  echo "${subnet:?}.$2 $host" >>/etc/hosts
  power_on "$host"
  on "$host" ficus host key >"$dir/key"
}

# Trusts the hosts made since this one last ran. Only those are added, so edits to the file stay.
meet_newcomers() {
  local host=$1 hosts peer pid key n lines=
  list_hosts
  for peer in "${hosts[@]}"; do
    [[ $peer != "$host" && ! -f /lab/$host/met-$peer ]] || continue
    read -r key <"/lab/$peer/key"
    read -r n <"/lab/$peer/number"
    lines+="$peer $key $subnet.$n"$'\n'
    : >"/lab/$host/met-$peer"
  done
  running "$host"
  [[ -z $lines ]] || printf %s "$lines" >>"/proc/$pid/root/etc/ficus/peers"
}

# Calls FUNCTION for each HOST, all at once.
for_each() {
  local host job jobs=() status=0
  for host in "${@:2}"; do
    "$1" "$host" &
    jobs+=($!)
  done
  for job in "${jobs[@]}"; do wait "$job" || status=1; done
  return $status
}

make_hosts() {
  local size=2G host hosts dirs
  local -A numbers
  if [[ ${1:-} == --disk ]] && (($# > 1)); then size=$2 && shift 2; fi
  (($#)) || usage
  [[ $size =~ ^[0-9]+[KMGTkmgt]?$ ]] || die "$size is not a disk size, such as 512M or 2G"
  list_hosts
  ((${#hosts[@]} + $# < 254)) || die "the lab has room for 253 hosts"
  local count=${#hosts[@]}
  for host; do
    [[ $host =~ ^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$ ]] || die "$host cannot be a host's name"
    [[ ! -f /lab/$host/number && -z ${numbers[$host]:-} ]] || die "there is a host $host already"
    numbers[$host]=$((++count))
  done

  start_router
  dirs=("${@/#//lab/}")
  mkdir -p "${dirs[@]}"
  truncate -s "$size" "${dirs[@]/%//disk}"
  # shellcheck disable=SC2317
  make_numbered_host() { make_host "$1" "${numbers[$1]}"; }
  for_each make_numbered_host "$@"
  for host in "${hosts[@]}" "$@"; do
    ! is_running "$host" || meet_newcomers "$host"
  done
  for_each launch_daemon "$@"
}

stop_if_running() { ! is_running "$1" || stop_host "$1"; }

remove_hosts() {
  local hosts
  list_hosts
  for_each stop_if_running "${hosts[@]}"
  heal_all
  rm -rf /lab/*
  sed -i "/^${subnet:?}\./d" /etc/hosts
}
