# shellcheck shell=bash
# The contenders of the foreground rows, which all keep their files on the disk of the writing host:
# ext4, overlayfs, glusterfs, and Ficus with its peers "cut" off or "connected".

set_up_foreground() {
  spread_volume a b c
  mkdir -p a.root/srv/{ext4,overlay/{lower,upper,work,top}}
  on a mount -t overlay overlay /srv/overlay/top \
    -o lowerdir=/srv/overlay/lower,upperdir=/srv/overlay/upper,workdir=/srv/overlay/work
}

# Sets "writer", and the contender's directory as that host sees it, "dir", and as we do, "path".
locate() {
  writer=${replicas[0]:?}
  case ${contender:?} in
    ext4) dir=/srv/ext4 ;;
    overlayfs) dir=/srv/overlay/top ;;
    glusterfs) dir=/srv/gluster/top ;;
    cut* | connected*) dir=/mnt ;;
  esac
  path=$writer.root$dir
}

begin_turn() {
  locate
  [[ $contender != cut* ]] || cut_off_peers
}

# Leaves no work behind for the next contender, and checks what the peers were sent.
end_turn() {
  [[ $dir == /mnt ]] || return 0
  [[ $contender != cut* ]] || lab heal
  settle
  expect_replicas_alike
}

# Lets the contender finish with what was just written, in the middle of a turn.
digest() {
  case $contender in
    cut*) await_published "$writer" ;;
    connected*) settle ;;
  esac
}

time_copy() {
  timed copy "$writer" "$dir" cp -r /tmp/tree tree
  expect_same_tree --no-times /tmp/tree "$path/tree"
}
