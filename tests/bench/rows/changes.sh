# shellcheck shell=bash disable=SC2154 # lib/ sets the sizes, the contender and the run
# How soon, and in how many bytes, one change on host a reaches host b.

take_latency() {
  local folder=/srv/$contender
  [[ $contender != ficus ]] || folder=/mnt
  measured arrival a time-arrival {a,b}".root$folder/file-$run" "$patience"
  [[ $contender != ficus ]] || settle
}

row_latency() {
  local host folder
  spread_volume a b
  make_syncthing_keys
  for host in a b; do
    mkdir $host.root/srv/{default,shortest}
    # Syncthing raises any shorter delay to 10 ms.
    start_syncthing $host "$(syncthing_folder default 10 false; syncthing_folder shortest 0.01 false)"
  done
  for host in a b; do
    for folder in default shortest; do await_syncthing_scan $host $folder; done
  done
  await_syncthing_connection
  tries=1 compete take_latency ficus default shortest
}

# Times a script on b, and counts the bytes until all is quiet again.
time_update() {
  local before
  rest
  before=$(wire_bytes b)
  timed update b / busybox sh -ec "$1; /usr/bin/sync -f /srv"
  rest
  record wire $(($(wire_bytes b) - before))
}

take_delta() {
  local page=$((large_mib * 256 * run / (runs + 1))) file=a/file
  [[ $contender == ficus ]] || file=a.root/srv/plain/file
  local change="/usr/bin/dd if=$PWD/page of=$PWD/$file bs=4096 seek=$page conv=notrunc status=none"
  head -c 4096 /dev/urandom >page
  if [[ $contender == ficus ]]; then
    time_update "$change; ficus sync /mnt --timeout $patience"
    expect cmp $file b.root/srv/vol/file
  else
    # rsync looks at whole seconds.
    nap 1
    time_update "$change; rsync -aHAX a:/srv/plain/ /srv/plain"
    expect cmp $file b.root/srv/plain/file
  fi
  expect cmp -n 4096 page $file 0 $((page * 4096))
  # Lab disks are in memory, which the replaced copies would fill.
  on b fstrim /srv
}

row_delta() {
  spread_volume a b
  mkdir {a,b}.root/srv/plain
  random_file a.root/srv/plain/file "$large_mib"
  cp -a {a,b}.root/srv/plain/file
  cp a.root/srv/plain/file a/
  settle
  serve_ssh
  connect_ssh
  compete take_delta ficus rsync
}

take_rename() {
  local old=a/files/$((run - 1)) new=a/files/$run
  time_update "/usr/bin/mv $PWD/$old $PWD/$new; ficus sync /mnt --timeout $patience"
  expect_names b/files "$run"
  expect_same_store a b
}

row_rename() {
  spread_volume a b
  many-files make a/files "$few" "$few"
  settle
  tries=1 compete take_rename ficus
}
