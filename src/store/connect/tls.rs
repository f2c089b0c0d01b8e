//! What a URL asks of TLS, with the meaning that libpq gives it.

use std::fs;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use sqlx::postgres::PgSslMode;

use super::TunnelError;
use super::url::{Parameters, bad_url};
use crate::store::StoreError;

const MODES: [&str; 6] = [
    "disable",
    "allow",
    "prefer",
    "require",
    "verify-ca",
    "verify-full",
];

/// Who must have signed the server's certificate.
#[derive(Clone)]
enum Authorities {
    Anyone,
    System,
    /// These alone.
    Named(String),
}

#[derive(Clone)]
pub struct TlsSettings {
    pub mode: PgSslMode,
    pub requires_channel_binding: bool,
    pub client_cert: Option<String>,
    pub client_key: Option<String>,
    authorities: Authorities,
}

impl TlsSettings {
    pub fn read(parameters: &Parameters) -> Result<Self, StoreError> {
        let root = parameters.setting("sslrootcert");
        let is_system = root.as_deref() == Some("system");
        let is_jdbc_ssl = parameters.choice("ssl", &["true"])?.is_some();
        let mode = match parameters.choice("sslmode", &MODES)? {
            // The URL outranks PGSSLMODE.
            _ if is_jdbc_ssl && parameters.get("sslmode").is_none() && !is_system => "require",
            Some(mode) => mode,
            None if is_system => "verify-full",
            None => "prefer",
        };
        let is_optional = matches!(mode, "disable" | "allow" | "prefer");
        let is_root_in_url = parameters.get("sslrootcert").is_some();
        let authorities = match (mode, root) {
            ("verify-full", Some(file)) if !is_system => Authorities::Named(file),
            ("verify-full", _) => Authorities::System,
            _ if is_system && is_root_in_url => {
                return Err(bad_url(
                    "sslrootcert=system needs sslmode=verify-full, since anyone can get a \
                     certificate from those authorities",
                ));
            }
            // As in libpq. A file that the URL itself names must be there.
            ("require", Some(file)) if !is_root_in_url && is_missing(&file) => Authorities::Anyone,
            ("require" | "verify-ca", Some(file)) if !is_system => Authorities::Named(file),
            ("verify-ca", _) => {
                return Err(bad_url(
                    "sslmode=verify-ca needs a file in sslrootcert; for a public authority, write \
                     sslmode=verify-full",
                ));
            }
            ("allow" | "prefer", _) if is_root_in_url => {
                return Err(bad_url(
                    "its sslrootcert protects nothing while TLS is optional, so write \
                     sslmode=verify-full or sslmode=verify-ca",
                ));
            }
            _ => Authorities::Anyone,
        };

        let binding = parameters.choice("channel_binding", &["disable", "prefer", "require"])?;
        let requires_channel_binding = binding == Some("require");
        if requires_channel_binding && mode == "disable" {
            return Err(bad_url(
                "channel_binding=require needs TLS, so write sslmode=require",
            ));
        }
        // Keyward always asks for TLS first, which is as safe wherever TLS is required.
        let negotiation = parameters.choice("sslnegotiation", &["postgres", "direct"])?;
        if is_optional && (is_jdbc_ssl || negotiation == Some("direct")) {
            return Err(bad_url(
                "ssl=true and sslnegotiation=direct need sslmode=require or a stricter one",
            ));
        }

        let client_cert = parameters.setting("sslcert");
        let client_key = parameters.setting("sslkey");
        if !is_optional && client_cert.is_some() != client_key.is_some() {
            return Err(bad_url(
                "sslcert and sslkey go together, and the server's authority goes in sslrootcert",
            ));
        }
        Ok(Self {
            mode: mode.parse()?,
            requires_channel_binding,
            client_cert,
            client_key,
            authorities,
        })
    }

    /// sqlx has no channel binding, and would trust the system's authorities beside the named ones.
    pub fn is_beyond_sqlx(&self) -> bool {
        self.requires_channel_binding || matches!(self.authorities, Authorities::Named(_))
    }

    /// Reads the files, so a new connection follows their rotation. It blocks.
    pub fn client_config(&self) -> Result<ClientConfig, TunnelError> {
        let provider = aws_lc_rs::default_provider();
        let verifier = Verifier {
            roots: self.authorities.load()?,
            checks_name: matches!(self.mode, PgSslMode::VerifyFull),
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let (Some(cert), Some(key)) = (&self.client_cert, &self.client_key) else {
            return Ok(builder.with_no_client_auth());
        };
        let chain = read_pem("sslcert", cert)?;
        let key: PrivateKeyDer = read_pem("sslkey", key)?.swap_remove(0);
        Ok(builder.with_client_auth_cert(chain, key)?)
    }
}

impl Authorities {
    fn load(&self) -> Result<Option<RootCertStore>, TunnelError> {
        let certificates = match self {
            Self::Anyone => return Ok(None),
            Self::System => rustls_native_certs::load_native_certs().certs,
            Self::Named(file) => read_pem("sslrootcert", file)?,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        Ok(Some(roots))
    }
}

/// Whether a setting holds the PEM itself, and not the name of its file.
pub fn is_inline_pem(setting: &str) -> bool {
    setting.trim_start().starts_with("-----BEGIN")
}

fn is_missing(setting: &str) -> bool {
    !is_inline_pem(setting) && fs::exists(setting).is_ok_and(|exists| !exists)
}

/// Returns at least one item.
fn read_pem<T: PemObject>(parameter: &'static str, setting: &str) -> Result<Vec<T>, TunnelError> {
    let pem = if is_inline_pem(setting) {
        setting.into()
    } else {
        fs::read(setting).map_err(|source| TunnelError::File { parameter, source })?
    };
    // The parser's error may quote a key.
    match T::pem_slice_iter(&pem).collect::<Result<Vec<T>, _>>() {
        Ok(items) if !items.is_empty() => Ok(items),
        _ => Err(TunnelError::NotPem(parameter)),
    }
}

/// Whatever else it checks, the server must hold the key of its certificate.
#[derive(Debug)]
struct Verifier {
    /// `None` if anyone may have signed it.
    roots: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        server_name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let certificate = ParsedCertificate::try_from(end_entity)?;
        if let Some(roots) = &self.roots {
            verify_server_cert_signed_by_trust_anchor(
                &certificate,
                roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        if self.checks_name {
            verify_server_name(&certificate, server_name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
