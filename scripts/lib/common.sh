# shellcheck shell=bash
# Paths and helpers shared by the scripts that run on the build machine.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
cache=${FICUS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/ficus}
root=$cache/root
# Where builds outside the build root keep each kernel's Rust metadata.
kernels=${FICUS_KERNELS:-$cache/kernels}
# The kernel series that the VM boots, and the one that it boots with --older.
# shellcheck disable=SC2034
series=7.3 older_series=7.2

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }
die() { say "$@"; exit 1; }

# Whether the metadata has been made for RELEASE, as it is now in KDIR. Usage: is_prepared RELEASE KDIR
is_prepared() { [[ -f $kernels/$1/ready ]] && cmp -s {"$2","$kernels/$1/obj"}/Module.symvers; }

# The build root is entered with chroot, which takes root's rights.
become_root() {
  ((EUID == 0)) && return
  command -v sudo >/dev/null || die "this needs root to enter the build root; run it as root"
  exec sudo FICUS_CACHE="$cache" "$0" "$@"
}

# Cargo and Kbuild judge staleness by file times, which mean nothing from one checkout to another,
# so each checkout has its own build products.
checkout_id() { stat -c '%i-%W' "$1"; }
products=$cache/products/$(checkout_id "$checkout")

# Becomes a command in the build root, with the checkout at /src and SHARE_DIR, if set, at /share.
exec_in_root() {
  mkdir -p {"$products","$root"/build}/{cargo,module,module-{debug,quick,older}}
  [[ $products/checkout -ef $checkout ]] || ln -sfn "$checkout" "$products/checkout"
  exec unshare --mount bash -euc '
    root=$1 checkout=$2 products=$3 share=$4; shift 4
    mount --rbind /dev "$root/dev"
    mount --rbind /proc "$root/proc"
    mount --bind "$checkout" "$root/src"
    for dir in cargo module module-{debug,quick,older}; do
      mount --bind "$products/$dir" "$root/build/$dir"
    done
    [[ -z $share ]] || mount --bind "$share" "$root/share"
    exec chroot "$root" env -i -C /src HOME=/root TERM="${TERM:-dumb}" LANG=C.UTF-8 \
      PATH=/usr/local/bin:/usr/sbin:/usr/bin CARGO_TARGET_DIR=/build/cargo \
      ${http_proxy:+"http_proxy=$http_proxy"} ${https_proxy:+"https_proxy=$https_proxy"} "$@"
  ' in_root "$root" "$checkout" "$products" "${SHARE_DIR:-}" "$@"
}

in_root() { (exec_in_root "$@"); }

apt_install() {
  in_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "$@" </dev/null >>"$cache/setup.log" 2>&1 ||
    die "apt could not install $*; see $cache/setup.log"
}

# Prints the release and package version of the newest kernel of SERIES that apt has under RUNNER.
# The signed image decides, since it is published days after the headers and the source.
newest_kernel() {
  local runner=$1 series=$2 release
  release=$("$runner" apt-cache pkgnames "linux-image-$series." |
    sed -n 's/^linux-image-\(.*+deb13-amd64\)$/\1/p' | sort -V | tail -n 1)
  [[ -n $release ]] || return 1
  "$runner" apt-cache show --no-all-versions "linux-headers-$release" |
    sed -n "s/^Version: /$release /p"
}

# Installs those of the given packages that the build root lacks.
apt_add() (
  flock 9
  local installed
  installed=$(in_root dpkg-query -Wf '${db:Status-Status}\n' "$@" 2>/dev/null | grep -cx installed) || true
  ((installed == $#)) && return
  say "installing $*"
  in_root apt-get update -qq >>"$cache/setup.log" 2>&1
  apt_install "$@"
) 9>"$cache/lock"
