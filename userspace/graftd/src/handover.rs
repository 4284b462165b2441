// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns an authenticated socket into what the module expects: blocking, self-checking, kernel TLS.

use std::net::TcpStream;
use std::time::Duration;

use anyhow::{anyhow, bail, Context, Result};
use nix::libc;
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::{TcpTlsRx, TcpTlsTx, TcpUlp, TlsCryptoInfo};
use rustls::{ConnectionTrafficSecrets, ExtractedSecrets};
use socket2::SockRef;

pub fn prepare(socket: &TcpStream, secrets: ExtractedSecrets) -> Result<()> {
    tune(socket).context("cannot set the socket's options")?;
    setsockopt(socket, TcpUlp::default(), b"tls").map_err(|errno| match errno {
        nix::Error::ENOENT => anyhow!("kernel TLS is not available; run `modprobe tls`"),
        nix::Error::ENOTCONN => anyhow!("it hung up just after the handshake"),
        _ => anyhow!("cannot start kernel TLS: {errno}"),
    })?;
    let (sending, receiving) = (crypto_info(secrets.tx)?, crypto_info(secrets.rx)?);
    setsockopt(socket, TcpTlsTx, &sending)
        .and_then(|()| setsockopt(socket, TcpTlsRx, &receiving))
        .context("the kernel refused the session's keys; check that it has gcm(aes)")
}

fn tune(socket: &TcpStream) -> std::io::Result<()> {
    let socket = SockRef::from(socket);
    // The module sets the times.
    socket.set_keepalive(true)?;
    // A request that the module has given up on must not arrive later.
    socket.set_linger(Some(Duration::ZERO))?;
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(None)?;
    socket.set_write_timeout(None)
}

fn crypto_info((sequence, secrets): (u64, ConnectionTrafficSecrets)) -> Result<TlsCryptoInfo> {
    let ConnectionTrafficSecrets::Aes128Gcm { key, iv } = secrets else {
        bail!("the handshake chose a cipher that was not offered");
    };
    let (salt, iv) = iv.as_ref().split_first_chunk().context("the session's nonce is short")?;
    Ok(TlsCryptoInfo::Aes128Gcm(libc::tls12_crypto_info_aes_gcm_128 {
        info: libc::tls_crypto_info {
            version: libc::TLS_1_3_VERSION,
            cipher_type: libc::TLS_CIPHER_AES_GCM_128,
        },
        iv: iv.try_into()?,
        key: key.as_ref().try_into()?,
        salt: *salt,
        rec_seq: sequence.to_be_bytes(),
    }))
}
