# shellcheck shell=bash
# Two hosts work on disks that record every write. Then the disks are put back as a power loss at
# one moment after another would have left them.

# shellcheck source=tests/scenarios/lib/power-loss/disks.sh
source "${scenarios:?}/lib/power-loss/disks.sh"
# shellcheck source=tests/scenarios/lib/power-loss/oracle.sh
source "$scenarios/lib/power-loss/oracle.sh"
# shellcheck source=tests/scenarios/lib/power-loss/steps.sh
source "$scenarios/lib/power-loss/steps.sh"

# A host touches the other's files only after a sync, so that the only conflict is the one meant.
workload() {
  rearrange a mkdir -p work/old
  create a work/notes
  create b journal
  append b journal 9000
  create a work/old/large
  append a work/old/large 2500000
  save a work/notes
  create b disputed
  append b disputed 12000
  sync_volume a

  overwrite b work/old/large 1000000 300000
  append a journal 3000
  rearrange a ln journal work/journal-too
  stable_by=peer overwrite a journal 2000 7000
  save b work/notes
  rearrange b mv work/old moved
  sync_volume a

  write_apart disputed
  stable_by=peer create a moved/unsynced
  resolve b disputed
  rearrange a mv moved/large work/large
  rearrange a rm journal
  await_reclamation

  reattach b
  stable_by=peer append b work/journal-too 5000
  overwrite a disputed 100 8000
  save a moved/unsynced
  sync_volume a
  rearrange b rm -r work
  await_reclamation
}

record() {
  local host
  rm -rf model former
  mkdir model former
  forget_steps
  start_recording
  mkdir {a,b}.root/srv/disk/vol
  eventually expect_peers a b
  eventually expect_peers b a
  # Nothing is in /etc/voltab, so the daemons attach nothing by themselves.
  with_control a 'control create vol /srv/disk/vol'
  share_volume a b
  with_control b 'control join vol /srv/disk/vol a'
  for host in a b; do mount_volume $host; done
  sync_volume a
  mark 0
  workload
  sync_volume a
  expect_same_tree --replicas a b
  expect test "$(counter a files_patched)" -gt 0
  judge "$last_step" a converged < <(fingerprints a)
  for host in a b; do with_control $host 'umount /mnt; control detach vol'; done
  mark "$last_step"
  stop_recording
}

# Only a's daemon dials, so stopping it keeps the hosts apart, and SIGHUP has it dial at once.
leave_dialing_to_a() {
  sed -i 's/^\(a [^ ]*\) .*/\1/' b.root/etc/ficus/peers
  dialer=$(pgrep --ns "$(</lab/a/pid)" --nslist uts -x ficus-graftd)
}

expect_apart() {
  local rows
  mapfile -s 1 rows <"/proc/$dialer/net/ficus/peers"
  expect_equal "${rows[*]}" ''
}

# Leaves both hosts up and converged, and sets "acknowledged". Usage: recover_from POINT [SEED]
recover_from() {
  local host
  point=$*
  : >a.alone 2>b.alone 3>a.converged
  acknowledged=$(replay-writes log image "$@")
  for host in a b; do
    power_up $host >$host.alone
    judge "$acknowledged" $host alone <$host.alone
  done
  expect_apart
  kill -HUP "$dialer"
  kill -CONT "$dialer"
  with_control a "control sync vol $((${patience:?} * 1000)); exec fingerprints /mnt" >a.converged
  kill -STOP "$dialer"
  expect_same_tree --replicas a b
  judge "$acknowledged" a converged <a.converged
}

shut_down() {
  power_down a b
  power_down b a
}

# objection DONE HOST alone|converged
objection() { failure_mark='' judge "$@" < <(fingerprints "$2"); }

# At the two ends of the recording the outcome is known, so the oracle can be shown to object.
expect_objections() {
  recover_from 0
  expect_error 'acknowledged work is lost' objection 2 a alone
  expect_error 'acknowledged work is lost' objection 5 a converged
  shut_down

  recover_from "$1"
  mkdir b/work
  expect_error 'back after its removal' objection "$acknowledged" b alone
  expect_error 'should be gone' objection "$acknowledged" b converged
  rmdir b/work
  truncate -s 4096 b/disputed
  expect_error 'no whole version' objection "$acknowledged" b alone
  shut_down
}

describe_point() {
  echo "--- the power failed at point $point"
  describe_steps "$acknowledged"
  tail -n +1 {a,b}.alone a.converged
}

# Tries COUNT points, one from each equal part of the recording, and about half with torn writes.
play_back() {
  local count=$1 total i first next seed
  total=$(replay-writes log)
  ((total >= count)) || fail "the recording has only $total points"
  start_playback
  kill -STOP "$dialer"
  with_control a 'control disconnect b'
  trap 'describe_point; describe_hosts' EXIT
  for ((i = 0; i < count; i++)); do
    first=$((total * i / count)) next=$((total * (i + 1) / count)) seed=
    ((RANDOM % 2)) || seed=$RANDOM
    recover_from $((first + RANDOM % (next - first))) $seed
    shut_down
  done
  expect_objections $((total - 1))
  trap describe_hosts EXIT
  kill -CONT "$dialer"
  remove_loops
  note "recovered at $count of $total points, $SECONDS s from the start"
}

test_replicas_recover_from_a_power_loss_at_any_moment() {
  local left=${FICUS_POINTS:-$((${FICUS_SOAK:-0} ? 1000 : 20))} count dialer
  # They outlast this function, for the report of a failure.
  point='' acknowledged=0
  hosts a b
  leave_dialing_to_a
  # Each recording has its own timing.
  for (( ; left > 0; left -= count)); do
    count=$((left < 100 ? left : 100))
    record
    play_back $count
  done
}
