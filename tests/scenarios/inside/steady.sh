# shellcheck shell=bash
# Files that are held open and written without pause.

test_files_written_without_pause_reach_peers_in_states_that_they_had() {
  local mode modes=(append overwrite map direct) writers=() now deadline=$((SECONDS + ${patience:?}))
  local -A last advances
  replicate_on a b
  for mode in "${modes[@]}"; do
    keep-writing "$mode" "a/$mode" &
    writers+=($!) last[$mode]=0 advances[$mode]=0
  done
  while [[ " ${advances[*]} " =~ \ [0-2]\  ]]; do
    ((SECONDS < deadline)) || fail "too few states have come: ${advances[*]@K}"
    sleep 0.3
    for mode in "${modes[@]}"; do
      [[ -e b/$mode ]] || continue
      now=$(keep-writing verify "b/$mode")
      expect test "$now" -ge "${last[$mode]}"
      ((now == ${last[$mode]})) || advances[$mode]=$((${advances[$mode]} + 1))
      last[$mode]=$now
    done
  done
  expect test "$(stat -c %b b/overwrite)" -lt 1024
  kill "${writers[@]}"
  wait "${writers[@]}" || true
  converge
  map-write a/append 4096 </dev/null
  converge
  expect_error 'blocks hold' keep-writing verify b/append
  eventually expect_names a.root/srv/vol/.ficus/shadows
}
