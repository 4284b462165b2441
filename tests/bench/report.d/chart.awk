# Draws the page's table as SVG: a bar for each figure that has a target, from the target to the
# figure, on a logarithmic scale on which better is always to the left.

BEGIN { FS = " *\\| *"; width = 960; top = 64; step = 18; middle = 700; octave = 40; reach = 4 }

/^<!-- figures -->$/ { inside = 1 }
/^<!-- end of figures -->$/ { inside = 0 }
inside && /^- .*emulated/ { remark = " (emulated)" }
inside && $9 ~ /^(met|\*\*missed\*\*)$/ {
  n = ++bars
  split($8, target, " ")
  label[n] = $3 ": " $4
  caption[n] = $5 " (" $8 ")"
  colour[n] = $9 == "met" ? "#2b7bba" : "#d9541e"
  end[n] = position($5, target)
  low[n] = high[n] = end[n]
  if (split($6, spread, " to ") == 2) {
    low[n] = position(spread[1], target)
    high[n] = position(spread[2], target)
  }
}

function position(x, target,    octaves) {
  octaves = x + 0 <= 0 ? -reach : target[2] + 0 == 0 ? reach : log(x / target[2]) / log(2)
  if (target[1] == "≥") octaves = -octaves
  return middle + octave * (octaves < -reach ? -reach : octaves > reach ? reach : octaves)
}

function text(x, y, anchor, words) {
  gsub(/`/, "", words)
  gsub(/&/, "\\&amp;", words)
  gsub(/</, "\\&lt;", words)
  printf "<text x=\"%d\" y=\"%d\" text-anchor=\"%s\">%s</text>\n", x, y, anchor, words
}

function line(x1, y1, x2, y2, stroke) {
  printf "<path d=\"M%.1f %dL%.1f %d\" stroke=\"%s\"/>\n", x1, y1, x2, y2, stroke
}

END {
  bottom = top + bars * step
  printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\"", width, bottom + 12
  print " font-family=\"sans-serif\" font-size=\"12\">"
  print "<rect width=\"100%\" height=\"100%\" fill=\"white\"/>"
  text(12, 24, "start", "Ficus against its targets" remark ". Bars end at the median; black lines show the spread.")
  text(middle - octave * reach / 2, top - 26, "middle", "better")
  text(middle + octave * reach / 2, top - 26, "middle", "worse")
  for (i = -reach; i <= reach; i++) {
    line(middle + i * octave, top - 4, middle + i * octave, bottom, i ? "#ddd" : "#555")
    text(middle + i * octave, top - 10, "middle", i ? 2 ^ (i < 0 ? -i : i) "×" : "target")
  }
  for (n = 1; n <= bars; n++) {
    y = top + (n - 1) * step
    text(middle - octave * reach - 10, y + 13, "end", label[n])
    printf "<rect x=\"%.1f\" y=\"%d\" width=\"%.1f\" height=\"12\" fill=\"%s\"/>\n",
      (end[n] < middle ? end[n] : middle), y + 3, (end[n] < middle ? middle - end[n] : end[n] - middle), colour[n]
    if (low[n] != high[n]) line(low[n], y + 9, high[n], y + 9, "black")
    text(middle + octave * reach + 8, y + 13, "start", caption[n])
  }
  print "</svg>"
}
