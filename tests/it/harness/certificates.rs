//! A private certificate authority, and certificates for loopback.

use std::path::Path;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Folder;

pub struct CertificateAuthority(CertifiedIssuer<'static, KeyPair>);

fn generate_key() -> KeyPair {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap()
}

impl CertificateAuthority {
    /// Writes its certificate to `NAME.crt`.
    pub fn new(folder: &Folder, name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, generate_key()).unwrap();
        folder.write(&format!("{name}.crt"), issuer.pem());
        Self(issuer)
    }

    /// Writes `NAME.crt` and `NAME.key`.
    pub fn issue(&self, folder: &Folder, name: &str) {
        self.issue_for(folder, name, &["localhost", "127.0.0.1"]);
    }

    pub fn issue_for(&self, folder: &Folder, name: &str, hosts: &[&str]) {
        let hosts: Vec<_> = hosts.iter().map(ToString::to_string).collect();
        let params = CertificateParams::new(hosts).unwrap();
        let key = generate_key();
        folder.write(
            &format!("{name}.crt"),
            params.signed_by(&key, &self.0).unwrap().pem(),
        );
        folder.write(&format!("{name}.key"), key.serialize_pem());
    }

    /// Serves with `NAME.crt` and `NAME.key`. Given `client_ca`, it demands a certificate from that.
    pub fn acceptor(folder: &Folder, name: &str, client_ca: Option<&Path>) -> TlsAcceptor {
        let provider = Arc::new(default_provider());
        let clients = match client_ca {
            Some(file) => {
                WebPkiClientVerifier::builder_with_provider(roots(file), provider.clone())
                    .build()
                    .unwrap()
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let certificate = CertificateDer::from_pem_file(folder.path(&format!("{name}.crt")));
        let key = PrivateKeyDer::from_pem_file(folder.path(&format!("{name}.key")));
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(clients)
            .with_single_cert(vec![certificate.unwrap()], key.unwrap());
        Arc::new(config.unwrap()).into()
    }

    /// Trusts the authority in this file.
    pub fn connector(ca_file: &Path) -> TlsConnector {
        let config = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots(ca_file))
            .with_no_client_auth();
        Arc::new(config).into()
    }
}

fn roots(ca_file: &Path) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots
        .add(CertificateDer::from_pem_file(ca_file).unwrap())
        .unwrap();
    roots.into()
}
