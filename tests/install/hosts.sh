# shellcheck shell=bash
# Boots the system under systemd, as the hosts alpha and beta.

share=${work:?}/share

make_disks() {
  install "${checkout:?}/tests/install/steps" "${system:?}/usr/local/sbin/steps"
  cat >"$system/etc/systemd/system/steps.service" <<EOF
[Unit]
After=multi-user.target
[Service]
ExecStart=/usr/local/sbin/steps
StandardOutput=journal+console
EOF
  logged in_system systemctl add-wants graphical.target steps.service
  rm -rf "$system"/{etc/hostname,usr/sbin/policy-rc.d,usr/src/linux-source-*,var/cache/apt/archives/*.deb}
  : >"$system/etc/resolv.conf"
  : >"$system/etc/machine-id"
  printf '%s\n' '127.0.0.1 localhost' '10.78.0.1 alpha' '10.78.0.2 beta' >"$system/etc/hosts"
  echo '/dev/vda / ext4 defaults 0 0' >"$system/etc/fstab"
  mkdir -p "$share/notes"
  cp "$system"/boot/{vmlinuz,initrd.img}-* "$share"
  logged mkfs.ext4 -d "$system" "$share/alpha-root.img" 6G
  logged mkfs.ext4 "$share/alpha-srv.img" 1G
  for disk in root srv; do cp --sparse=always "$share"/{alpha,beta}-$disk.img; done
}

# The only network is a wire between the two. Usage: boot HOST RELEASE STEPS [KERNEL-OPTION]
boot() {
  local options="root=/dev/vda ro console=ttyS0 loglevel=5 net.ifnames=0 systemd.hostname=$1"
  options+=" systemd.setenv=STEPS=$3 ${4:-} systemd.default_device_timeout_sec=600"
  options+=' systemd.status_unit_format=name systemd.show_status=yes systemd.log_color=no'
  options+=' panic=-1 panic_on_warn=1 no_timer_check mitigations=off norandmaps'
  local number=1 wire=server=on
  [[ $1 == alpha ]] || number=2 wire=server=off,reconnect-ms=200
  SHARE_DIR=$share exec_in_root timeout -k 5 900 qemu-system-x86_64 -nodefaults -no-reboot \
    -display none -m 1G -accel tcg -cpu qemu64,+ssse3,+sse4.1,+sse4.2,+aes,+pclmulqdq \
    -serial "file:/share/$1.console" -kernel "/share/vmlinuz-$2" -initrd "/share/initrd.img-$2" \
    -append "$options" \
    -drive "file=/share/$1-root.img,if=virtio,format=raw,cache=unsafe" \
    -drive "file=/share/$1-srv.img,if=virtio,format=raw,cache=unsafe" \
    -virtfs local,path=/share/notes,mount_tag=notes,security_model=none -device virtio-rng-pci \
    -netdev "stream,id=wire,addr.type=unix,addr.path=/share/wire,$wire" \
    -device "virtio-net-pci,netdev=wire,romfile=,mac=52:54:00:00:00:0$number"
}

host_failed() {
  tail -n 60 "$share"/*.console "$share"/notes/*.log || true
  fail "$@"
}

# Boots each of HOSTS as `boot` does, and ends at the first that fails. Usage: boot_all HOSTS ARGUMENT...
boot_all() {
  local host job
  local -A host_of
  for host in $1; do
    boot "$host" "${@:2}" </dev/null &
    host_of[$!]=$host
  done
  while ((${#host_of[@]})); do
    wait -n -p job "${!host_of[@]}" || host_failed "QEMU ended with status $?"
    host=${host_of[$job]}
    unset "host_of[$job]"
    [[ -f $share/notes/$host-$3-passed ]] || host_failed "$host did not finish its steps"
    ! grep -aE 'Failed unmounting|ordering cycle' "$share/$host.console" ||
      host_failed "$host did not start or stop cleanly"
  done
}

# On HOST's console, UNIT had stopped before the store's disk began to be unmounted.
expect_stopped_before_the_disk() {
  [[ $(grep -aoE "Stopped $2|Unmounting srv.mount" "$share/$1.console" | head -n 1) == Stopped* ]] ||
    host_failed "$1 let go of the disk before $2 had stopped"
}

two_hosts_pair_on_the_older_kernel() {
  make_disks
  boot_all 'alpha beta' "${older:?}" pair
  expect_stopped_before_the_disk alpha ficus-stores.service
  expect_stopped_before_the_disk beta ficus-network-disk@srv.service
}

a_host_without_the_module_comes_up() { boot_all alpha "${newer:?}" do_without module_blacklist=ficus; }

the_hosts_merge_on_the_newer_kernel() { boot_all 'alpha beta' "$newer" merge; }
