# shellcheck shell=bash
# Paths and helpers shared by the scripts that run on the build machine.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
cache=${FICUS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/ficus}
root=$cache/root

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }
die() { say "$@"; exit 1; }

# The build root is entered with chroot, which takes root's rights.
become_root() {
  ((EUID == 0)) && return
  command -v sudo >/dev/null || die "this needs root to enter the build root; run it as root"
  exec sudo FICUS_CACHE="$cache" "$0" "$@"
}

# Runs a command in the build root, with the checkout at /src and SHARE_DIR, if set, at /share.
in_root() {
  # shellcheck disable=SC2016
  unshare --mount bash -euc '
    root=$1 checkout=$2 share=$3; shift 3
    mount --rbind /dev "$root/dev"
    mount --rbind /proc "$root/proc"
    mount --bind "$checkout" "$root/src"
    [[ -z $share ]] || mount --bind "$share" "$root/share"
    exec chroot "$root" env -i -C /src HOME=/root TERM="${TERM:-dumb}" LANG=C.UTF-8 \
      PATH=/usr/local/bin:/usr/sbin:/usr/bin CARGO_TARGET_DIR=/build/cargo \
      ${http_proxy:+"http_proxy=$http_proxy"} ${https_proxy:+"https_proxy=$https_proxy"} "$@"
  ' in_root "$root" "$checkout" "${SHARE_DIR:-}" "$@"
}

apt_install() {
  in_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "$@" </dev/null >>"$cache/setup.log" 2>&1 ||
    die "apt could not install $*; see $cache/setup.log"
}
