# Prints the file "page" with the table lines in the file "lines" between its markers. Other rows
# keep what they had, if that was measured in the same setting. Follows figures.awk.

function row_of(line,    cells) {
  split(line, cells, " ")
  return cells[2]
}

function read_page(    line, part) {
  part = "head"
  while ((getline line <page) > 0) {
    if (part == "table" && line == "<!-- end of figures -->") part = "tail"
    if (part != "table") text[part] = text[part] line "\n"
    else if (line ~ /^- /) old_setting = old_setting line "\n"
    else if (line ~ /^\| [a-z]/ && line !~ /not measured \|$/) old[row_of(line)] = old[row_of(line)] line "\n"
    if (part == "head" && line == "<!-- figures -->") part = "table"
  }
  if (part != "tail") give_up(page " lacks the markers around its figures")
}

END {
  read_page()
  while ((getline line <lines) > 0) new[row_of(line)] = new[row_of(line)] line "\n"

  printf "%s\n%s\n", text["head"], setting
  print "| Row | Work | Figure | Median | Spread | Runs | Target | Verdict |"
  print "|---|---|---|--:|--:|--:|--:|---|"
  for (n = 1; n <= targets; n++) {
    first = !seen[row[n]]++
    if (row[n] in new) {
      if (first) printf "%s", new[row[n]]
    } else if (row[n] in old && old_setting == setting) {
      if (first) printf "%s", old[row[n]]
    } else {
      if (first && row[n] in old) dropped = dropped " " row[n]
      print table_line(n, "", "", "", "not measured")
    }
  }
  printf "\n%s", text["tail"]
  if (dropped) print "report: measured in another setting, and so dropped:" dropped >"/dev/stderr"
}
