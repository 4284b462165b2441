// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mutual TLS 1.3 between graft daemons, stopping at the exact byte where the modules take over.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure, Context, Result};
use ficus_common::identity::HostKey;
use ficus_common::peers::Peer;
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{ring, CryptoProvider};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    AlertDescription, ClientConfig, ClientConnection, Connection, ExtractedSecrets, ServerConfig,
    ServerConnection,
};

use crate::pinning::Pins;

pub const TIME_LIMIT: Duration = Duration::from_secs(10);

const PROTOCOL: &[u8] = b"ficus/1";
/// A TLS 1.3 client finishes before the server has judged its key, so the server says so.
const ACCEPTED: u8 = 1;
const RECORD_HEADER: usize = 5;
const LARGEST_RECORD: usize = (1 << 14) + 256;

/// A connection to an authenticated peer. Every byte still to be read is for the module.
pub struct Session {
    pub peer: Peer,
    pub socket: TcpStream,
    pub secrets: ExtractedSecrets,
}

pub struct Credentials {
    provider: Arc<CryptoProvider>,
    key: Arc<CertifiedKey>,
}

impl Credentials {
    pub fn new(pair: &HostKey) -> Result<Self> {
        let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        // ring is deprecated for lacking post-quantum key exchange, but builds far faster.
        #[allow(deprecated)]
        let provider = Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() });
        let signer = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&*pair.private))
            .context("cannot use the host key")?;
        let key = Arc::new(CertifiedKey::new(vec![pair.public.clone().into()], signer));
        Ok(Self { provider, key })
    }

    pub fn dial(&self, socket: TcpStream, peer: &Peer, limit: Duration) -> Result<Session> {
        let pins =
            Pins::new([peer.clone()].into(), self.provider.signature_verification_algorithms);
        let key = AlwaysResolvesClientRawPublicKeys::new(self.key.clone());
        let mut config = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(pins.clone())
            .with_client_cert_resolver(Arc::new(key));
        config.alpn_protocols = vec![PROTOCOL.to_vec()];
        config.resumption = Resumption::disabled();
        config.enable_secret_extraction = true;
        let tls = ClientConnection::new(Arc::new(config), socket.peer_addr()?.ip().into())?;

        let mut exchange = Exchange::new(socket, tls.into(), pins, limit)?;
        exchange.handshake()?;
        exchange.await_acceptance()?;
        exchange.finish()
    }

    pub fn accept(
        &self,
        socket: TcpStream,
        peers: Arc<[Peer]>,
        limit: Duration,
    ) -> Result<Session> {
        let pins = Pins::new(peers, self.provider.signature_verification_algorithms);
        let key = AlwaysResolvesServerRawPublicKeys::new(self.key.clone());
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(pins.clone())
            .with_cert_resolver(Arc::new(key));
        config.alpn_protocols = vec![PROTOCOL.to_vec()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config.enable_secret_extraction = true;
        let tls = ServerConnection::new(Arc::new(config))?;

        let mut exchange = Exchange::new(socket, tls.into(), pins, limit)?;
        exchange.handshake()?;
        exchange.tls.writer().write_all(&[ACCEPTED])?;
        exchange.send()?;
        exchange.finish()
    }
}

/// A socket with one deadline for all its use, which trickling bytes cannot extend.
struct Timed {
    socket: TcpStream,
    deadline: Instant,
}

impl Timed {
    fn remaining(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(Some(left))
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.remaining()?)?;
        self.socket.read(buffer)
    }
}

impl Write for Timed {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(self.remaining()?)?;
        self.socket.write(buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.socket.flush()
    }
}

fn explain_io(error: io::Error) -> anyhow::Error {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, TimedOut, UnexpectedEof, WouldBlock};
    match error.kind() {
        TimedOut | WouldBlock => anyhow!("the handshake took too long"),
        UnexpectedEof | ConnectionReset | BrokenPipe => anyhow!("it hung up during the handshake"),
        _ => error.into(),
    }
}

struct Exchange {
    wire: Timed,
    tls: Connection,
    pins: Arc<Pins>,
}

impl Exchange {
    fn new(socket: TcpStream, tls: Connection, pins: Arc<Pins>, limit: Duration) -> Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self { wire: Timed { socket, deadline: Instant::now() + limit }, tls, pins })
    }

    fn send(&mut self) -> Result<()> {
        // One write for a whole flight: a refusal can then never cut it short and hide its alert.
        let mut flight = Vec::new();
        while self.tls.wants_write() {
            self.tls.write_tls(&mut flight)?;
        }
        self.wire.write_all(&flight).map_err(explain_io)
    }

    /// Reads exactly one record, since whatever rustls read ahead would be lost to the kernel.
    fn receive(&mut self) -> Result<()> {
        let mut header = [0; RECORD_HEADER];
        self.wire.read_exact(&mut header).map_err(explain_io)?;
        let [_, major_version, _, high, low] = header;
        let length = usize::from(u16::from_be_bytes([high, low]));
        ensure!(major_version == 3 && length <= LARGEST_RECORD, "it does not speak TLS");
        let mut record = header.to_vec();
        record.resize(RECORD_HEADER + length, 0);
        self.wire.read_exact(&mut record[RECORD_HEADER..]).map_err(explain_io)?;

        let mut unread = &record[..];
        while !unread.is_empty() {
            ensure!(self.tls.read_tls(&mut unread)? > 0, "it hung up during the handshake");
        }
        if let Err(error) = self.tls.process_new_packets() {
            // The alert is a courtesy; the first failure is the one to report.
            let _ = self.send();
            return Err(self.explain(error));
        }
        Ok(())
    }

    fn explain(&self, error: rustls::Error) -> anyhow::Error {
        match (error, self.pins.shown().filter(|_| self.pins.peer().is_none())) {
            (_, Some(key)) => anyhow!(
                "its key is {key}, not one expected from /etc/ficus/peers; if `ficus host` \
                 prints that key there, run `ficus peer add` here"
            ),
            (rustls::Error::AlertReceived(AlertDescription::AccessDenied), _) => {
                anyhow!("it does not trust this host's key; run `ficus peer add` there")
            }
            (error, _) => anyhow::Error::new(error).context("the handshake failed"),
        }
    }

    fn handshake(&mut self) -> Result<()> {
        self.send()?;
        while self.tls.is_handshaking() {
            self.receive()?;
            self.send()?;
        }
        ensure!(self.tls.alpn_protocol() == Some(PROTOCOL), "it is not a graft daemon");
        Ok(())
    }

    fn await_acceptance(&mut self) -> Result<()> {
        self.receive()?;
        let mut answer = [0; 2];
        match self.tls.reader().read(&mut answer) {
            Ok(1) if answer[0] == ACCEPTED => Ok(()),
            _ => bail!("it did not accept the connection; see its log"),
        }
    }

    fn finish(self) -> Result<Session> {
        let peer = self.pins.peer().context("it showed no key")?.clone();
        Ok(Session {
            peer,
            socket: self.wire.socket,
            secrets: self.tls.dangerous_extract_secrets()?,
        })
    }
}

#[cfg(test)]
mod tests;
