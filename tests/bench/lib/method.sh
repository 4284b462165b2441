# shellcheck shell=bash
# How samples are taken: in turns, on a machine at rest.

# Calls FUNCTION for each CONTENDER in each run, with "contender" and "run" set. The order rotates.
# A contender whose first figures are all far from their targets takes no more turns.
compete() {
  local function=$1 field=("${@:2}") contender run unsettled
  : >contest
  for ((run = 1; run <= ${runs:?} && ${#field[@]}; run++)); do
    for contender in "${field[@]}"; do take_turn "$function"; done
    if ((run == 1)); then
      unsettled=$(awk -f "${bench:?}/report.d/figures.awk" -f "$bench/report.d/unsettled.awk" \
        "$bench/targets" contest)
      field=()
      for contender in "${@:2}"; do [[ $unsettled != *" $contender "* ]] || field+=("$contender"); done
    fi
    field=("${field[@]:1}" "${field[@]::1}")
  done
}

# A turn that a hypervisor disturbed is taken again, whatever its figures, up to "tries" times in all.
take_turn() {
  local try disturbed before
  before=$(wc -c <contest)
  for ((try = 1; ; try++)); do
    disturbed=''
    "$1"
    [[ -n $disturbed && $try -lt ${tries:-4} ]] || break
    truncate -s "$before" contest
    echo "         that turn is void: $disturbed"
  done
  [[ -z $disturbed ]] || echo "         that turn stands, although $disturbed"
  tail -c "+$((before + 1))" contest >>/tmp/samples
}

# Runs a command, and sets "disturbed" if a hypervisor meanwhile kept the processors of the real
# machine from it for over a twentieth of the time. Both are counted in hundredths of a second.
watched() {
  local start=$((${EPOCHREALTIME/./} / 10000)) before stolen elapsed
  before=$(</share/stolen)
  "$@"
  stolen=$(($(</share/stolen) - before)) elapsed=$((${EPOCHREALTIME/./} / 10000 - start))
  ((stolen <= 2 + elapsed / 20)) || disturbed="$((stolen * 10)) ms were stolen in $((elapsed * 10))"
}

# record MEASURE VALUE
record() {
  expect_match "$2" '^-?[0-9]+$'
  echo "sample ${row:?} $1 $contender $2" >>contest
  printf '%5d s  %-16s %-13s %-16s %14d\n' $SECONDS "$row" "$1" "$contender" "$2"
}

# Runs a command, and with --profile samples the whole machine meanwhile. Usage: profiled MEASURE COMMAND...
profiled() {
  if [[ ! -d /share/profiles ]]; then
    "${@:2}"
    return
  fi
  local name=$row.$1.$contender.$run
  perf record -qag -e cpu-clock -F 400 --no-buildid --no-buildid-cache --no-bpf-event --synth task \
    -o /tmp/perf.data -- "${@:2}"
  mv /tmp/perf.data "/share/profiles/$name.data"
  # The module is somewhere else in each row.
  [[ -f /share/profiles/$row.symbols ]] || cat /proc/kallsyms >"/share/profiles/$row.symbols"
}

# Records what a command on HOST prints. Usage: measured MEASURE HOST COMMAND...
# A second figure is that of a yardstick which took turns with the contender.
measured() {
  local values
  rest
  watched profiled "$1" lab on "$2" timeout --verbose "${patience:?}" "${@:3}" >printed
  values=$(<printed)
  record "$1" "${values% *}"
  [[ $values != *' '* ]] || contender=beside-$contender record "$1" "${values#* }"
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
