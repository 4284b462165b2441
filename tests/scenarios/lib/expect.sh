# shellcheck shell=bash
# What a scenario can expect. An expectation that is not met ends the scenario.

# How long something that should happen by itself may take.
patience=60 slowness=1
[[ $(</proc/sys/kernel/osrelease) != *-debug ]] || patience=400 slowness=4

fail() {
  local frame
  echo "$*" >&2
  for ((frame = 1; frame < ${#FUNCNAME[@]} - 1; frame++)); do
    echo "  in ${FUNCNAME[frame]}, ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}" >&2
  done
  # In a command substitution, exiting ends only that; the mark still fails the scenario.
  [[ -z ${failure_mark:-} ]] || : >"$failure_mark"
  exit 1
}

# A line that is shown even if the scenario passes.
note() { echo "note: $*"; }

expect() { "$@" || fail "not so: $*"; }
expect_equal() { [[ $1 == "$2" ]] || fail "expected ${2@Q}, got ${1@Q}"; }
expect_match() { [[ $1 =~ $2 ]] || fail "expected a match for ${2@Q}, got ${1@Q}"; }

# COMMAND succeeds and prints EXPECTED; or, for the second, a match for PATTERN.
expect_output() { expect_equal "$("${@:2}" || echo "failed with $?")" "$1"; }
expect_match_of() { expect_match "$("${@:2}")" "$1"; }

# The expectation or COMMAND is done within SECONDS.
within() {
  local start=${EPOCHREALTIME/./} took
  "${@:2}"
  took=$(((${EPOCHREALTIME/./} - start) / 1000))
  ((took <= $1 * 1000 * slowness)) || fail "took $took ms, not $1 s at most: ${*:2}"
}

# PATH holds exactly these lines.
expect_lines() {
  local actual expected
  [[ -f $1 ]] || fail "$1 is not a file"
  IFS= read -rd '' actual <"$1" || true
  printf -v expected '%s\n' "${@:2}"
  [[ $actual == "$expected" ]] || fail "$1 holds ${actual@Q}, not ${expected@Q}"
}

expect_absent() {
  [[ -d ${1%/*} ]] || fail "${1%/*} is not a directory"
  [[ ! -e $1 && ! -L $1 ]] || fail "$1 exists"
}

# DIRECTORY lists exactly these names, given in sorted order.
expect_names() {
  local actual
  actual=$(LC_ALL=C ls -A "$1/") || fail "$1 cannot be listed"
  expect_equal "$actual" "$(printf '%s\n' "${@:2}")"
}

# expect_stat PATH FORMAT VALUE, with a format of stat(1).
expect_stat() { expect_equal "$(stat -c "$2" "$1")" "$3"; }

# The one comparison of trees; tools/compare-trees.c says what it covers.
expect_same_tree() { compare-trees "$@" >&2 || fail "the trees differ: $*"; }

# COMMAND fails, and what it prints matches PATTERN, whatever the case.
expect_error() {
  local pattern=$1
  shift
  ! message=$("$@" 2>&1) || fail "succeeded, but should not have: $*"
  [[ ${message,,} =~ ${pattern,,} ]] || fail "$* said ${message@Q}, with no ${pattern@Q}"
}

# The same, and it says so in one line.
expect_refusal() {
  local message
  expect_error "$@"
  # mount(8) adds this line to every message from the kernel.
  message=${message%$'\n'*'dmesg(1) may have more information'*}
  [[ $message != *$'\n'* ]] || fail "more than one message: $message"
}

# As sleep(1), which takes 45 ms to start under emulation. A new terminal stays silent.
nap() { read -rt "$1" <>/dev/ptmx || true; }

# Waits for an expectation to be met.
eventually() {
  local deadline=$((SECONDS + patience))
  until (failure_mark='' "$@") &>/dev/null; do
    ((SECONDS < deadline)) || { "$@" && return; } || fail "still not so after $patience s: $*"
    nap 0.1
  done
}

# An expectation stays met for SECONDS.
throughout() {
  local deadline=$((SECONDS + $1))
  while ((SECONDS <= deadline)); do
    expect "${@:2}"
    nap 0.5
  done
}
