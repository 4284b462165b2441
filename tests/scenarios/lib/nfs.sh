# shellcheck shell=bash
# Runs the kernel's NFS server on a lab host.

# Exports HOST's /mnt: as the root of version 4, and a directory of it with no fsid given.
start_nfs() {
  run "$1" '
    mkdir -p /run/rpcbind /var/lib/nfs/v4recovery
    mountpoint -q /proc/fs/nfsd || { modprobe nfsd; mount -t nfsd nfsd /proc/fs/nfsd; rpcbind; rpc.mountd; }
    exportfs -i -o rw,no_root_squash,no_subtree_check,fsid=0 "*:/mnt"
    exportfs -i -o rw,no_root_squash,no_subtree_check "*:/mnt/shared"
    rpc.nfsd --grace-time 10 --lease-time 10 2
    echo Y >/proc/fs/nfsd/v4_end_grace || true' </dev/null >&2
}

stop_nfs() { run "$1" 'rpc.nfsd 0; exportfs -ua; exportfs -f'; }
