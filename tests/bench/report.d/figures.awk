# Reads the targets and then a file of samples, for the programs beside this one. That file has:
#
#   sample ROW MEASURE CONTENDER VALUE    in the order of the runs
#   absent ROW CONTENDER REASON...        a contender that could not be set up
#   setting TEXT...                       where the samples were taken
#   trial OPTION...                       they are not fit for the documented table

FNR == NR && /^[a-z]/ {
  split($0, parts, / \| /)
  n = ++targets
  row[n] = $1; one[n] = $3; other[n] = $4; work[n] = parts[2]; meaning[n] = parts[3]
  series[n] = $1 " " $2
  relation[n] = limit[n] = $5
  sub(/[0-9.]+$/, "", relation[n])
  sub(/^[<>=]+/, "", limit[n])
}
FNR == NR { next }

$1 == "sample" { key = $2 " " $3 " " $4; value[key, ++count[key]] = $5 + 0; measured[$2] = 1 }
$1 == "absent" { absent[$2, $3] = after(3); measured[$2] = 1 }
$1 == "setting" { setting = setting "- " after(1) "\n" }

function after(fields,    text) {
  text = $0
  while (fields--) sub(/^[^ ]+ +/, "", text)
  return text
}

function give_up(why) {
  print "report: " why >"/dev/stderr"
  exit 1
}

function is_unit(contender) { return contender ~ /^[0-9]+$/ }

function runs(n, contender) { return is_unit(contender) ? 1 : count[series[n] " " contender] + 0 }

# A contender that stopped early stands by its last sample.
function sample(n, contender, run) {
  if (is_unit(contender)) return contender + 0
  return value[series[n] " " contender, run < runs(n, contender) ? run : runs(n, contender)]
}

# Of a contender's samples, each over that of the same run of "unit".
function median(n, contender, unit,    total, i, j, x, sorted) {
  total = runs(n, contender)
  for (i = 1; i <= total; i++) {
    x = sample(n, contender, i) / sample(n, unit, i)
    for (j = i; j > 1 && sorted[j - 1] > x; j--) sorted[j] = sorted[j - 1]
    sorted[j] = x
  }
  return (sorted[int((total + 1) / 2)] + sorted[int(total / 2) + 1]) / 2
}

function has_figure(n) { return runs(n, one[n]) && runs(n, other[n]) }

# Contenders that took turns within each sample drifted together, so they are compared run by run.
function figure(n) {
  if ((one[n] other[n]) ~ /beside-/) return median(n, one[n], other[n])
  return median(n, one[n], 1) / median(n, other[n], 1)
}

function table_line(n, middle, spread, taken, verdict,    target) {
  target = relation[n] == "<=" ? "≤" : relation[n] == ">=" ? "≥" : relation[n]
  target = target == "-" ? "none" : target " " limit[n]
  return "| " row[n] " | " work[n] " | " meaning[n] " | " middle " | " spread " | " taken " | " \
    target " | " verdict " |"
}
