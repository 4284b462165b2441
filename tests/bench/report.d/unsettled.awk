# Prints the contenders that need more runs: those with a figure within 5x of its target, or of 1
# if it has none. Follows figures.awk.

END {
  for (n = 1; n <= targets; n++) {
    if (!has_figure(n)) continue
    mark = relation[n] == "-" ? 1 : limit[n] + 0
    if (figure(n) * 5 >= mark && figure(n) <= mark * 5) printf " %s %s ", one[n], other[n]
  }
}
