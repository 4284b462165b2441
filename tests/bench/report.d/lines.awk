# Prints the table's lines for the rows that have samples. Follows figures.awk.

function meets(n, x) {
  return relation[n] == "<=" ? x <= limit[n] + 0 : relation[n] == "<" ? x < limit[n] + 0 : x >= limit[n] + 0
}

function decimals(x) { return x >= 100 || x <= 0 ? 0 : x >= 10 ? 1 : x >= 0.1 ? 2 : 3 }

function rounded(x, places) { return sprintf("%." places "f", x) }

# Rounding must not carry a figure across its target.
function shown(n, x,    places) {
  for (places = decimals(x); places < 6; places++)
    if (relation[n] == "-" || meets(n, rounded(x, places) + 0) == meets(n, x)) break
  return rounded(x, places)
}

function spread_of(n, most,    run, x, low, high) {
  for (run = 1; run <= most; run++) {
    x = sample(n, one[n], run) / sample(n, other[n], run)
    if (run == 1 || x < low) low = x
    if (run == 1 || x > high) high = x
  }
  return most == 1 ? "" : rounded(low, decimals(low)) " to " rounded(high, decimals(high))
}

function measured_line(n,    a, b, x, verdict) {
  a = runs(n, one[n])
  b = is_unit(other[n]) ? a : runs(n, other[n])
  x = figure(n)
  verdict = relation[n] == "-" ? "" : meets(n, x) ? "met" : "**missed**"
  return table_line(n, shown(n, x), spread_of(n, a > b ? a : b), a < b ? a : b, verdict)
}

END {
  for (n = 1; n <= targets; n++) {
    if (!(row[n] in measured)) continue
    if ((row[n], one[n]) in absent)
      print table_line(n, "", "", "", "did not run: " absent[row[n], one[n]])
    else if (has_figure(n))
      print measured_line(n)
    else
      give_up("samples are missing for " series[n] " of " one[n] " against " other[n])
  }
}
