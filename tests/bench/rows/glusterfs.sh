# shellcheck shell=bash
# The copy and the Andrew-style run, beside a file system that replicates before it answers.

row_glusterfs() {
  set_up_foreground
  # In the background a failure ends the setup alone, and any failure does.
  failure_mark='' patience=300 start_glusterfs &>setup.log &
  if ! wait $!; then
    cat setup.log
    echo "absent glusterfs glusterfs $(grep -v -e '^  in ' -e success setup.log | head -n 1 | tr '|' /)" \
      >>/tmp/samples
    return
  fi
  prepare_andrew
  compete take_copy glusterfs connected
  compete take_andrew glusterfs connected
  on a umount /srv/gluster/top
}
