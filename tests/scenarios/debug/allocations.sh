# shellcheck shell=bash
# The module's own allocations fail at random.

faults=/sys/kernel/debug/failslab

# Fails PERCENT of the allocations that have the module among their nearest callers.
fail_allocations() {
  local size start
  mountpoint -q /sys/kernel/debug || mount -t debugfs debugfs /sys/kernel/debug
  read -r _ size _ _ _ start _ < <(grep '^ficus ' /proc/modules)
  echo 0 >$faults/verbose
  echo N >$faults/ignore-gfp-wait
  echo 10 >$faults/stacktrace-depth
  echo "$start" >$faults/require-start
  printf '%#x\n' $((start + size)) >$faults/require-end
  echo 1000000 >$faults/times
  echo "$1" >$faults/probability
}

test_failed_allocations_give_errors_lose_nothing_and_are_recovered_from() {
  local round host kept=() removed=() name
  replicate_on a b
  mkdir a/dir
  converge
  fail_allocations 2
  for round in {1..25}; do
    for host in a b; do
      name=$host-$round
      if { echo "$name" >"$host/$name"; } 2>>errors; then
        case $((round % 4)) in
          0) if mv "$host/$name" "$host/dir/" 2>>errors; then name=dir/$name; else continue; fi ;;
          1) sleep 0.5 && rm "$host/$name" 2>>errors && removed+=("$name") || true; continue ;;
          2) chmod 600 "$host/$name" 2>>errors || true ;;
        esac
        kept+=("$name")
      fi
    done
  done
  echo 0 >$faults/probability
  echo "note: $((1000000 - $(<$faults/times))) allocations failed; ${#kept[@]} files kept, ${#removed[@]} removed"
  expect test $((1000000 - $(<$faults/times))) -gt 20
  expect test ${#kept[@]} -gt 10
  expect_output '' sed '/Cannot allocate memory/d' errors
  eventually expect_state a b in-sync
  eventually expect_state b a in-sync
  converge
  for name in "${kept[@]}"; do expect_lines "a/$name" "${name#dir/}"; done
  on a ficus check vol
  on b ficus check vol
}
