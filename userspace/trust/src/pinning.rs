// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Trust by pinned raw public keys (RFC 7250): no authorities, names or expiry dates.

use std::sync::{Arc, OnceLock};

use ficus_common::key::Key;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls13_signature_with_raw_key, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    SignatureScheme,
};

/// Which keys the other side may show.
#[derive(Debug)]
pub enum Admit {
    Only(Vec<Key>),
    /// For redeeming a token, where the secret stands in for the pin.
    Anyone,
}

impl Admit {
    pub fn one(key: &Key) -> Self {
        Self::Only(vec![key.clone()])
    }
}

/// The verifier for one handshake, on either side of it.
#[derive(Debug)]
pub struct Pins {
    admit: Admit,
    algorithms: WebPkiSupportedAlgorithms,
    shown: OnceLock<Key>,
}

impl Pins {
    pub fn new(admit: Admit, algorithms: WebPkiSupportedAlgorithms) -> Arc<Self> {
        Arc::new(Self { admit, algorithms, shown: OnceLock::new() })
    }

    /// The key that the other side showed. Only a completed handshake proves that it holds it.
    pub fn shown(&self) -> Option<&Key> {
        self.shown.get()
    }

    /// The same, if it is one that may be shown.
    pub fn admitted(&self) -> Option<&Key> {
        self.shown().filter(|key| match &self.admit {
            Admit::Only(keys) => keys.contains(key),
            Admit::Anyone => true,
        })
    }

    fn check_key(&self, public: &CertificateDer<'_>) -> Result<(), Error> {
        if self.shown.set(Key::of(public)).is_ok() && self.admitted().is_some() {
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
