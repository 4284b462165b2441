# shellcheck shell=bash
# A lab host's processes, ficus-graftd among them.

# Both end a host's processes, all or those called NAME. Usage: end_processes HOST [NAME]
end_processes() { end_within 3 "$@"; }
kill_processes() { end_within 0 "$@"; }

end_within() {
  local pid
  running "$2"
  end-processes "$pid" "$1" "${@:3}" || die "a process on $2 cannot be killed"
}

# Reads the daemon's log on standard input, and gathers it in "logged".
is_listening() {
  local host=$1 daemon=$2 more
  IFS= read -rd '' more || true
  logged+=$more
  [[ $logged != *' listens on '* ]] || return 0
  [[ -d /proc/$daemon ]] || die "ficus-graftd failed on $host: $(tail -n 5 "/lab/$host/log")"
  return 1
}

# shellcheck disable=SC2094 # the log is read as the daemon writes it
launch_daemon() {
  local logged
  {
    # What earlier daemons logged is passed over.
    read -rd '' logged || logged=
    (cd / && exec lab on "$1" setsid ficus-graftd) </dev/null &>>"/lab/$1/log" &
    await 60 is_listening "$1" $! || die "ficus-graftd does not listen on $1; see: lab log $1"
  } <"/lab/$1/log"
}

start_daemon() {
  local pid
  running "$1"
  ! pgrep --ns "$pid" --nslist uts -x ficus-graftd >/dev/null ||
    die "ficus-graftd is already running on $1"
  launch_daemon "$1"
}

stop_daemon() { end_processes "$1" ficus-graftd; }
