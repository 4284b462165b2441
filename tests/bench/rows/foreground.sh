# shellcheck shell=bash disable=SC2154 # lib/ sets the sizes, and who and where the contender is
# What a program on the writing host pays.

take_copy() {
  begin_turn
  time_copy
  end_turn
  begin_turn
  timed remove "$writer" "$dir" rm -r tree
  expect_absent "$path/tree"
  end_turn
}

row_copy() {
  set_up_foreground
  compete take_copy ext4 overlayfs cut connected
}

take_warm() {
  local call host overlay=/srv/overlay/top
  begin_turn
  for call in stat open readdir; do
    measured $call a time-calls $call {/mnt,$overlay}/tree /tmp/tree $((2 * loop_ms))
  done
  for call in random-read random-write; do
    measured $call a time-io $call {/mnt,$overlay}/file model $((2 * loop_ms))
  done
  [[ $contender != cut ]] || lab heal
  settle
  for host in b c; do expect cmp model $host.root/srv/vol/file; done
}

row_warm() {
  set_up_foreground
  random_file model "$random_mib"
  for path in a a.root/srv/overlay/top; do
    cp model $path/file
    cp -r /tmp/tree $path/
  done
  settle
  tries=1 compete take_warm cut connected
  expect_replicas_alike
}

take_sequential() {
  begin_turn
  measured write a time-io write {/mnt,/srv/ext4}/file model 0
  digest
  measured read a time-io read {/mnt,/srv/ext4}/file model $((2 * loop_ms))
  [[ $contender != connected ]] || expect_replicas_alike
  rm a/file a.root/srv/ext4/file
  end_turn
}

row_sequential() {
  set_up_foreground
  random_file model "$sequential_mib"
  tries=1 compete take_sequential cut connected
}

take_replicas() {
  # shellcheck disable=SC2034 # the helpers read it
  if [[ $contender == *-2 ]]; then replicas=(a b); else replicas=(c d e f g h i j); fi
  begin_turn
  time_copy
  [[ $contender == cut* ]] || end_turn
  rm -r "$path/tree"
  end_turn
}

row_replicas() {
  spread_volume a b
  spread_volume c d e f g h i j
  compete take_replicas cut-2 cut-8 connected-2 connected-8
}
