//! gRPC over bare `h2`, which costs far less than the servers that it drives.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use hyper::header::{CONTENT_TYPE, HeaderValue, TE};
use hyper::{Method, Request, Uri};
use prost::Message;
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;

const CONNECTIONS: usize = 2;
const STREAMS: usize = 32;
/// A flag and a length come before each message.
const PREFIX: usize = 5;

pub fn frame(message: &impl Message) -> Vec<u8> {
    [
        &[0][..],
        &(message.encoded_len() as u32).to_be_bytes(),
        &message.encode_to_vec(),
    ]
    .concat()
}

/// A connection on which one method is called.
pub struct Connection {
    sender: SendRequest<Bytes>,
    uri: Uri,
    _driver: AbortOnDropHandle<Result<(), h2::Error>>,
}

impl Connection {
    pub async fn open(addr: SocketAddr, method: &str) -> Result<Self> {
        let stream = TcpStream::connect(addr).await?;
        stream.set_nodelay(true)?;
        let (sender, driver) = h2::client::Builder::new()
            .initial_connection_window_size(1 << 30)
            .handshake(stream)
            .await?;
        let uri = format!("http://{addr}/{method}").parse()?;
        Ok(Self {
            sender,
            uri,
            _driver: AbortOnDropHandle::new(tokio::spawn(driver)),
        })
    }

    pub async fn begin(&self) -> Result<(ResponseFuture, SendStream<Bytes>)> {
        let mut request = Request::new(());
        *request.method_mut() = Method::POST;
        *request.uri_mut() = self.uri.clone();
        request
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        request
            .headers_mut()
            .insert(TE, HeaderValue::from_static("trailers"));
        Ok(self
            .sender
            .clone()
            .ready()
            .await?
            .send_request(request, false)?)
    }
}

/// The one message of a call that succeeded.
pub async fn read_answer(response: ResponseFuture) -> Result<Bytes> {
    let (head, mut body) = response.await?.into_parts();
    let mut message = Bytes::new();
    while let Some(chunk) = body.data().await.transpose()? {
        body.flow_control().release_capacity(chunk.len())?;
        message = if message.is_empty() {
            chunk
        } else {
            [message, chunk].concat().into()
        };
    }
    let trailers = body.trailers().await?.unwrap_or(head.headers);
    let succeeded = trailers
        .get("grpc-status")
        .is_some_and(|status| status == "0");
    ensure!(
        succeeded && message.len() >= PREFIX,
        "a call failed: {trailers:?}"
    );
    Ok(message.slice(PREFIX..))
}

/// Keeps every stream busy until `next` has no more. It gives a key's index and a frame. Returns
/// the number of calls.
pub async fn drive(
    addr: SocketAddr,
    method: &str,
    next: impl Fn() -> Option<(usize, Bytes)>,
    verify: impl Fn(usize, Bytes) -> Result<()>,
) -> Result<usize> {
    let connections =
        try_join_all((0..CONNECTIONS).map(|_| Connection::open(addr, method))).await?;
    let stream = async |connection: &Connection| {
        let mut calls = 0;
        while let Some((key, frame)) = next() {
            let (response, mut body) = connection.begin().await?;
            body.send_data(frame, true)?;
            verify(key, read_answer(response).await?)?;
            calls += 1;
        }
        anyhow::Ok(calls)
    };
    let calls = try_join_all(
        connections
            .iter()
            .cycle()
            .take(CONNECTIONS * STREAMS)
            .map(stream),
    )
    .await;
    Ok(calls.with_context(|| method.to_owned())?.into_iter().sum())
}
