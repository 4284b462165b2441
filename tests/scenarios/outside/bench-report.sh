# shellcheck shell=bash
# The benchmark's report, from made-up samples. No VM is needed.

bench=${scenarios:?}/../bench

# samples ROW MEASURE CONTENDER VALUE...
samples() { printf "sample $1 $2 $3 %s\n" "${@:4}"; }

new_page() { printf '%s\n' before '<!-- figures -->' '<!-- end of figures -->' after >page.md; }

# Reports on standard input, as measured on MACHINE.
report_from() {
  { echo "setting $1" && cat; } >taken
  "$bench/report" taken page.md >/dev/null
}

# The page's lines for ROW have these cells from the median on.
expect_figures() {
  expect_equal "$(grep "^| $1 |" page.md | cut -d '|' -f 5- | sed 's/^ *//; s/ |$//')" \
    "$(printf '%s\n' "${@:2}")"
}

test_the_report_gives_medians_spreads_and_verdicts() {
  new_page
  {
    samples andrew andrew ext4 100 200 90 110 100
    samples andrew andrew cut 104 100 900 99 105
    samples andrew andrew connected 105.2 210 94.5 115.5 105
    samples first-syncthing copy syncthing 6000
    samples first-syncthing copy ficus 100 300 200 400
    samples idle sectors ficus 0
    samples idle wire ficus 1024
    echo 'absent glusterfs glusterfs no fuse'
  } | report_from 'here, emulated'
  expect_figures andrew '1.04 | 0.50 to 10.0 | 5 | ≤ 1.05 | met' '1.052 | 1.05 to 1.05 | 5 | ≤ 1.05 | **missed**'
  expect_figures first-syncthing '24.0 | 15.0 to 60.0 | 1 | ≥ 10 | met'
  expect_figures idle '0 |  | 1 | ≤ 0 | met' '1.00 |  | 1 | < 1 | **missed**'
  expect_figures rename '|  |  | ≤ 16 | not measured'
  expect_output 3 grep -c 'did not run: no fuse' page.md
  expect_output 5 grep -c '<rect x' page.svg
  expect grep -qF '(emulated)' page.svg
  expect grep -qF '>1.00 (&lt; 1)<' page.svg
}

test_contenders_that_took_turns_within_a_sample_are_compared_run_by_run() {
  new_page
  for measure in read write; do
    for contender in cut connected; do
      samples sequential $measure $contender 100 200 400
      samples sequential $measure beside-$contender 98 150 388
    done
  done | report_from here
  local line='0.97 | 0.75 to 0.98 | 3 | ≥ 0.95 | met'
  expect_figures sequential "$line" "$line" "$line" "$line"
}

test_the_report_replaces_only_the_rows_that_were_run() {
  new_page
  { samples rename wire ficus 2048 && samples distance copy far 2 && samples distance copy near 1; } |
    report_from here
  samples rename wire ficus 20480 | report_from here
  expect_figures rename '20.0 |  | 1 | ≤ 16 | **missed**'
  expect_figures distance '2.00 |  | 1 | ≤ 1.5 | **missed**'
  expect_output 2 grep -c '<rect x' page.svg
  expect_output $'before\nafter' sed -n '1p;$p' page.md

  samples rename wire ficus 2048 | report_from elsewhere
  expect_figures rename '2.00 |  | 1 | ≤ 16 | met'
  expect_figures distance '|  |  | ≤ 1.5 | not measured'
}

test_the_report_refuses_trials_and_partial_rows() {
  new_page
  cp page.md unchanged
  expect_error 'a trial' report_from here <<<$'trial --small\nsample rename wire ficus 1'
  expect_error 'samples are missing' report_from here <<<'sample distance copy far 1'
  expect cmp page.md unchanged
  echo prose >page.md
  expect_error 'lacks the markers' report_from here <<<'sample rename wire ficus 1'
  expect_lines page.md prose
}

test_only_contenders_near_a_target_run_again() {
  {
    samples first-tree copy ficus 100
    samples first-tree copy rsync 499
    samples first-tree copy unison 501
  } >taken
  expect_output ' ficus rsync ' awk -f "$bench/report.d/figures.awk" -f "$bench/report.d/unsettled.awk" \
    "$bench/targets" taken
}
