# shellcheck shell=bash
# The steps of a workload. Each is done to a host's mount and to the plain directory "model", made
# stable, and then acknowledged. Every write is one system call, of bytes that no other has.

# acknowledge HOST [FILE OFFSET LENGTH], with the range that the step wrote, if any.
acknowledge() {
  note_step "${FUNCNAME[1]} $*${detail:+ $detail}" "$@"
  mark "${last_step:?}"
}

# With stable_by=peer, a write is acknowledged once the other host has it, with no fsync.
make_stable() {
  if [[ ${stable_by:-} == peer ]]; then sync_volume "$1"; else sync "${@:2}"; fi
}

# Keeps what a file held before the coming step.
keep_former() { cp "$1" "former/$((last_step + 1))"; }

# create HOST FILE
create() {
  local text=$2-$SRANDOM-$SRANDOM start=${EPOCHREALTIME/./}
  echo "$text" >"$1/$2"
  # A new file that is left alone for 40 ms can be published as it is.
  ((${EPOCHREALTIME/./} - start < 35000)) || allow_empty_version
  make_stable "$1" "$1/$2" "$1/"
  : >"former/$((last_step + 1))"
  echo "$text" >"model/$2"
  acknowledge "$1" "$2" 0 $((${#text} + 1))
}

# overwrite HOST FILE OFFSET LENGTH [MODEL_FILE]
overwrite() {
  local model=model/${5:-$2} options=(bs="$4" count=1 iflag=fullblock conv=notrunc status=none)
  keep_former "$model"
  dd if=/dev/urandom of="$model" oseek="$3B" "${options[@]}"
  dd if="$model" of="$1/$2" iseek="$3B" oseek="$3B" ${appending:+oflag=append} "${options[@]}"
  make_stable "$1" "$1/$2"
  acknowledge "${@:1:4}"
}

# append HOST FILE LENGTH
append() { appending=yes overwrite "$1" "$2" "$(stat -c %s "model/$2")" "$3"; }

# Runs a COMMAND that changes only names. Usage: rearrange HOST COMMAND...
rearrange() {
  (cd "$1" && exec "${@:2}")
  sync "$1/"
  (cd model && exec "${@:2}")
  detail=${*:2} acknowledge "$1"
}

# As editors save. Usage: save HOST FILE
save() {
  create "$1" "$2.draft"
  rearrange "$1" mv "$2.draft" "$2"
}

# Both hosts overwrite the start of FILE, unknown to each other.
write_apart() {
  local other=$1.ficus-conflict-b-0
  cp "model/$1" common
  lab cut a b
  overwrite a "$1" 0 5000
  mv common "model/$other"
  overwrite b "$1" 0 6000 "$other"
  lab heal a b
}

# Settles FILE's conflict for the version that lost the name. Usage: resolve HOST FILE
resolve() {
  local copy=("$1/$2".ficus-conflict-*) other=model/$2.ficus-conflict-b-0
  if cmp -s "${copy[0]}" "$other"; then mv "$other" "model/$2"; else rm "$other"; fi
  on "$1" ficus resolve "/mnt/$2" --keep "/mnt/${copy[0]#*/}" >/dev/null
  sync "$1/"
  acknowledge "$1"
}

# Stops HOST's replica cleanly and starts it again.
reattach() {
  with_control "$1" '
    umount /mnt
    control detach vol
    control attach vol /srv/disk/vol
    mount -t ficus vol /mnt'
}

await_reclamation() {
  sync_volume a
  eventually expect_volume a removed 0
  eventually expect_volume b removed 0
}
