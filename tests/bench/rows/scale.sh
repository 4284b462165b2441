# shellcheck shell=bash disable=SC2154 # lib/ sets the sizes, the contender and the run
# The same work in a volume of "many" files and one of "few". Each has hosts of its own: the writer
# has the contender's name, and its peers that name and a number.

# How many files a directory holds.
width=100

# Makes the contender's files on its writer.
fill() {
  many-files make "$contender/files" "${!contender}" "$width"
  await_published "$contender"
}

# Each file holds its own name, so the receiver's store alone shows that the contents are right.
expect_filled() { many-files check "$2.root/srv/vol/files" "${!1}" "$width"; }

take_reconcile() {
  local i n files=()
  for i in {0..9}; do
    n=$((${!contender} * i / 10 + run))
    files+=("files/$((n / width))/$n")
  done
  measured reconcile-0 "$contender" "$bench/lib/reconcile" "$loop_ms"
  measured reconcile-10 "$contender" "$bench/lib/reconcile" "$loop_ms" "${files[@]/#//mnt/}"
  for i in "${files[@]}"; do expect cmp "$contender/$i" "${contender}1.root/srv/vol/$i"; done
}

# One mount is too short to be a sample. The reboot before each empties the disk's caches.
take_mount() {
  local host=${contender}1 last=$((${!contender} - 1)) total=0 i
  local file=$((last / width))/$last
  for i in 1 2 3; do
    lab stop "$host"
    lab start "$host"
    link_host "$host"
    rest
    expect_equal "$(report "$host" volumes name)" ''
    watched on "$host" stopwatch / busybox sh -ec \
      "/usr/bin/mount -t ficus vol /mnt; test -s /mnt/files/$file" >printed
    total=$((total + $(<printed)))
    expect_equal "$(<"$host/files/$file")" "$file"
  done
  record mount $((total / 3))
}

row_scale() {
  for contender in few many; do
    spread_volume $contender ${contender}1
    fill
    settle
  done
  compete take_reconcile few many
  for contender in few many; do
    # Neither the daemon nor a peer may attach the volume before the mount does.
    echo 'vol /srv/vol noauto' >${contender}1.root/etc/voltab
    lab cut $contender ${contender}1
  done
  compete take_mount few many
  for contender in few many; do expect_same_tree $contender ${contender}1; done
}

take_scale_copy() { time_first_copy "$contender" "${contender}1" expect_filled; }

row_scale_copy() {
  for contender in few many; do
    offer_volume $contender ${contender}1
    keep_empty_disk ${contender}1
    fill
  done
  compete take_scale_copy few many
}

take_catch_up() {
  local host=$contender$run
  await_connection "$host" "$contender"
  expect_equal "$(report "$host" volumes name)" ''
  expect_absent "$host.root/srv/vol/files"
  timed catch-up "$host" / busybox sh -ec "
    /usr/bin/mount -t ficus vol /mnt
    ficus sync /mnt --with $contender --timeout $patience
    /usr/bin/sync -f /srv"
  width=$many expect_filled "$contender" "$host"
  lab stop "$host"
  : >"/lab/$host/disk"
}

# Each run has a replica of its own that was away, so that the directory is made only once.
row_scale_directory() {
  local peers host
  for contender in few many; do
    mapfile -t peers < <(seq -f "$contender%g" "$runs")
    spread_volume $contender "${peers[@]}"
    for host in "${peers[@]}"; do run "$host" 'umount /mnt; ficus volume detach vol'; done
    width=$many fill
  done
  tries=1 compete take_catch_up few many
}
