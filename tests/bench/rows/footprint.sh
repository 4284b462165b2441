# shellcheck shell=bash disable=SC2154 # lib/ sets the sizes and the run
# What Ficus takes while it does nothing: memory, disk writes and traffic.

# Prints the bytes that the kernel has allocated, less the free places in its slabs.
kernel_bytes() {
  awk '/^(Slab|VmallocUsed):/ { bytes += $2 * 1024 }
    $7 == ":" { bytes -= ($3 - $2) * $4 }
    END { printf "%.0f\n", bytes }' /proc/meminfo /proc/slabinfo
}

# The same with nothing cached. A layer lets go of what is beneath it only as it goes itself, and
# objects are freed a grace period later, so that takes several passes.
uncached_bytes() {
  local file
  for _ in 1 2 3; do
    rest
    echo 3 >/proc/sys/vm/drop_caches
  done
  rest
  for file in /sys/kernel/slab/*/shrink; do [[ -L ${file%/*} ]] || echo 1 >"$file"; done
  kernel_bytes
}

# Each run adds files to both hosts, plainly and then in the volume. What the plain ones cost, in
# ext4 and in the lab's disks, is taken off.
take_memory() {
  local files=("$cached_files" 100) plain=srv/plain-$run host pid
  local start with_plain with_both plain_cached between cached end vfs resident=0 kib
  start=$(uncached_bytes)
  for host in a b; do many-files make "$host.root/$plain" "${files[@]}"; done
  with_plain=$(uncached_bytes)
  many-files make "a/$run" "${files[@]}"
  settle
  many-files check "b/$run" "${files[@]}"
  with_both=$(uncached_bytes)
  record uncached $((((with_both - with_plain) - (with_plain - start)) / 2 / cached_files))

  many-files check "a.root/$plain" "${files[@]}"
  plain_cached=$(kernel_bytes)
  between=$(uncached_bytes)
  many-files check "a/$run" "${files[@]}"
  cached=$(kernel_bytes)
  end=$(uncached_bytes)
  vfs=$(($(</sys/kernel/slab/dentry/object_size) + $(</sys/kernel/slab/inode_cache/object_size)))
  record cached $((((cached - between) - (plain_cached - with_both)) / cached_files - vfs))
  record kept $(((end - between) / cached_files))

  # The peak, since dropping the caches has just taken the daemons' pages.
  for pid in $(pgrep -x ficus-graftd); do
    kib=$(awk '$1 == "VmHWM:" { print $2 }' "/proc/$pid/status")
    ((kib < resident)) || resident=$kib
  done
  expect test "$resident" -gt 0
  record daemon "$resident"
}

row_memory() {
  spread_volume a b
  # What is allocated once, on first use, is no cost of a file.
  many-files make a/first 100 100
  settle
  compete take_memory ficus
}

sectors_written() {
  local host device fields total=0
  for host in "${replicas[@]}"; do
    device=$(awk '$2 == "/srv" { print $1 }' "/proc/$(<"/lab/$host/pid")/mounts")
    read -ra fields <"/sys/block/${device#/dev/}/stat"
    total=$((total + fields[6]))
  done
  echo $total
}

# One long window, since a median of short ones would hide the pass that comes every five minutes.
row_idle() {
  # shellcheck disable=SC2034 # record reads it
  local contender=ficus sectors bytes host
  spread_volume a b c
  # The links' own IPv6 chatter is not Ficus's.
  for host in a b c; do
    run $host 'echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6'
    echo 1 >"/proc/sys/net/ipv6/conf/lab$(<"/lab/$host/number")/disable_ipv6"
  done
  cp -a /tmp/tree a/
  settle
  expect_replicas_alike
  nap 10
  rest
  sectors=$(sectors_written) bytes=$(wire_bytes a)
  nap "$idle_seconds"
  record wire $((($(wire_bytes a) - bytes) * 60 / idle_seconds / 2))
  # Whatever was only dirtied counts too.
  sync
  record sectors $(($(sectors_written) - sectors))
  cat contest >>/tmp/samples
  expect_peers a b c
}
