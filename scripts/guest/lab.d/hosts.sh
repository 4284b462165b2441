# shellcheck shell=bash
# Making and removing lab hosts.

list_hosts() {
  local file
  for file in /lab/*/number; do
    file=${file#/lab/}
    echo "${file%/number}"
  done
}

make_host() {
  local host=$1 size=$2 dir=/lab/$1
  # The host must not inherit an identity or volumes from the VM itself.
  mkdir -p "$dir"/{files/etc/ficus,work,root}
  setfattr -n trusted.overlay.opaque -v y "$dir/files/etc/ficus"
  mknod "$dir/files/etc/voltab" c 0 0
  truncate -s "$size" "$dir/disk"
  mkfs.ext4 -q -b 4096 -I 256 -E assume_storage_prezeroed=1,nodiscard "$dir/disk"
  echo "$3" >"$dir/number"
  : >"$dir/log"
  echo "$(address "$host") $host" >>/etc/hosts
  power_on "$host"
  on "$host" ficus host key >"$dir/key"
}

# Trusts the hosts made since this one last ran. Only those are added, so edits to the file stay.
meet_newcomers() {
  local host=$1 peer lines=
  for peer in $(list_hosts); do
    [[ $peer != "$host" && ! -f /lab/$host/met-$peer ]] || continue
    lines+="$peer $(<"/lab/$peer/key") $(address "$peer")"$'\n'
    : >"/lab/$host/met-$peer"
  done
  [[ -z $lines ]] || printf %s "$lines" >>"/proc/$(<"/lab/$host/pid")/root/etc/ficus/peers"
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
  local size=2G host old
  local -A numbers
  if [[ ${1:-} == --disk ]] && (($# > 1)); then size=$2 && shift 2; fi
  (($#)) || usage
  [[ $size =~ ^[0-9]+[KMGTkmgt]?$ ]] || die "$size is not a disk size, such as 512M or 2G"
  mapfile -t old < <(list_hosts)
  ((${#old[@]} + $# < 254)) || die "the lab has room for 253 hosts"
  local count=${#old[@]}
  for host; do
    [[ $host =~ ^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$ ]] || die "$host cannot be a host's name"
    [[ ! -f /lab/$host/number && -z ${numbers[$host]:-} ]] || die "there is a host $host already"
    numbers[$host]=$((++count))
  done

  start_router
  [[ -L /usr/local/lib/lab.d/lab-host ]] || ln -s /usr/bin/sleep /usr/local/lib/lab.d/lab-host
  # shellcheck disable=SC2317
  make_numbered_host() { make_host "$1" "$size" "${numbers[$1]}"; }
  for_each make_numbered_host "$@"
  for host in "${old[@]}" "$@"; do
    ! is_running "$host" || meet_newcomers "$host"
  done
  for_each start_daemon "$@"
}

stop_if_running() { ! is_running "$1" || stop_host "$1"; }

remove_hosts() {
  local hosts
  mapfile -t hosts < <(list_hosts)
  for_each stop_if_running "${hosts[@]}"
  heal_all
  rm -rf /lab/*
  sed -i "/^${subnet:?}\./d" /etc/hosts
}
