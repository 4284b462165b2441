# shellcheck shell=bash
# Sets up and observes lab hosts that replicate the volume "vol", stored in /srv/vol.
# In a scenario's directory, "a" leads to host a's /mnt, and "a.root" to its /.

# The hosts that hold a replica.
replicas=()

on() { lab on "$@"; }

# Runs a command on HOST as the user with the number UID.
as_user() { on "$1" setpriv --reuid "$2" --regid "$2" --clear-groups "${@:3}"; }

# Runs a script on HOST. Paths that graft must be walked there, in the host's own mount namespace.
run() { on "$1" bash -euo pipefail -c "$2"; }

link_host() {
  ln -sfn "/proc/$(<"/lab/$1/pid")/root" "$1.root"
  [[ -L $1 ]] || ln -s "$1.root/mnt" "$1"
}

hosts() {
  local host
  lab up "$@"
  [[ $1 != --disk ]] || shift 2
  for host; do link_host "$host"; done
}

mount_volume() { on "$1" mount -t ficus vol /mnt; }

create_volume() {
  mkdir -p "$1.root/srv/vol"
  on "$1" ficus volume create vol /srv/vol >/dev/null
  replicas=("$1")
}

share_volume() { on "$1" ficus volume share vol "${@:2}" >/dev/null; }

# add_replica HOST SOURCE [OPTION...]
add_replica() {
  on "$1" ficus replica add vol /srv/vol --from "$2" "${@:3}" >/dev/null
  replicas+=("$1")
}

# Makes hosts, each with a replica mounted at /mnt, all in step.
replicate_on() {
  local host
  hosts "$@"
  create_volume "$1"
  (($# == 1)) || share_volume "$@"
  for host in "${@:2}"; do add_replica "$host" "$1"; done
  for host; do mount_volume "$host"; done
  (($# == 1)) || converge
}

# Makes the volume NAME on HOST, with a file "name" that holds its name, and shares it as told.
other_volume() {
  mkdir "$1.root/srv/$2"
  echo "$2" >"$1.root/srv/$2/name"
  on "$1" ficus volume create "$2" "/srv/$2"
  (($# == 2)) || on "$1" ficus volume share "${@:2}"
}

# Mounts HOST's volume on CLIENT, which has no replica. Usage: mount_remote CLIENT HOST [OPTION...]
mount_remote() {
  eventually expect_match_of "$2" report "$1" peers host
  on "$1" mount -t ficus "${@:3}" "$2:vol" /mnt
}

boot() {
  lab start "$1"
  link_host "$1"
  mount_volume "$1"
}

# sync_volume HOST [--with HOST]
sync_volume() { on "$1" ficus sync /mnt --timeout "${patience:?}" "${@:2}" >/dev/null; }

expect_replicas_alike() {
  local host
  for host in "${replicas[@]:1}"; do expect_same_tree --replicas "${replicas[0]}" "$host"; done
}

converge() {
  sync_volume "${replicas[0]}"
  expect_replicas_alike
}

# Mends all links, once each side has made versions of what it did while apart, and converges.
heal() {
  local host
  for host in "${replicas[@]}"; do eventually expect_volume "$host" unpublished 0; done
  lab heal
  converge
}

# Prints COLUMN of the rows of HOST's /proc/ficus/TABLE; with KEY and VALUE, of those that match.
report() {
  local host=$1 table=$2 column=$3 key=${4:-} value=${5:-} names fields i
  local -A row
  {
    read -r names
    read -ra names <<<"${names#\#}"
    [[ " ${names[*]} " == *" $column "* ]] || fail "/proc/ficus/$table has no column $column"
    while read -ra fields; do
      for i in "${!names[@]}"; do row[${names[i]}]=${fields[i]}; done
      [[ -n $key && ${row[$key]} != "$value" ]] || echo "${row[$column]}"
    done
  } <"/proc/$(<"/lab/$host/pid")/net/ficus/$table"
}

counter() { report "$1" stats value counter "$2"; }

# expect_volume HOST COLUMN VALUE, of /proc/ficus/volumes.
expect_volume() { expect_equal "$(report "$1" volumes "$2" name vol)" "$3"; }

# HOST sees PEER's replica in STATE.
expect_state() { expect_equal "$(report "$1" replicas state host "$2")" "$3"; }

# HOST is connected to exactly these peers, given in sorted order.
expect_peers() { expect_equal "$(report "$1" peers host | sort | xargs)" "${*:2}"; }

# Every replica reports conflicts of exactly these kinds, given in sorted order.
expect_conflicts() {
  local host kinds
  for host in "${replicas[@]}"; do
    kinds=$(on "$host" ficus conflicts /mnt --json) || fail "$host cannot list its conflicts"
    [[ $kinds == '[]' && $# == 0 ]] ||
      expect_equal "$(jq -r 'map(.kind) | sort | join(" ")' <<<"$kinds")" "$*"
  done
}

# For the log of a failed scenario.
describe_hosts() {
  local file host
  for file in /lab/*/pid; do
    host=${file#/lab/} host=${host%/pid}
    echo "--- $host"
    timeout 5 cat "/proc/$(<"$file")"/net/ficus/{volumes,replicas,peers,conflicts,grafts,remotes} || true
    tail -n 8 "/lab/$host/log"
  done
  echo "--- kernel"
  dmesg | sed -n '/] ficus/p' | tail -n 15
}
