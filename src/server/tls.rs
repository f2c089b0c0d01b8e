//! TLS for a listener, with certificates that can be replaced while it runs.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use crate::config::TlsFiles;
use crate::telemetry::Throttle;

const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);

pub struct Tls {
    pub files: TlsFiles,
    protocol: &'static str,
    current: ArcSwap<ServerConfig>,
}

impl Tls {
    /// `protocol` is offered through ALPN.
    pub fn load(files: &TlsFiles, protocol: &'static str) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self {
            current: ArcSwap::from_pointee(read(files, protocol)?),
            files: files.clone(),
            protocol,
        }))
    }

    /// New connections get the new certificate. On failure they go on getting the old one.
    pub fn reload(&self) -> Result<(), String> {
        read(&self.files, self.protocol).map(|config| self.current.store(Arc::new(config)))
    }
}

/// The stream to speak HTTP on, or `None` after a failed handshake.
pub async fn secure(
    tls: Option<Arc<Tls>>,
    stream: TcpStream,
) -> Option<Either<TcpStream, Box<TlsStream<TcpStream>>>> {
    static FAILURES: Throttle = Throttle::per_second(1);
    let Some(tls) = tls else {
        return Some(Either::Left(stream));
    };
    match tokio::time::timeout(
        HANDSHAKE_DEADLINE,
        TlsAcceptor::from(tls.current.load_full()).accept(stream),
    )
    .await
    .ok()?
    {
        Ok(stream) => return Some(Either::Right(Box::new(stream))),
        // A probe that only connects is no news.
        Err(error) if error.kind() != std::io::ErrorKind::UnexpectedEof && FAILURES.allows() => {
            tracing::warn!(%error, "a TLS handshake failed")
        }
        Err(_) => {}
    }
    None
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(all) if all.is_empty() => Err(format!("{} holds no certificate in PEM", file.display())),
        read => read.map_err(|error| {
            format!(
                "cannot read the certificates in {}: {error}",
                file.display()
            )
        }),
    }
}

fn read(files: &TlsFiles, protocol: &str) -> Result<ServerConfig, String> {
    let provider = CryptoProvider::get_default().ok_or("TLS has not been set up")?;
    let builder =
        ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let builder = match &files.client_ca {
        None => builder.with_no_client_auth(),
        Some(file) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(file)?);
            let verifier =
                WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider.clone())
                    .build();
            builder.with_client_cert_verifier(
                verifier.map_err(|error| format!("cannot trust {}: {error}", file.display()))?,
            )
        }
    };
    // The parser's own error may quote the file.
    let key = PrivateKeyDer::from_pem_file(&files.key).map_err(|_| {
        format!(
            "cannot read an unencrypted private key in PEM from {}",
            files.key.display()
        )
    })?;
    let config = builder.with_single_cert(certificates(&files.cert)?, key);
    let mut config = config.map_err(|error| {
        format!(
            "cannot use {} with {}: {error}",
            files.cert.display(),
            files.key.display()
        )
    })?;
    config.alpn_protocols = vec![protocol.into()];
    Ok(config)
}
