# shellcheck shell=bash disable=SC2154 # lib/ sets the sizes and the contender
# Host b, with an empty disk, copies from host a until it has everything on that disk. Ficus sends
# its volume, and the others /srv/plain.

# Gives both the tree, or the large file.
offer() {
  offer_volume a b
  keep_empty_disk b
  mkdir a.root/srv/plain
  case $1 in
    tree) cp -a /tmp/tree a.root/srv/plain ;;
    file) random_file a.root/srv/plain/file "$large_mib" ;;
  esac
  cp -a a.root/srv/plain/* a/
  await_published a
}

# Times a command on b that fills /srv/plain there.
time_pull() { timed copy b / busybox sh -ec "$*; /usr/bin/sync -f /srv"; }

take_first_copy() {
  case $contender in
    ficus)
      time_first_copy a b
      return ;;
    rsync)
      connect_ssh
      time_pull rsync -aHAX a:/srv/plain/ /srv/plain
      expect_same_tree {a,b}.root/srv/plain ;;
    unison)
      connect_ssh
      mkdir b.root/srv/plain
      # Even when silent, it warns at length that this is a first copy.
      time_pull "unison ssh://a//srv/plain /srv/plain -batch -silent -times -owner -group -numericids \
        -xattrs >$PWD/unison.log 2>&1 || { cat $PWD/unison.log; exit 1; }"
      expect_same_tree --no-times {a,b}.root/srv/plain
      rm -r /root/.unison ;;
    syncthing)
      mkdir b.root/srv/plain
      start_syncthing b "$(syncthing_folder plain 10 true)"
      await_syncthing_connection
      time_pull "$bench/lib/syncthing-api" receive plain "$(find /tmp/tree | wc -l)" "$patience"
      expect_same_tree --no-times {a,b}.root/srv/plain/tree ;;
  esac
  renew_disk b
}

row_first_tree() {
  offer tree
  serve_ssh
  compete take_first_copy ficus rsync unison
}

row_first_file() {
  offer file
  serve_ssh
  compete take_first_copy ficus rsync unison
}

row_first_syncthing() {
  offer tree
  make_syncthing_keys
  start_syncthing a "$(syncthing_folder plain 10 false)"
  await_syncthing_scan a plain
  compete take_first_copy ficus syncthing
}

take_distance() {
  if [[ $contender == far ]]; then lab delay a b 30; else lab delay a b 0; fi
  # A connection from before would have learnt the other round trip.
  renew_disk b
  time_first_copy a b
}

row_distance() {
  offer tree
  compete take_distance near far
}
