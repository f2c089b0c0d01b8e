//! A private certificate authority, and certificates for loopback.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};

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
}
