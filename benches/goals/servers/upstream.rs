//! The service behind Envoy. It answers `ok` to a request that has an identity, and 500 to any
//! other.

use std::net::SocketAddr;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

const OK: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-type: text/plain\r\ncontent-length: 2\r\n\r\nok";
const ANONYMOUS: &[u8] =
    b"HTTP/1.1 500 Internal Server Error\r\ncontent-length: 11\r\n\r\nno identity";

pub struct Upstream {
    pub addr: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl Upstream {
    pub async fn start() -> Result<Self> {
        Self::wanting("\r\nx-keyward-key-id: ").await
    }

    /// For a bare Envoy, which gives no identity.
    pub async fn for_anybody() -> Result<Self> {
        Self::wanting("\r\nx-api-key: ").await
    }

    async fn wanting(header: &'static str) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let addr = listener.local_addr()?;
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                connections.spawn(answer(stream, header));
            }
        });
        Ok(Self {
            addr,
            _task: AbortOnDropHandle::new(task),
        })
    }
}

/// The requests have no body, and come one at a time.
async fn answer(mut stream: TcpStream, header: &str) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut request = Vec::with_capacity(4_096);
    while stream.read_buf(&mut request).await? > 0 {
        if request.ends_with(b"\r\n\r\n") {
            let identified = str::from_utf8(&request)?.contains(header);
            stream
                .write_all(if identified { OK } else { ANONYMOUS })
                .await?;
            request.clear();
        }
    }
    Ok(())
}
