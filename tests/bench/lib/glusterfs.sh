# shellcheck shell=bash
# A GlusterFS volume with its default options and a brick on each of a, b and c, mounted on a.

gluster() { on a gluster --mode=script --timeout="${patience:?}" "$@"; }

have_joined() { [[ $(gluster peer status | grep -c 'Peer in Cluster (Connected)') == 2 ]]; }

bricks_are_up() { [[ $(gluster volume status bench detail | grep -c '^Online *: Y') == 3 ]]; }

start_glusterfs() {
  local host
  modprobe fuse
  # With this program present, glusterd spends minutes of emulation setting up geo-replication.
  rm /usr/lib/*/glusterfs/gsyncd
  for host in a b c; do
    # The hosts have /var in common.
    run $host '
      mkdir -p /srv/gluster/{state,log,brick,top} /var/log/glusterfs
      mount --bind /srv/gluster/state /var/lib/glusterd
      mount --bind /srv/gluster/log /var/log/glusterfs
      glusterd'
  done
  gluster peer probe b
  gluster peer probe c
  eventually have_joined
  gluster volume create bench replica 3 {a,b,c}:/srv/gluster/brick
  gluster volume start bench
  eventually bricks_are_up
  on a mount -t glusterfs a:/bench /srv/gluster/top
}
