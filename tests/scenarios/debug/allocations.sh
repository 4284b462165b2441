# shellcheck shell=bash
# The module's own allocations fail at random.

faults=/sys/kernel/debug/failslab

# Fails PERCENT of the allocations that have the module among their nearest callers.
fail_allocations() {
  local size start
  read -r _ size _ _ _ start _ < <(grep '^ficus ' /proc/modules)
  echo 0 >$faults/verbose
  echo N >$faults/ignore-gfp-wait
  echo 10 >$faults/stacktrace-depth
  echo "$start" >$faults/require-start
  printf '%#x\n' $((start + size)) >$faults/require-end
  echo 1000000 >$faults/times
  echo "$1" >$faults/probability
}

# Starting a program costs far more than the rest here, so the work is done by one.
work() {
  perl -e '
    for $round (1 .. 12) {
      for $host (qw(a b)) {
        ($name, $step) = ("$host-$round", $round % 4);
        $done = open(F, ">", "$host/$name") && syswrite(F, "$name\n") && close(F);
        $done &&= rename("$host/$name", "$host/dir/$name") && ($name = "dir/$name") if $step == 0;
        $done &&= chmod(0600, "$host/$name") if $step == 1;
        select(undef, undef, undef, 0.5), $done &&= unlink("$host/$name") if $step == 2;
        $done or $!{ENOMEM} or die "$name: $!";
        print "$name\n" if $done && $step != 2;
      }
    }'
}

test_failed_allocations_give_errors_lose_nothing_and_are_recovered_from() {
  local kept name failed
  replicate_on a b
  mkdir a/dir
  converge
  fail_allocations 3
  work >kept
  echo 0 >$faults/probability
  mapfile -t kept <kept
  failed=$((1000000 - $(<$faults/times)))
  note "$failed allocations failed, and ${#kept[@]} of 18 files were made"
  expect test $failed -gt 20
  expect test ${#kept[@]} -gt 0
  eventually expect_state a b in-sync
  eventually expect_state b a in-sync
  converge
  for name in "${kept[@]}"; do expect_lines "a/$name" "${name#dir/}"; done
  on a ficus check vol
  on b ficus check vol
}
