//! The messages of one ext_proc stream: the upstream's response comes in, and the client's goes
//! out. A meter reads the first, and its reading rides on the second. If Envoy sends the request
//! too, that is answered along the way.

use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    HeaderMutation, HeadersResponse, ProcessingRequest, ProcessingResponse, TrailersResponse,
};
use tokio::sync::mpsc;
use tonic::{Status, Streaming};

use super::messages::{self, read_fields};
use super::tap::Tap;
use crate::gateway::{Gateway, LocalReply};
use crate::grpc::metadata;
use crate::metering::CodingError;
use crate::shaping::{ContextError, HeaderEdits, ResponseHead, ShapingContext};

const CHUNK_BYTES: usize = 256 << 10;
/// The most responses that one message of the request gets.
const MAX_ANSWERS: usize = 2;

/// Why a stream cannot go on. Envoy then fails the client's response.
#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("Envoy has hung up")]
    Closed,
    #[error("Envoy's stream failed: {0}")]
    Transport(#[from] Status),
    #[error("Envoy sent a message that full-duplex processing does not have")]
    UnexpectedMessage,
    #[error("the `shaping` metadata is not what ext_authz wrote: {0}")]
    Context(#[from] ContextError),
    #[error("the response cannot be decompressed: {0}")]
    Coding(#[from] CodingError),
    #[error("shaping failed: {0}")]
    Task(#[from] tokio::task::JoinError),
}

/// What becomes of the upstream's trailers. `grpc-status` is always kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trailers {
    Keep,
    Remove,
}

pub struct ProcessingStream {
    requests: Streaming<ProcessingRequest>,
    responses: mpsc::Sender<ProcessingResponse>,
    tap: Option<Box<Tap>>,
    /// Shaping may yet refuse the response, so its meter is settled only at its end.
    is_shaped: bool,
    /// More of the request's body may come.
    is_request_open: bool,
    body_ended: bool,
    /// The names of the trailers that the body ended in. Envoy waits for a response to them.
    trailers: Option<Vec<String>>,
}

impl ProcessingStream {
    pub fn new(
        requests: Streaming<ProcessingRequest>,
    ) -> (Self, mpsc::Receiver<ProcessingResponse>) {
        let (responses, receiver) = mpsc::channel(MAX_ANSWERS);
        let stream = Self {
            requests,
            responses,
            tap: None,
            is_shaped: false,
            is_request_open: false,
            body_ended: false,
            trailers: None,
        };
        (stream, receiver)
    }

    /// Whether all of the upstream's body has been received.
    pub fn body_ended(&self) -> bool {
        self.body_ended
    }

    async fn receive(&mut self) -> Result<ProcessingRequest, StreamError> {
        self.requests.message().await?.ok_or(StreamError::Closed)
    }

    /// The next message about the response. It can be cancelled without losing one.
    async fn receive_of_response(&mut self) -> Result<Option<Request>, StreamError> {
        while self.is_request_open {
            // With room for the answers beforehand, nothing waits between a message and them.
            let sender = self.responses.clone();
            let room = sender.reserve_many(MAX_ANSWERS).await;
            let room = room.map_err(|_| StreamError::Closed)?;
            let answers = match self.receive().await?.request {
                Some(Request::RequestBody(chunk)) => {
                    let body = self.edit_request(chunk.body, chunk.end_of_stream);
                    vec![Response::RequestBody(messages::chunk(
                        body,
                        chunk.end_of_stream,
                    ))]
                }
                Some(Request::RequestTrailers(_)) => vec![
                    Response::RequestBody(messages::chunk(
                        self.edit_request(Vec::new(), true),
                        false,
                    )),
                    Response::RequestTrailers(TrailersResponse::default()),
                ],
                other => return Ok(other),
            };
            for (permit, answer) in room.zip(answers) {
                permit.send(ProcessingResponse {
                    response: Some(answer),
                    ..ProcessingResponse::default()
                });
            }
        }
        Ok(self.receive().await?.request)
    }

    fn edit_request(&mut self, chunk: Vec<u8>, is_last: bool) -> Vec<u8> {
        self.is_request_open = !is_last;
        match &mut self.tap {
            Some(tap) => tap.edit_request(chunk, is_last),
            None => chunk,
        }
    }

    /// Reads up to the response's headers. Without a context, the response is only metered.
    pub async fn receive_head(
        &mut self,
        gateway: &Arc<Gateway>,
    ) -> Result<(Option<ShapingContext>, ResponseHead), StreamError> {
        let first = self.receive().await?;
        let context = first.metadata_context.unwrap_or_default();
        let shaping = metadata::forwarded(&context, metadata::SHAPING);
        let shaping = shaping.map(ShapingContext::from_text).transpose()?;
        let is_marked =
            shaping.is_some() || metadata::forwarded(&context, metadata::METERING).is_some();
        self.is_shaped = shaping.is_some();
        self.tap = Tap::new(gateway, &context);
        drop(context);

        let mut message = first.request;
        if let Some(Request::RequestHeaders(head)) = message {
            self.is_request_open = !head.end_of_stream;
            if let Some(tap) = &mut self.tap {
                tap.read_request_head(&read_fields(head.headers));
            }
            self.send(Response::RequestHeaders(HeadersResponse::default()))
                .await?;
            message = self.receive_of_response().await?;
        }
        let (true, Some(Request::ResponseHeaders(head))) = (is_marked, message) else {
            tracing::error!(
                "an ext_proc stream did not begin with headers and ext_authz's metadata; check the \
                 Envoy config"
            );
            return Err(StreamError::UnexpectedMessage);
        };
        let headers = read_fields(head.headers);
        let has_body = !head.end_of_stream;
        if let Some(tap) = &mut self.tap {
            tap.read_head(&headers, has_body);
        }
        Ok((shaping, ResponseHead::new(headers, has_body)))
    }

    /// The next piece of the upstream's body. It can be cancelled without losing one.
    pub async fn receive_chunk(&mut self) -> Result<Vec<u8>, StreamError> {
        match self.receive_of_response().await? {
            Some(Request::ResponseBody(chunk)) if !self.body_ended => {
                self.body_ended = chunk.end_of_stream;
                match &mut self.tap {
                    Some(tap) => Ok(tap.read_chunk(chunk.body, chunk.end_of_stream)?),
                    None => Ok(chunk.body),
                }
            }
            Some(Request::ResponseTrailers(message)) if !self.body_ended => {
                let trailers = read_fields(message.trailers);
                let rest = self.tap.as_mut().map(|tap| tap.read_trailers(&trailers));
                self.trailers = Some(trailers.into_iter().map(|(name, _)| name).collect());
                self.body_ended = true;
                Ok(rest.unwrap_or_default())
            }
            _ => Err(StreamError::UnexpectedMessage),
        }
    }

    async fn send(&mut self, response: Response) -> Result<(), StreamError> {
        let reading = self.tap.as_mut().and_then(|tap| tap.take_news());
        let message = ProcessingResponse {
            response: Some(response),
            dynamic_metadata: reading.map(metadata::from_reading),
            ..ProcessingResponse::default()
        };
        self.responses
            .send(message)
            .await
            .map_err(|_| StreamError::Closed)
    }

    /// Lets the upstream's status and headers through to the client. It is too late for
    /// [`Self::send_local_reply`] after this.
    pub async fn send_head(&mut self, mut edits: HeaderEdits) -> Result<(), StreamError> {
        if let Some(tap) = &mut self.tap {
            if tap.decompresses() {
                edits.remove.push("content-encoding".into());
            }
            if !self.is_shaped {
                tap.settle_and_wait().await;
            }
        }
        self.send(Response::ResponseHeaders(messages::headers(edits)))
            .await
    }

    pub async fn send_body(&mut self, body: &[u8]) -> Result<(), StreamError> {
        if let Some(tap) = &mut self.tap {
            if !self.is_shaped {
                tap.settle().await;
            }
            // The client may leave before there is another chunk for the reading to ride on.
            if body.is_empty() && tap.has_news() {
                return self.send_chunk(Vec::new(), false).await;
            }
        }
        for chunk in body.chunks(CHUNK_BYTES) {
            self.send_chunk(chunk.into(), false).await?;
        }
        Ok(())
    }

    /// Ends the client's response, also while the upstream is still sending.
    pub async fn end_body(&mut self, trailers: Trailers) -> Result<(), StreamError> {
        if let Some(tap) = &mut self.tap {
            tap.settle_and_wait().await;
        }
        let Some(names) = self.trailers.take() else {
            return self.send_chunk(Vec::new(), true).await;
        };
        let mut mutation = HeaderMutation::default();
        if trailers == Trailers::Remove {
            mutation.remove_headers = names;
            mutation.remove_headers.retain(|name| name != "grpc-status");
        }
        self.send(Response::ResponseTrailers(TrailersResponse {
            header_mutation: Some(mutation),
        }))
        .await
    }

    async fn send_chunk(&mut self, body: Vec<u8>, is_last: bool) -> Result<(), StreamError> {
        self.send(Response::ResponseBody(messages::chunk(body, is_last)))
            .await
    }

    /// Answers in the upstream's place.
    pub async fn send_local_reply(&mut self, reply: LocalReply) -> Result<(), StreamError> {
        self.send(Response::ImmediateResponse(messages::local_reply(reply)))
            .await
    }

    /// Sends the response on as it comes. A stopping replica lets it run, since its end has the
    /// figure.
    pub async fn pass_through(&mut self, has_body: bool) -> Result<(), StreamError> {
        self.send_head(HeaderEdits::default()).await?;
        if !has_body {
            return Ok(());
        }
        while !self.body_ended {
            let chunk = self.receive_chunk().await?;
            // Trailers can come without a body, and then nothing may be sent for one.
            if !chunk.is_empty() || !self.body_ended {
                self.send_body(&chunk).await?;
            }
        }
        self.end_body(Trailers::Keep).await
    }

    /// Gives Envoy the time to hang up first, so that it does not take the end of this stream for a
    /// failure.
    pub async fn wait_for_close(mut self) {
        let closed = async { while self.receive_of_response().await.is_ok() {} };
        let _ = tokio::time::timeout(Duration::from_secs(5), closed).await;
    }
}
