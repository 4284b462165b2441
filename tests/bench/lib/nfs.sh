# shellcheck shell=bash
# NFS 4.2 over kernel TLS, from host a's /srv/plain to host b.

start_tlshd() {
  cat >"$1.root/etc/tlshd.conf" <<END
[authenticate.client]
x509.truststore=$PWD/nfs.crt
[authenticate.server]
x509.certificate=$PWD/nfs.crt
x509.private_key=$PWD/nfs.key
END
  on "$1" env "GNUTLS_SYSTEM_PRIORITY_FILE=$PWD/gnutls.conf" setsid -f tlshd -s &>>"/lab/$1/log"
}

serve_nfs() {
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2 -quiet \
    -subj /CN=a -addext subjectAltName=DNS:a -keyout nfs.key -out nfs.crt 2>openssl.log
  # Ficus's cipher comes first; tlshd does not start without the second.
  printf '%s\n' '[overrides]' \
    'default-priority-string = NORMAL:-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM' >gnutls.conf
  modprobe -a nfsd nfsv4 tcp_diag
  start_tlshd a
  start_tlshd b
  mkdir a.root/srv/nfs-state
  run a '
    mount --bind /srv/nfs-state /var/lib/nfs
    mkdir /var/lib/nfs/v4recovery
    touch /var/lib/nfs/etab
    mount -t nfsd nfsd /proc/fs/nfsd
    exportfs -i -o rw,no_root_squash,no_subtree_check,fsid=0,xprtsec=tls b:/srv/plain
    rpc.mountd --no-nfs-version 3
    rpc.nfsd --no-nfs-version 3 --grace-time 10 8
    # No sample may wait for the grace period.
    sleep 12'
}

stop_nfs() { run a 'rpc.nfsd 0; exportfs -ua; exportfs -f'; }

mount_nfs() {
  on b mount -t nfs -o vers=4.2,xprtsec=tls,retry=0 a:/ /mnt
  expect_match_of 'cipher: aes-gcm-128' on b ss -Htni state established dport = :2049
}
