//! Carries a connection of sqlx's over TLS that Keyward sets up itself.
//!
//! sqlx takes neither a TLS configuration nor a stream, only an address. So where its own TLS would
//! check less than the URL asks for, it is given a Unix socket that serves this process once.

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs, io, process};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use rustls::pki_types::ServerName;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio::task::spawn_blocking;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::channel_binding::{self, SignIn};
use super::tls::TlsSettings;
use crate::store::StoreError;

const BUFFER_BYTES: usize = 32 << 10;

#[derive(Debug, thiserror::Error)]
pub enum TunnelError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error("cannot read the file in {parameter}: {source}")]
    File {
        parameter: &'static str,
        source: io::Error,
    },
    #[error("{0} is not unencrypted PEM of the right kind")]
    NotPem(&'static str),
    #[error("the host is not a name that a certificate can have")]
    HostName,
    #[error("the server does not support TLS")]
    NoTls,
    #[error("the server broke PostgreSQL's protocol")]
    Protocol,
    #[error(
        "channel_binding=require cannot be met, since {0}; write sslmode=verify-full in its place"
    )]
    NoChannelBinding(&'static str),
}

/// Where a tunnel leads.
pub struct Tunnel {
    /// As the server's certificate names it.
    pub host: String,
    /// The same, unless the URL has a `hostaddr`.
    pub address: String,
    pub port: u16,
    pub tls: TlsSettings,
}

impl Tunnel {
    /// Has `open` make one connection, with options that lead through the tunnel.
    pub async fn connect<T, Opening: Future<Output = sqlx::Result<T>>>(
        &self,
        options: &PgConnectOptions,
        open: impl FnOnce(PgConnectOptions) -> Opening,
    ) -> Result<T, StoreError> {
        let server = self.connect_tls().await?;
        let entrance = Entrance::bind(self.port).map_err(TunnelError::Io)?;
        let options = options
            .clone()
            .socket(&entrance.folder)
            .ssl_mode(PgSslMode::Disable);
        let serve = async { Ok::<_, StoreError>(self.serve(&entrance, server).await?) };
        let open = async { Ok::<_, StoreError>(open(options).await?) };
        let ((), opened) = tokio::try_join!(serve, open)?;
        Ok(opened)
    }

    async fn connect_tls(&self) -> Result<TlsStream<TcpStream>, TunnelError> {
        let name = ServerName::try_from(self.host.clone()).map_err(|_| TunnelError::HostName)?;
        let settings = self.tls.clone();
        let config = spawn_blocking(move || settings.client_config())
            .await
            .map_err(io::Error::from)??;

        let mut stream = TcpStream::connect((&*self.address, self.port)).await?;
        stream.set_nodelay(true)?;
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        stream.write_all(&request).await?;
        // Exactly one byte, so that nothing sent in the clear can pass for part of the session.
        if stream.read_u8().await? != b'S' {
            return Err(TunnelError::NoTls);
        }
        let connector = TlsConnector::from(Arc::new(config));
        Ok(connector.connect(name, stream).await?)
    }

    /// Returns once bytes flow freely, or sqlx has been handed the server's refusal.
    async fn serve(
        &self,
        entrance: &Entrance,
        mut server: TlsStream<TcpStream>,
    ) -> Result<(), TunnelError> {
        let mut client = entrance.accept().await?;
        if self.tls.requires_channel_binding
            && channel_binding::sign_in(&mut client, &mut server).await? == SignIn::Refused
        {
            return Ok(());
        }
        tokio::spawn(relay(client, server));
        Ok(())
    }
}

/// Ends as soon as either side closes, so it never outlives sqlx's connection.
async fn relay(mut client: UnixStream, server: TlsStream<TcpStream>) {
    let (from_client, mut to_client) = client.split();
    let (mut from_server, mut to_server) = tokio::io::split(server);
    let mut from_client = tokio::io::BufReader::with_capacity(BUFFER_BYTES, from_client);
    let ended = tokio::select! {
        ended = tokio::io::copy_buf(&mut from_client, &mut to_server) => ended,
        ended = tokio::io::copy(&mut from_server, &mut to_client) => ended,
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "a connection to PostgreSQL broke");
    }
}

/// The socket that sqlx connects to.
struct Entrance {
    folder: PathBuf,
    listener: UnixListener,
}

impl Entrance {
    /// Linux has abstract sockets, which need no folder that can be written.
    const IS_ABSTRACT: bool = cfg!(target_os = "linux");

    fn bind(port: u16) -> io::Result<Self> {
        let name = format!("keyward-{:x}", rand::random::<u64>());
        let folder = if Self::IS_ABSTRACT {
            PathBuf::from(format!("\0{name}"))
        } else {
            let folder = env::temp_dir().join(name);
            fs::create_dir(&folder)?;
            folder
        };
        let listener = UnixListener::bind(folder.join(format!(".s.PGSQL.{port}")))?;
        Ok(Self { folder, listener })
    }

    /// Any other process is turned away, since the tunnel may carry a client certificate's rights.
    async fn accept(&self) -> io::Result<UnixStream> {
        loop {
            let (client, _) = self.listener.accept().await?;
            if client.peer_cred()?.pid() == Some(process::id().cast_signed()) {
                return Ok(client);
            }
        }
    }
}

impl Drop for Entrance {
    fn drop(&mut self) {
        if !Self::IS_ABSTRACT {
            let _ = fs::remove_dir_all(&self.folder);
        }
    }
}
