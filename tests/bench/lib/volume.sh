# shellcheck shell=bash
# What the rows do with the volume of tests/scenarios/lib/cluster.sh, whose first host writes.

# Room for several copies of the large file, and inodes for all the small ones.
disk=8G

# Makes hosts, of which the first has the volume and shares it with the rest.
offer_volume() {
  hosts --disk $disk "$@"
  create_volume "$1"
  share_volume "$@" --no-root-squash
  mount_volume "$1"
}

# The same, and all have replicas.
spread_volume() {
  local host
  offer_volume "$@"
  for host in "${@:2}"; do
    add_replica "$host" "$1"
    mount_volume "$host"
  done
  settle
}

await_published() { eventually expect_volume "$1" unpublished 0; }

await_connection() { eventually expect_match_of . report "$1" peers key host "$2"; }

# Waits until Ficus has nothing more to do, since a pause in its work would pass for rest.
settle() {
  local host
  sync_volume "${replicas[0]:?}"
  for host in "${replicas[@]}"; do eventually expect_volume "$host" removed 0; done
}

disconnect() {
  on "$1" busybox sh -ec 'for peer; do echo "disconnect $peer" >/proc/ficus/control; done' sh "${@:2}"
}

# Closing the connections saves waiting for the hosts to notice.
cut_off_peers() {
  local peer
  for peer in "${replicas[@]:1}"; do
    lab cut "${replicas[0]}" "$peer"
    disconnect "$peer" "${replicas[0]}"
  done
  disconnect "${replicas[@]}"
}

# Keeps an image of HOST's disk while it is empty.
keep_empty_disk() {
  lab stop "$1"
  cp --sparse=always "/lab/$1/disk" "$1.empty"
  lab start "$1"
  link_host "$1"
}

# Boots HOST with that image, which is quicker than removing a copy and leaves no trace of it.
renew_disk() {
  : >"$1.root/etc/voltab"
  lab stop "$1"
  cp --sparse=always "$1.empty" "/lab/$1/disk"
  lab start "$1"
  link_host "$1"
}

# The store is compared, since a lookup through the mount could still fetch what is missing.
expect_same_store() { expect_same_tree --store "$1" "$2.root/srv/vol"; }

# Times a first copy of the volume, has CHECK look at it, and then takes it away again.
# Usage: time_first_copy SOURCE RECEIVER [CHECK]
time_first_copy() {
  local source=$1 receiver=$2 check=${3:-expect_same_store}
  await_connection "$receiver" "$source"
  timed copy "$receiver" / busybox sh -ec "
    ficus replica add vol /srv/vol --from $source
    /usr/bin/mount -t ficus vol /mnt
    ficus sync /mnt --timeout ${patience:?}
    /usr/bin/sync -f /srv"
  "$check" "$source" "$receiver"
  renew_disk "$receiver"
  on "$source" ficus replica forget vol "$receiver"
}
