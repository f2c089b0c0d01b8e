//! TLS for a listener, with certificates that can be replaced while it runs.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{VerifierBuilderError, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use crate::config::TlsFiles;
use crate::telemetry::Throttle;

const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("TLS has not been set up")]
    NoCryptoProvider,
    #[error(transparent)]
    ProtocolVersions(rustls::Error),
    #[error("{} holds no certificate in PEM", file.display())]
    NoCertificate { file: PathBuf },
    #[error("cannot read the certificates in {}: {source}", file.display())]
    ReadCertificates { file: PathBuf, source: pem::Error },
    /// It has no source, since the parser's error may quote the key.
    #[error("cannot read an unencrypted private key in PEM from {}", file.display())]
    ReadKey { file: PathBuf },
    #[error("cannot trust {}: {source}", file.display())]
    ClientCa {
        file: PathBuf,
        source: VerifierBuilderError,
    },
    #[error("cannot use {} with {}: {source}", cert.display(), key.display())]
    KeyPair {
        cert: PathBuf,
        key: PathBuf,
        source: rustls::Error,
    },
}

pub struct Tls {
    files: TlsFiles,
    alpn_protocol: &'static str,
    current: ArcSwap<ServerConfig>,
}

impl Tls {
    /// Returns `None` for a listener without TLS files.
    pub fn load(
        files: Option<&TlsFiles>,
        alpn_protocol: &'static str,
    ) -> Result<Option<Arc<Self>>, TlsError> {
        let Some(files) = files else {
            return Ok(None);
        };
        let config = load_server_config(files, alpn_protocol)?;
        Ok(Some(Arc::new(Self {
            files: files.clone(),
            alpn_protocol,
            current: ArcSwap::from_pointee(config),
        })))
    }

    /// New connections get the new certificate. On failure they go on getting the old one.
    pub fn reload(&self) -> Result<(), TlsError> {
        let config = load_server_config(&self.files, self.alpn_protocol)?;
        self.current.store(Arc::new(config));
        Ok(())
    }

    /// The files that it was loaded from.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        let files = &self.files;
        [&files.cert, &files.key]
            .into_iter()
            .chain(&files.client_ca)
    }
}

pub type MaybeTlsStream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Returns the stream to speak HTTP on, which without `tls` is the plain one. After a handshake
/// that failed or took too long, it logs why and returns `None`.
pub async fn handshake(
    listener: &str,
    tls: Option<Arc<Tls>>,
    stream: TcpStream,
) -> Option<MaybeTlsStream> {
    static WARNINGS: Throttle = Throttle::per_second(1);
    let Some(tls) = tls else {
        return Some(Either::Left(stream));
    };
    let acceptor = TlsAcceptor::from(tls.current.load_full());
    match timeout(HANDSHAKE_DEADLINE, acceptor.accept(stream)).await {
        Ok(Ok(stream)) => Some(Either::Right(Box::new(stream))),
        Ok(Err(error)) => {
            // A health check that only connects and hangs up deserves no warning.
            let peer_hung_up = error.kind() == ErrorKind::UnexpectedEof;
            if !peer_hung_up && WARNINGS.allows() {
                tracing::warn!(%error, "a TLS handshake failed");
            } else {
                tracing::debug!(%listener, %error, "a TLS handshake failed");
            }
            None
        }
        Err(_elapsed) => {
            tracing::debug!(%listener, "a TLS handshake timed out");
            None
        }
    }
}

fn load_server_config(files: &TlsFiles, alpn_protocol: &str) -> Result<ServerConfig, TlsError> {
    let provider = CryptoProvider::get_default().ok_or(TlsError::NoCryptoProvider)?;
    let builder = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(TlsError::ProtocolVersions)?;
    let builder = match &files.client_ca {
        Some(file) => builder.with_client_cert_verifier(load_client_verifier(file, provider)?),
        None => builder.with_no_client_auth(),
    };
    let key = PrivateKeyDer::from_pem_file(&files.key).map_err(|_| TlsError::ReadKey {
        file: files.key.clone(),
    })?;
    let mut config = builder
        .with_single_cert(load_certificates(&files.cert)?, key)
        .map_err(|source| TlsError::KeyPair {
            cert: files.cert.clone(),
            key: files.key.clone(),
            source,
        })?;
    config.alpn_protocols = vec![alpn_protocol.into()];
    Ok(config)
}

fn load_client_verifier(
    ca_file: &Path,
    provider: &Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
    let mut roots = RootCertStore::empty();
    let (_added, ignored) = roots.add_parsable_certificates(load_certificates(ca_file)?);
    if ignored > 0 {
        tracing::debug!(file = %ca_file.display(), ignored, "skipped unusable CA certificates");
    }
    WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider.clone())
        .build()
        .map_err(|source| TlsError::ClientCa {
            file: ca_file.into(),
            source,
        })
}

fn load_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let unreadable = |source| TlsError::ReadCertificates {
        file: file.into(),
        source,
    };
    let certificates = CertificateDer::pem_file_iter(file)
        .map_err(unreadable)?
        .collect::<Result<Vec<_>, _>>()
        .map_err(unreadable)?;
    if certificates.is_empty() {
        return Err(TlsError::NoCertificate { file: file.into() });
    }
    Ok(certificates)
}
