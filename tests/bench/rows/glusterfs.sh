# shellcheck shell=bash
# The copy and the Andrew-style run, beside a file system that replicates before it answers.

row_glusterfs() {
  local log=/share/glusterfs.log
  set_up_foreground
  # In the background a failure ends the setup alone, and any failure does.
  failure_mark='' patience=300 start_glusterfs &>$log &
  if ! wait $!; then
    cat $log
    echo "absent glusterfs glusterfs $(grep -v -e '^  in ' -e success $log | head -n 1 | tr '|' /)" \
      >>/tmp/samples
    return
  fi
  prepare_andrew
  # Under emulation it is slower than anything else here by far.
  patience=$((${patience:?} * 5))
  compete take_copy glusterfs connected
  compete take_andrew glusterfs connected
  on a umount /srv/gluster/top
}
