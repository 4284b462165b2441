// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mutual TLS 1.3 between hosts, which can stop at the exact byte where the modules take over.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure, Context, Error, Result};
use ficus_common::identity::HostKey;
use ficus_common::key::Key;
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{ring, CryptoProvider};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::{
    Accepted, Acceptor, AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage,
};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    AlertDescription, ClientConfig, ClientConnection, Connection, ExtractedSecrets, ServerConfig,
};
use serde::de::DeserializeOwned;
use serde::Serialize;

use crate::frame;
pub use crate::pinning::Admit;
use crate::pinning::Pins;
use crate::traffic::TrafficSecrets;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For the handshake and every message after it.
pub const TIME_LIMIT: Duration = Duration::from_secs(10);

const RECORD_HEADER: usize = 5;
const LARGEST_RECORD: usize = (1 << 14) + 256;

/// What a call is for. It is the ALPN name, so it is fixed before any key is judged.
///
/// A TLS 1.3 client finishes before the server has judged its key, so in each the acceptor
/// speaks first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// The daemons trade notes, and give the connection to their modules.
    Link,
    /// They only trade notes.
    News,
    /// The same, with the acceptor under the key that it had before its last rotation.
    Former,
    /// The dialer redeems a token.
    Join,
    /// The acceptor redeems a token, since its inviter cannot be dialed.
    Invite,
}

impl Purpose {
    const ALL: [Self; 5] = [Self::Link, Self::News, Self::Former, Self::Join, Self::Invite];

    fn protocol(self) -> &'static [u8] {
        match self {
            Self::Link => b"ficus/1",
            Self::News => b"ficus-news/1",
            Self::Former => b"ficus-former/1",
            Self::Join => b"ficus-join/1",
            Self::Invite => b"ficus-invite/1",
        }
    }
}

/// One side did not take the other's key.
#[derive(Clone, Debug, PartialEq)]
pub enum Distrust {
    Theirs(Key),
    Ours,
}

impl fmt::Display for Distrust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Theirs(key) => write!(
                f,
                "its key is {key}, not one expected from /etc/ficus/peers; if `ficus host` \
                 prints that key there, run `ficus peer add` here"
            ),
            Self::Ours => {
                f.write_str("it does not trust this host's key; run `ficus peer add` there")
            }
        }
    }
}

impl std::error::Error for Distrust {}

impl Distrust {
    pub fn behind(error: &Error) -> Option<&Self> {
        error.downcast_ref()
    }
}

pub struct Credentials {
    pub key: Key,
    provider: Arc<CryptoProvider>,
    signer: Arc<CertifiedKey>,
}

impl Credentials {
    pub fn new(pair: &HostKey) -> Result<Self> {
        let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        // ring is deprecated for lacking post-quantum key exchange, but builds far faster.
        #[allow(deprecated)]
        let provider = Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() });
        let signer = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&*pair.private))
            .context("cannot use the host key")?;
        let signer = Arc::new(CertifiedKey::new(vec![pair.public.clone().into()], signer));
        Ok(Self { key: pair.key(), provider, signer })
    }

    pub fn dial(
        &self,
        socket: TcpStream,
        purpose: Purpose,
        admit: Admit,
        limit: Duration,
    ) -> Result<Channel> {
        let pins = Pins::new(admit, self.provider.signature_verification_algorithms);
        let key = AlwaysResolvesClientRawPublicKeys::new(self.signer.clone());
        let mut config = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(pins.clone())
            .with_client_cert_resolver(Arc::new(key));
        config.alpn_protocols = vec![purpose.protocol().to_vec()];
        config.resumption = Resumption::disabled();
        config.enable_secret_extraction = true;
        let secrets = Arc::<TrafficSecrets>::default();
        config.key_log = secrets.clone();
        let tls = ClientConnection::new(Arc::new(config), socket.peer_addr()?.ip().into())?;
        Exchange { wire: Wire::new(socket, limit)?, tls: tls.into(), pins, secrets }
            .handshake(purpose)
    }
}

/// A host that has dialed this one and said what for, but has proved nothing.
pub struct Caller {
    pub purpose: Purpose,
    hello: Accepted,
    wire: Wire,
}

impl Caller {
    pub fn hear(socket: TcpStream, limit: Duration) -> Result<Self> {
        let (mut wire, mut acceptor) = (Wire::new(socket, limit)?, Acceptor::default());
        let hello = loop {
            wire.pass_record(|bytes| acceptor.read_tls(bytes))?;
            let heard = acceptor.accept().map_err(|(error, _)| error);
            if let Some(hello) = heard.context("the handshake failed")? {
                break hello;
            }
        };
        let asked = hello.client_hello().alpn().and_then(|mut names| names.next());
        let purpose = Purpose::ALL.into_iter().find(|it| Some(it.protocol()) == asked);
        Ok(Self { purpose: purpose.context("it is not a graft daemon")?, hello, wire })
    }

