// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Trust by pinned raw public keys (RFC 7250): no authorities, names or expiry dates.

use std::sync::{Arc, OnceLock};

use ficus_common::key::Key;
use ficus_common::peers::Peer;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls13_signature_with_raw_key, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    SignatureScheme,
};

/// The verifier for one handshake, on either side of it.
#[derive(Debug)]
pub struct Pins {
    peers: Arc<[Peer]>,
    algorithms: WebPkiSupportedAlgorithms,
    shown: OnceLock<Key>,
}

impl Pins {
    pub fn new(peers: Arc<[Peer]>, algorithms: WebPkiSupportedAlgorithms) -> Arc<Self> {
        Arc::new(Self { peers, algorithms, shown: OnceLock::new() })
    }

    /// The key that the other side showed. Only a completed handshake proves that it holds it.
    pub fn shown(&self) -> Option<&Key> {
        self.shown.get()
    }

    /// The peer that the key shown belongs to.
    pub fn peer(&self) -> Option<&Peer> {
        self.peers.iter().find(|peer| Some(&peer.key) == self.shown())
    }

    fn check_key(&self, public: &CertificateDer<'_>) -> Result<(), Error> {
        if self.shown.set(Key::of(public)).is_ok() && self.peer().is_some() {
            Ok(())
        } else {
            Err(CertificateError::ApplicationVerificationFailure.into())
        }
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            public: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let public = public.as_ref().into();
            verify_tls13_signature_with_raw_key(message, &public, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pins {
    signature_checks!();

    fn verify_server_cert(
        &self,
        public: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_key(public).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Pins {
    signature_checks!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        public: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_key(public).map(|()| ClientCertVerified::assertion())
    }
}
