# shellcheck shell=bash
# scripts/check-folders finds each way in which a folder can import upward.

check_folders() { "${scenarios:?}/../../scripts/check-folders" src/root.rs; }

# With TEXT added to FILE, the check fails with a match for PATTERN. Usage: expect_caught FILE TEXT PATTERN
expect_caught() {
  cp "$1" saved
  printf '%s\n' "$2" >>"$1"
  expect_error "$3" check_folders
  mv saved "$1"
}

test_the_folder_check_refuses_upward_imports_and_crowded_folders() {
  mkdir -p src/{low,high/{first,second},free/{left,right}}
  touch src/{low,high/second,free,free/{left,right}}/mod.rs src/high/first/{mod,deep}.rs
  printf '//! Folders, lowest first: low, high,\n//! free.\n' >src/root.rs
  printf '//! Folders, lowest first: first, second.\npub use second::{Thing as Alias};\n' >src/high/mod.rs
  echo 'use super::first::deep; use crate::{low::One, high::first};' >src/high/second/mod.rs
  cat >src/low/mod.rs <<'END'
// crate::high::Thing
fn text<'a>() { ('"', "crate::high::Thing {", r#"" crate::high"#) }
mod inner { use super::high; }
END
  expect check_folders

  expect_caught src/low/mod.rs 'use crate::high::Thing;' 'low/mod.rs:4: low imports high::Thing'
  expect_caught src/low/mod.rs $'use crate::{\n low::A,\n free::{self, B},\n};' 'low imports free::B'
  expect_caught src/low/mod.rs 'fn call() { super::high::run::<u8>() }' 'low imports high::run'
  expect_caught src/high/first/deep.rs 'use super::super::second::*;' 'first imports high::second'
  expect_caught src/high/first/deep.rs 'use crate::high::Alias;' 'high::Alias from second'
  expect_caught src/free/right/mod.rs 'use super::left;' 'right imports free::left'

  mkdir src/high/third
  expect_error 'name each of its folders once: first, second, third' check_folders
  rmdir src/high/third
  touch src/low/file{1..20}.rs
  expect check_folders
  touch src/low/file21.rs
  expect_error 'src/low: 21 files' check_folders
}
