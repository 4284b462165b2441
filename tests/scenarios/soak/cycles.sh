# shellcheck shell=bash
# The module is loaded, used and unloaded over and over, under hosts that stay up.

# Each host takes over what the other made in the cycle before.
work_in_cycle() {
  local this=$1 last=$(($1 - 1))
  expect_lines a/from-b "$last"
  mkdir "a/dir-$this"
  head -c 300K /dev/urandom >"a/dir-$this/data"
  rm -r "b/dir-$last"
  echo "$this" >b/draft
  mv b/draft b/from-b
  echo "$this" >>a/cycles
  converge
  expect_names b cycles "dir-$this" from-b
}

test_the_module_is_loaded_used_and_unloaded_again_and_again() {
  local cycles=${FICUS_CYCLES:-100} cycle host daemons
  replicate_on a b
  mapfile -t daemons < <(pgrep -x ficus-graftd)
  mkdir a/dir-0
  echo 0 >b/from-b
  converge
  for ((cycle = 1; cycle <= cycles; cycle++)); do
    for host in a b; do on $host umount /mnt; done
    rmmod ficus
    expect_absent /proc/ficus

    insmod /usr/local/lib/ficus.ko
    for host in a b; do
      on $host ficus volume attach --all
      mount_volume $host
    done
    # Connections this short would have the daemons wait ever longer to dial.
    kill -HUP "${daemons[@]}"
    work_in_cycle $cycle
  done
  expect_output "$(seq "$cycles")" cat b/cycles
  expect_conflicts
  note "$cycles cycles"
}
