# shellcheck shell=bash
# A git repository in a volume.

git_on() { on "$1" git -C /mnt/repo -c user.name="$1" -c user.email="$1@example.org" "${@:2}"; }

# Commits a new FILE on HOST.
commit() {
  echo "$2 from $1" >"$1/repo/$2"
  git_on "$1" add "$2"
  git_on "$1" commit -qm "Add $2"
}

with_a_repository() {
  replicate_on a b
  mkdir a/repo
  git_on a init -qb main
  commit a first
  converge
}

test_a_commit_made_on_one_host_is_built_on_by_the_other() {
  with_a_repository
  commit b second
  git_on b gc -q
  converge
  git_on a fsck --strict
  expect_equal "$(git_on a log --format=%s)" $'Add second\nAdd first'
  expect_equal "$(git_on a status --porcelain)" ''
  expect_conflicts
}

test_commits_made_apart_are_both_recoverable() {
  local left right
  with_a_repository
  lab cut a b
  commit a left
  commit b right
  left=$(git_on a rev-parse HEAD) right=$(git_on b rev-parse HEAD)
  heal

  # The branch is in conflict, and its other version is a branch of its own.
  expect_equal "$(sort a/repo/.git/refs/heads/main*)" "$(printf '%s\n' "$left" "$right" | sort)"
  for host in a b; do
    git_on $host fsck --full
    expect_equal "$(git_on $host show "$left:left")" 'left from a'
    expect_equal "$(git_on $host show "$right:right")" 'right from b'
  done
}
