//! The config's `tls` section.

use std::path::PathBuf;

use crate::model::form::{Nullable, form};

form! {
    /// The files are loaded again when they change.
    pub struct TlsSection {
        grpc: Nullable<ListenerSection>,
        admin: Nullable<ListenerSection>,
    }
}

form! {
    pub struct ListenerSection {
        /// The certificate and its chain, in PEM.
        cert_file: String [required],
        key_file: String [required],
        /// With this, a client must show a certificate that one of these authorities signed.
        client_ca_file: String,
    }
}

#[derive(Debug, Clone)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
}

impl ListenerSection {
    /// `None` if a required field was missing or bad, which has been reported.
    pub fn files(self) -> Option<TlsFiles> {
        Some(TlsFiles {
            cert: self.cert_file?.into(),
            key: self.key_file?.into(),
            client_ca: self.client_ca_file.map(Into::into),
        })
    }
}
