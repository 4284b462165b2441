# shellcheck shell=bash
# What may and must be found after a power loss, from the model's state after each step.
#
# An item is "NAME FINGERPRINT", and a conflict copy counts under its plain name. Steps run one at a
# time, so after the last acknowledged one, only the next can have begun.

forget_steps() {
  unset deed doer range items author has_name has_print born remover removed_at
  # By step: what it did, on which host, the range that it wrote, and the items after it.
  declare -ga deed=() doer=() range=() items=('')
  # By "STEP ITEM", the host that made it; by "STEP NAME" and "STEP FINGERPRINT", that one exists.
  declare -gA author=() has_name=() has_print=()
  # By fingerprint, the step that first had it. By item, the host and the step that ended it.
  declare -gA born=() remover=() removed_at=()
  last_step=0
}

# note_step DESCRIPTION HOST [FILE OFFSET LENGTH]
note_step() {
  local before=$last_step step=$((last_step + 1)) listing path print name item
  deed[step]=$1 doer[step]=$2 range[step]=${4:+$4 $5} items[step]='' last_step=$step
  listing=$(fingerprints model)
  while read -r path print; do
    name=${path%.ficus-conflict-*} item="$name $print"
    items[step]+=$item$'\n'
    author[$step $item]=${author[$before $item]:-$2}
    has_name[$step $name]=yes has_print[$step $print]=yes
    : "${born[$print]:=$step}"
    # The same file may have several names, so the model tells which were written.
    [[ -z ${4:-} || -v "author[$before $item]" ]] || range[step]+=" $name "
  done <<<"$listing"
  while read -r item; do
    [[ -z $item || -v "author[$step $item]" ]] || remover[$item]=$2 removed_at[$item]=$step
  done <<<"${items[before]}"
}

allow_empty_version() { : "${born[0-0]:=$((last_step + 1))}"; }

# An unfinished write may leave anything in its range, as on ext4, but nothing outside it.
# Usage: is_torn_by STEP NAME FILE
is_torn_by() {
  local offset length
  [[ ${range[$1]:-} == *" $2 "* ]] || return 1
  read -r offset length _ <<<"${range[$1]}"
  cmp -s -n "$offset" "former/$1" "$3" && cmp -s -i $((offset + length)) "former/$1" "$3"
}

# Judges the fingerprints of HOST's mount, on standard input, once DONE steps are acknowledged.
# A host that is "alone" answers for its own work, and may lag in the other's.
# Usage: judge DONE HOST alone|converged
judge() {
  local done=$1 begun=$(($1 + 1)) host=$2 alone='' in_flight=yes path print name item
  local -A found found_name found_print
  ((begun <= last_step)) || begun=$done
  [[ $3 != alone ]] || alone=yes
  [[ -z $alone || ${doer[begun]} == "$host" ]] || in_flight=

  while read -r path print; do
    [[ -n $path ]] || continue
    name=${path%.ficus-conflict-*} item="$name $print"
    found[$item]=yes found_name[$name]=yes found_print[$print]=yes
    [[ ! -v "author[$done $item]" && ! -v "author[$begun $item]" ]] || continue
    [[ -z $in_flight ]] || ! is_torn_by "$begun" "$name" "$host/$path" || continue
    ((${born[$print]:-begun + 1} <= begun)) || fail "$host, $3: $path is no whole version: $print"
    [[ -n $alone ]] || fail "$host, $3: $path should be gone, or newer: $print"
    [[ ${remover[$item]:-} != "$host" ]] || ((${removed_at[$item]} > done)) ||
      fail "$host, $3: $path is back after its removal: $print"
  done

  while read -r name print; do
    item="$name $print"
    [[ -n $name && ! -v "found[$item]" ]] || continue
    [[ -z $alone || ${author[$done $item]} == "$host" ]] || continue
    [[ ! -v "author[$begun $item]" ]] || fail "$host, $3: acknowledged work is lost: $item"
    [[ -n $in_flight ]] || continue
    [[ ! -v "has_print[$begun $print]" || -v "found_print[$print]" ]] ||
      fail "$host, $3: a file is lost in being renamed: $item"
    [[ ! -v "has_name[$begun $name]" || -v "found_name[$name]" ]] ||
      fail "$host, $3: a name is lost in being given new contents: $name"
  done <<<"${items[done]}"
}

describe_steps() {
  printf '%s\n' "--- after step $1 (${deed[$1]:-the start})" "${items[$1]}"
  printf '%s\n' "--- after the next (${deed[$1 + 1]:-none})" "${items[$1 + 1]:-}"
}
