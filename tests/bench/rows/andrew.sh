# shellcheck shell=bash disable=SC2154 # lib/ sets who and where the contender is
# A small project is copied, looked at, read and compiled.

# Prints a header whose function NAME gives 60 times NUMBER.
make_header() {
  local i
  for ((i = 0; i < 60; i++)); do echo "static inline int $1_$i(void) { return $2; }"; done
  echo "static inline int $1(void) { return 60 * $1_59(); }"
}

# Writes 74 files, of about 200 KB, for a program that prints "answer".
make_project() {
  local module i sum
  answer=0
  for module in north east south west; do
    mkdir -p source/$module
    sum=0
    for i in {1..17}; do
      make_header "$module$i" "$i" >"source/$module/$i.h"
      echo "#include \"$i.h\""
      sum+=" + $module$i()" answer=$((answer + 60 * i))
    done >source/$module/all.c
    echo "int $module(void) { return $sum; }" >>source/$module/all.c
  done
  cat >source/main.c <<'END'
#include <stdio.h>
int north(void), east(void), south(void), west(void);
int main(void) { printf("%d\n", north() + east() + south() + west()); }
END
  printf 'main: main.o north/all.o east/all.o south/all.o west/all.o\n' >source/Makefile
}

# A run in memory warms the compiler, and gives what the contenders must come to.
prepare_andrew() {
  make_project
  "$bench/lib/andrew" "$PWD/source" "$PWD/found"
  sort found >expected
}

take_andrew() {
  begin_turn
  timed andrew a "$dir" "$bench/lib/andrew" "$PWD/source" "$PWD/found"
  sort found | expect cmp - expected
  expect_same_tree --no-times project "$path/project"
  expect_output "$answer" "$path/project/main"
  [[ $contender == cut ]] || end_turn
  rm -r "$path/project"
  end_turn
}

row_andrew() {
  set_up_foreground
  prepare_andrew
  compete take_andrew ext4 cut connected
}
