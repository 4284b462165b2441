# shellcheck shell=bash
# ssh from host b to host a, for rsync and Unison, with the cipher that Ficus uses.

serve_ssh() {
  ssh-keygen -q -t ed25519 -N '' -f host-key
  ssh-keygen -q -t ed25519 -N '' -f user-key
  echo "a $(<host-key.pub)" >known-hosts
  cat >sshd.conf <<END
HostKey $PWD/host-key
AuthorizedKeysFile $PWD/user-key.pub
StrictModes no
END
  cat >b.root/etc/ssh/ssh_config <<END
IdentityFile $PWD/user-key
UserKnownHostsFile $PWD/known-hosts
BatchMode yes
Ciphers aes128-gcm@openssh.com
ControlPath /run/ssh-to-a
END
  mkdir a.root/run/sshd
  on a /usr/sbin/sshd -f "$PWD/sshd.conf" -E "$PWD/sshd.log"
  eventually on b ssh a 'rsync --version; unison -version'
}

# Ficus's connection stands before the clock starts, so this one does too.
connect_ssh() { on b ssh -MNf a; }
