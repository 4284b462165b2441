# shellcheck shell=bash disable=SC2154 # lib/ and andrew.sh set the contender and the answer
# The Andrew-style run under each preset. A contender is PRESET-REPLICAS.

# Makes the volume vCOUNT, with replicas on the first COUNT hosts, mounted at /mnt/COUNT on each.
spread_presets() {
  local count=$1 holders=("${@:2:$1}") host preset
  mkdir a.root/srv/v"$count"
  on a ficus volume create "v$count" "/srv/v$count" >/dev/null
  for host in "${holders[@]:1}"; do
    on a ficus volume share "v$count" "$host" >/dev/null
    on "$host" ficus replica add "v$count" "/srv/v$count" --from a >/dev/null
  done
  for host in "${holders[@]}"; do on "$host" mount --mkdir -t ficus "v$count" "/mnt/$count"; done
  for preset in available durable strict; do
    mkdir "a/$count/$preset"
    # One replica cannot be durable, and the nearest that it can be is safe on its own disk.
    [[ $preset-$count == durable-1 ]] && policy=write-safety=1 || policy=$preset
    on a ficus policy set "/mnt/$count/$preset" "$policy"
  done
}

take_preset() {
  local count=${contender#*-} dir host
  dir=$count/${contender%-*}
  timed andrew a "/mnt/$dir" "$bench/lib/andrew" "$PWD/source" "$PWD/found"
  sort found | expect cmp - expected
  expect_output "$answer" "a/$dir/project/main"
  on a ficus sync "/mnt/$count" --timeout "$patience" >/dev/null
  for host in "${holders[@]::count}"; do
    expect_same_tree --no-times project "$host/$dir/project"
  done
  rm -r "a/$dir/project"
  on a ficus sync "/mnt/$count" --timeout "$patience" >/dev/null
}

row_presets() {
  local count policy holders=(a b c)
  hosts "${holders[@]}"
  for count in 1 2 3; do spread_presets $count "${holders[@]}"; done
  prepare_andrew
  compete take_preset {available,durable,strict}-{1,2,3}
}