    pub fn answer(self, own: &Credentials, admit: Admit) -> Result<Channel> {
        let pins = Pins::new(admit, own.provider.signature_verification_algorithms);
        let key = AlwaysResolvesServerRawPublicKeys::new(own.signer.clone());
        let mut config = ServerConfig::builder_with_provider(own.provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(pins.clone())
            .with_cert_resolver(Arc::new(key));
        config.alpn_protocols = vec![self.purpose.protocol().to_vec()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config.enable_secret_extraction = true;
        let secrets = Arc::<TrafficSecrets>::default();
        config.key_log = secrets.clone();
        let tls = self.hello.into_connection(Arc::new(config)).map_err(|(error, _)| error);
        let tls = tls.context("the handshake failed")?.into();
        Exchange { wire: self.wire, tls, pins, secrets }.handshake(self.purpose)
    }
}

/// A socket with one deadline for all its use, which trickling bytes cannot extend.
struct Wire {
    socket: TcpStream,
    deadline: Instant,
}

impl Wire {
    fn new(socket: TcpStream, limit: Duration) -> Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self { socket, deadline: Instant::now() + limit })
    }

    fn remaining(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(Some(left))
    }

    /// Reads exactly one record, since whatever rustls read ahead would be lost to the kernel.
    fn pass_record(&mut self, mut to: impl FnMut(&mut &[u8]) -> io::Result<usize>) -> Result<()> {
        let mut header = [0; RECORD_HEADER];
        self.read_exact(&mut header).map_err(explain_io)?;
        let [_, major_version, _, high, low] = header;
        let length = usize::from(u16::from_be_bytes([high, low]));
        ensure!(major_version == 3 && length <= LARGEST_RECORD, "it does not speak TLS");
        let mut record = header.to_vec();
        record.resize(RECORD_HEADER + length, 0);
        self.read_exact(&mut record[RECORD_HEADER..]).map_err(explain_io)?;

        let mut unread = &record[..];
        while !unread.is_empty() {
            ensure!(to(&mut unread)? > 0, "it hung up during the handshake");
        }
        Ok(())
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.remaining()?)?;
        self.socket.read(buffer)
    }
}

impl Write for Wire {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(self.remaining()?)?;
        self.socket.write(buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.socket.flush()
    }
}

fn explain_io(error: io::Error) -> Error {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, TimedOut, UnexpectedEof, WouldBlock};
    match error.kind() {
        TimedOut | WouldBlock => anyhow!("the handshake took too long"),
        UnexpectedEof | ConnectionReset | BrokenPipe => anyhow!("it hung up during the handshake"),
        _ => error.into(),
    }
}

struct Exchange {
    wire: Wire,
    tls: Connection,
    pins: Arc<Pins>,
    secrets: Arc<TrafficSecrets>,
}

impl Exchange {
    fn send(&mut self) -> Result<()> {
        // One write for a whole flight: a refusal can then never cut it short and hide its alert.
        let mut flight = Vec::new();
        while self.tls.wants_write() {
            self.tls.write_tls(&mut flight)?;
        }
        self.wire.write_all(&flight).map_err(explain_io)
    }

    fn receive(&mut self) -> Result<()> {
        self.wire.pass_record(|bytes| self.tls.read_tls(bytes))?;
        if let Err(error) = self.tls.process_new_packets() {
            // Sending the alert is optional; the first failure is the one to report.
            let _ = self.send();
            return Err(self.explain(error));
        }
        Ok(())
    }

    fn explain(&self, error: rustls::Error) -> Error {
        match (error, self.pins.shown().filter(|_| self.pins.admitted().is_none())) {
            (_, Some(key)) => Distrust::Theirs(key.clone()).into(),
            (rustls::Error::AlertReceived(AlertDescription::AccessDenied), _) => {
                Distrust::Ours.into()
            }
            (error, _) => Error::new(error).context("the handshake failed"),
        }
    }

    fn handshake(mut self, purpose: Purpose) -> Result<Channel> {
        self.send()?;
        while self.tls.is_handshaking() {
            self.receive()?;
            self.send()?;
        }
        ensure!(self.tls.alpn_protocol() == Some(purpose.protocol()), "it is not a graft daemon");
        Ok(Channel {
            key: self.pins.admitted().context("it showed no key")?.clone(),
            source: self.wire.socket.peer_addr()?.ip().to_canonical(),
            exchange: self,
        })
    }
}

/// The decrypted stream. `Read` can carry only an `io::Error`, so the true failure is kept aside.
struct Plaintext<'a>(&'a mut Exchange, Option<Error>);

impl Read for Plaintext<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.tls.reader().read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                other => return other,
            }
            if let Err(error) = self.0.receive() {
                self.1 = Some(error);
                return Err(io::ErrorKind::Other.into());
            }
        }
    }
}

/// A connection to a host that has proved that it holds `key`.
pub struct Channel {
    pub key: Key,
    pub source: IpAddr,
    exchange: Exchange,
}

impl Channel {
    pub fn send(&mut self, message: &impl Serialize) -> Result<()> {
        frame::write(&mut self.exchange.tls.writer(), message)?;
        self.exchange.send()
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut plaintext = Plaintext(&mut self.exchange, None);
        frame::read(&mut plaintext).map_err(|error| plaintext.1.unwrap_or(error))
    }

    /// The traffic secrets for sending and for receiving.
    pub fn secrets(&self) -> Result<(Vec<u8>, Vec<u8>)> {
        let is_client = matches!(self.exchange.tls, Connection::Client(_));
        self.exchange.secrets.of(is_client).context("the session has no traffic secrets")
    }

    /// Every byte still to be read from the socket is for the module.
    pub fn finish(self) -> Result<(TcpStream, ExtractedSecrets)> {
        let Exchange { wire, mut tls, .. } = self.exchange;
        ensure!(tls.reader().read(&mut [0]).is_err(), "it said more than it should");
        Ok((wire.socket, tls.dangerous_extract_secrets()?))
    }
}

#[cfg(test)]
mod tests;
