# shellcheck shell=bash
# The lab's network. The VM's own namespace routes between the hosts, so faults happen in the
# middle of the path, where a host gets no error from its own stack.

subnet=10.77.0
router=$subnet.254

start_router() {
  [[ ! -f /run/lab-router ]] || return 0
  echo 1 >/proc/sys/net/ipv4/ip_forward
  # Packets for a host that is down vanish, too.
  ip -batch - <<EOF
address replace $router/32 dev lo
route replace blackhole $subnet.0/24
EOF
  : >/run/lab-router
}

plug_in() {
  local host=$1 pid=$2 n file
  read -r n <"/lab/$host/number"
  ip -batch - <<EOF
link add lab$n up type veth peer name eth0 netns $pid
route add $subnet.$n/32 dev lab$n
EOF
  on "$host" ip -batch - <<EOF
link set lo up
link set eth0 up
address add $subnet.$n/32 dev eth0
route add $subnet.0/24 via $router dev eth0 onlink
EOF
  for file in "/lab/$host"/delay-*; do delay_arrivals "$host" "${file#*/"$host"/delay-}"; done
}

unplug() { ip link delete "lab$(<"/lab/$1/number")"; }

two_hosts() {
  exists "$1"
  exists "$2"
  [[ $1 != "$2" ]] || die "a link needs two different hosts"
}

blackhole() {
  local verb=$1 one other
  one=$subnet.$(<"/lab/$2/number") other=$subnet.$(<"/lab/$3/number")
  ip -batch - <<EOF
rule $verb from $one to $other blackhole priority 100
rule $verb from $other to $one blackhole priority 100
EOF
}

cut_link() {
  two_hosts "$1" "$2"
  [[ ! -f /lab/$1/cut-$2 ]] || return 0
  blackhole add "$1" "$2"
  : >"/lab/$1/cut-$2" 2>"/lab/$2/cut-$1"
}

heal_link() {
  two_hosts "$1" "$2"
  [[ -f /lab/$1/cut-$2 ]] || return 0
  blackhole delete "$1" "$2"
  rm "/lab/$1/cut-$2" "/lab/$2/cut-$1"
}

heal_all() {
  local file
  for file in /lab/*/cut-*; do
    file=${file#/lab/}
    heal_link "${file%%/*}" "${file#*/cut-}"
  done
}

# Delays what HOST receives from SENDER, by the microseconds on record.
delay_arrivals() {
  local host=$1 sender=$2 device n
  device=lab$(<"/lab/$host/number") n=$(<"/lab/$sender/number")
  [[ $(tc qdisc show dev "$device") == *htb* ]] || tc qdisc add dev "$device" root handle 1: htb
  tc -batch - <<EOF
class replace dev $device parent 1: classid 1:$n htb rate 100gbit burst 16m cburst 16m quantum 65536
qdisc replace dev $device parent 1:$n netem limit 100000 delay $(<"/lab/$host/delay-$sender")us
filter replace dev $device parent 1: protocol ip priority 1 handle 800::$n u32 \
  match ip src $subnet.$n/32 classid 1:$n
EOF
}

set_delay() {
  two_hosts "$1" "$2"
  [[ $3 =~ ^[0-9]+$ ]] || die "the delay must be a whole number of milliseconds, not $3"
  echo $((10#$3 * 500)) | tee "/lab/$1/delay-$2" >"/lab/$2/delay-$1"
  ! is_running "$1" || delay_arrivals "$1" "$2"
  ! is_running "$2" || delay_arrivals "$2" "$1"
}
