# shellcheck shell=bash
# stress-ng loads three replicas at once while links are cut and mended.

round_seconds=15

# Each is bounded in the files and bytes that it has at any time.
stressors=(
  '--access 1'
  '--chmod 1'
  '--chown 1'
  '--dentry 1 --dentries 128'
  '--dir 1 --dir-dirs 64'
  '--fallocate 1 --fallocate-bytes 4M'
  '--fcntl 1'
  '--filename 1'
  '--flock 1'
  '--fpunch 1 --fpunch-bytes 4M'
  '--hdd 1 --hdd-bytes 4M'
  '--iomix 1 --iomix-bytes 4M'
  '--link 1 --link-ops 1'
  '--lockf 1'
  '--metamix 1 --metamix-bytes 1M'
  '--mmap 1 --mmap-file --mmap-bytes 2M'
  '--msync 1 --msync-bytes 2M'
  '--rename 1'
  '--seek 1 --seek-size 4M'
  '--symlink 1 --symlink-ops 1'
  '--touch 1'
  '--utime 1'
  '--xattr 1'
)

# These leave their files, so that there is a tree to compare. The option makes every removal do
# nothing, which would leave others unbounded or fail their checks.
keepers=(
  '--keep-files --dentry 1 --dentries 128'
  '--keep-files --dir 1 --dir-dirs 64'
  '--keep-files --hdd 1 --hdd-bytes 4M'
  '--keep-files --iomix 1 --iomix-bytes 4M'
  '--keep-files --mmap 1 --mmap-file --mmap-bytes 2M'
)

# stress HOST DIRECTORY OPTIONS
stress() {
  local options output
  read -ra options <<<"$3"
  output=$(on "$1" stress-ng --temp-path "/mnt/$2" --verify --timeout $round_seconds "${options[@]}" 2>&1) ||
    fail "stress-ng $3 failed on $1: $output"
}

# Cuts or mends a link every few seconds, and writes to files that all hosts share.
disturb() {
  local end=$((SECONDS + round_seconds)) links=('a b' 'b c' 'a c') verbs=(cut heal heal) link
  while ((SECONDS < end)); do
    read -ra link <<<"${links[RANDOM % 3]}"
    lab "${verbs[RANDOM % 3]}" "${link[@]}"
    echo "$SRANDOM" >>"${link[RANDOM % 2]}/shared-$((RANDOM % 4))"
    nap $((1 + RANDOM % 4))
  done
}

# Removes from HOST what came before ROUND, and the orphans that removing it elsewhere has left.
sweep() {
  local path old=() complaints
  for path in "$1"/{,.ficus/orphans/}round-*; do
    [[ ${path##*/} =~ ^round-([0-9]+) ]] && ((BASH_REMATCH[1] < $2)) && old+=("$path")
  done
  # Files may still be arriving in these directories; a later sweep gets them.
  complaints=$(rm -rf "${old[@]}" 2>&1 | sed '/: Directory not empty$/d') || true
  expect_equal "$complaints" ''
}

test_replicas_converge_after_a_long_load_with_random_cuts() {
  local seconds=${FICUS_STRESS_SECONDS:-1800} turn=$RANDOM round=0 end host job jobs fetched=0 all=(a b c)
  replicate_on "${all[@]}"
  for ((end = SECONDS + seconds; SECONDS < end; round++)); do
    jobs=()
    for host in "${all[@]}"; do
      turn=$((turn + 1))
      mkdir "$host/round-$round-$host"
      stress "$host" "round-$round-$host" "${stressors[turn % ${#stressors[@]}]}" &
      jobs+=($!)
      stress "$host" "round-$round-$host" "${keepers[turn % ${#keepers[@]}]}" &
      jobs+=($!)
    done
    disturb
    for job in "${jobs[@]}"; do wait "$job"; done
    sweep "${all[round % 3]}" $((round - 2))
  done

  end=$SECONDS patience=$((${patience:?} * 10))
  heal
  for host in b c; do expect_same_tree --replicas {a,$host}/.ficus/orphans; done
  for host in "${all[@]}"; do
    expect_match_of . ls "a/round-$((round - 1))-$host"
    eventually expect_volume "$host" removed 0
    fetched=$((fetched + $(counter "$host" files_fetched)))
  done
  note "$round rounds, $fetched files fetched, $(find a/ | wc -l) left; at rest in $((SECONDS - end)) s"
}
