# shellcheck shell=bash
# A lab host's processes, ficus-graftd among them.

# Waits up to SECONDS for a command to succeed.
await() {
  local deadline=$((SECONDS + $1))
  until "${@:2}"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.05
  done
}

# Prints the host's processes, all or those called NAME, but never the holder of its namespaces.
processes() {
  local name=${2:-} pid dir comm
  running "$1"
  for dir in /proc/[0-9]*; do
    [[ $dir/ns/uts -ef /proc/$pid/ns/uts && $dir != "/proc/$pid" ]] || continue
    read -r comm 2>/dev/null <"$dir/comm" || continue
    [[ -n $name && $comm != "$name" ]] || echo "${dir#/proc/}"
  done
}

# Sends SIGNAL to those processes; succeeds once there are none.
signal_processes() {
  local pids
  mapfile -t pids < <(processes "${@:2}")
  ((${#pids[@]})) || return 0
  kill "-$1" "${pids[@]}" 2>/dev/null
  return 1
}

kill_processes() { await 60 signal_processes KILL "$@" || die "a process on $1 cannot be killed"; }
end_processes() { await 3 signal_processes TERM "$@" || kill_processes "$@"; }

is_listening() {
  local host=$1 daemon=$2
  [[ -d /proc/$daemon ]] || die "ficus-graftd failed on $host: $(tail -n 5 "/lab/$host/log")"
  grep -qsE ':1CDF 0+:0000 0A ' "/proc/$daemon"/net/tcp{,6}
}

start_daemon() {
  local pid
  running "$1"
  [[ -z $(processes "$1" ficus-graftd) ]] || die "ficus-graftd is already running on $1"
  (cd / && exec_on "$1" setsid ficus-graftd) </dev/null >>"/lab/$1/log" 2>&1 &
  await 60 is_listening "$1" $! || die "ficus-graftd does not listen on $1; see: lab log $1"
}

stop_daemon() {
  local pid
  running "$1"
  end_processes "$1" ficus-graftd
}
