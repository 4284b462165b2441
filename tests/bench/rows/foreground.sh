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
  local call
  begin_turn
  for call in stat open readdir; do
    measured $call a time-calls $call "$dir/tree" /tmp/tree "$loop_ms"
  done
  for call in random-read random-write; do
    measured $call a time-io $call "$dir/file" "model-${dir##*/}" "$loop_ms"
  done
  end_turn
}

row_warm() {
  set_up_foreground
  for contender in overlayfs connected; do
    begin_turn
    random_file "model-${dir##*/}" "$random_mib"
    cp "model-${dir##*/}" "$path/file"
    cp -r /tmp/tree "$path"
    end_turn
  done
  compete take_warm overlayfs cut connected
}

take_sequential() {
  begin_turn
  measured write a time-io write "$dir/file" model 0
  digest
  measured read a time-io read "$dir/file" model "$loop_ms"
  [[ $contender != connected ]] || expect_replicas_alike
  rm "$path/file"
  end_turn
}

row_sequential() {
  set_up_foreground
  random_file model "$sequential_mib"
  # The VM's first use of a page of memory costs the most, and should be no contender's.
  cp model a.root/srv/ext4/file
  sync
  rm a.root/srv/ext4/file
  compete take_sequential ext4 cut connected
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
