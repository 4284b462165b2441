# shellcheck shell=bash
# How samples are taken: in turns, on a machine at rest.

# Calls FUNCTION for each CONTENDER in each run, with "contender" and "run" set. The order rotates.
# A contender whose first figures are all far from their targets takes no more turns.
compete() {
  local function=$1 field=("${@:2}") contender run unsettled
  : >contest
  for ((run = 1; run <= ${runs:?} && ${#field[@]}; run++)); do
    for contender in "${field[@]}"; do "$function"; done
    if ((run == 1)); then
      unsettled=$(awk -f "${bench:?}/report.d/figures.awk" -f "$bench/report.d/unsettled.awk" \
        "$bench/targets" contest)
      field=()
      for contender in "${@:2}"; do [[ $unsettled != *" $contender "* ]] || field+=("$contender"); done
    fi
    field=("${field[@]:1}" "${field[@]::1}")
  done
}

# record MEASURE VALUE
record() {
  expect_match "$2" '^-?[0-9]+$'
  echo "sample ${row:?} $1 $contender $2" >>contest
  echo "sample $row $1 $contender $2" >>/tmp/samples
  printf '%-16s %-13s %-12s %14d\n' "$row" "$1" "$contender" "$2"
}

# Records what a command on HOST prints. Usage: measured MEASURE HOST COMMAND...
measured() {
  local value
  rest
  value=$(on "$2" timeout --verbose "${patience:?}" "${@:3}")
  record "$1" "$value"
}

# timed MEASURE HOST DIR COMMAND...
timed() { measured "$1" "$2" stopwatch "${@:3}"; }

# Sets "ticks" to the hundredths of a second that the processors have worked.
read_ticks() {
  local user nice system irq softirq
  read -r _ user nice system _ _ irq softirq _ </proc/stat
  ticks=$((user + nice + system + irq + softirq))
}

# Waits until nothing is left to write, and whatever works in the background has stopped. Idle
# daemons are not free under emulation, so what counts as rest grows from a tenth of a processor to half.
rest() {
  local ticks before allowed=4 deadline=$((SECONDS + ${patience:?}))
  sync
  while ((SECONDS < deadline)); do
    read_ticks
    before=$ticks
    nap 0.4
    read_ticks
    ((ticks - before > allowed)) || return 0
    allowed=$((allowed < 20 ? allowed + 2 : 20))
  done
  fail "the machine does not come to rest"
}

# Prints the bytes that HOST's link has carried both ways, headers included.
wire_bytes() {
  local counters
  counters=/sys/class/net/lab$(<"/lab/$1/number")/statistics
  echo $(($(<"$counters/rx_bytes") + $(<"$counters/tx_bytes")))
}

# random_file PATH MIB
random_file() { dd if=/dev/urandom of="$1" bs=1M count="$2" iflag=fullblock status=none; }
