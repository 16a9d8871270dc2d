//! TLS from a certificate and a key in PEM files.

use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ServerConfig, crypto};

use crate::settings::Tls;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("must be a PEM file with a certificate: {0}")]
    Cert(pem::Error),
    #[error("must be a PEM file with a private key that is not encrypted: {0}")]
    Key(pem::Error),
    #[error("cannot be used with this certificate: {0}")]
    Pair(#[from] rustls::Error),
}

impl TlsError {
    /// The setting at fault.
    pub(crate) fn setting(&self) -> &'static str {
        match self {
            Self::Cert(_) => "cert",
            Self::Key(_) | Self::Pair(_) => "key",
        }
    }
}

pub(crate) fn acceptor(tls: &Tls) -> Result<TlsAcceptor, TlsError> {
    let chain: Vec<_> = CertificateDer::pem_file_iter(&tls.cert).and_then(Iterator::collect).map_err(TlsError::Cert)?;
    if chain.is_empty() {
        return Err(TlsError::Cert(pem::Error::NoItemsFound));
    }
    let key = PrivateKeyDer::from_pem_file(&tls.key).map_err(TlsError::Key)?;
    // Named, since rustls will not choose when a program that embeds us brings a second provider.
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, but is the one that the MongoDB driver builds")]
    let provider = Arc::new(crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}
