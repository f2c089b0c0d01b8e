//! Why the server cannot start.

use std::io;

use super::admin_token::AdminTokenError;
use super::listener::BindError;
use super::tls::TlsError;
use crate::store::StoreError;

/// Each message is one whole sentence for the operator, with its cause.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot use {database}: {source}")]
    Database {
        database: String,
        source: StoreError,
    },
    #[error(
        "without `authz`, these services need the PostgreSQL database that the gateway uses, \
         because only one process can open SQLite; set --database-url, or add authz to --services"
    )]
    NeedsSharedDatabase,
    #[error(transparent)]
    Redis(#[from] crate::redis::OpenError),
    #[error(transparent)]
    AdminToken(#[from] AdminTokenError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Export(#[from] crate::usage::ExportSetupError),
    #[error("cannot start a thread: {0}")]
    Thread(#[source] io::Error),
    #[error("cannot listen for signals: {0}")]
    Signals(#[source] io::Error),
}
