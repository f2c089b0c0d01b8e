//! The messages of one ext_proc stream: the upstream's response comes in, and the client's goes
//! out.

use std::time::Duration;

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption, Metadata};
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyMutation, BodyResponse, CommonResponse, HeaderMutation, HeadersResponse, HttpHeaders,
    ImmediateResponse, ProcessingRequest, ProcessingResponse, StreamedBodyResponse,
    TrailersResponse, body_mutation,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::value::Kind;
use tokio::sync::mpsc;
use tonic::{Status, Streaming};

use crate::gateway::{LocalReply, refusal_details};
use crate::grpc::metadata;
use crate::shaping::{ContextError, HeaderEdits, ResponseHead, ShapingContext};

const CHUNK_BYTES: usize = 256 << 10;

/// Why a stream cannot go on. Envoy then fails the client's response.
#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("Envoy has hung up")]
    Closed,
    #[error("Envoy's stream failed: {0}")]
    Transport(#[from] Status),
    #[error("Envoy sent a message that full-duplex response processing does not have")]
    UnexpectedMessage,
    #[error("the `shaping` metadata is not what ext_authz wrote: {0}")]
    Context(#[from] ContextError),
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
    body_ended: bool,
    /// The names of the trailers that the body ended in. Envoy waits for a response to them.
    trailers: Option<Vec<String>>,
}

impl ProcessingStream {
    pub fn new(
        requests: Streaming<ProcessingRequest>,
    ) -> (Self, mpsc::Receiver<ProcessingResponse>) {
        let (responses, receiver) = mpsc::channel(1);
        let stream = Self {
            requests,
            responses,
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

    /// Reads the first message.
    pub async fn receive_head(&mut self) -> Result<(ShapingContext, ResponseHead), StreamError> {
        let message = self.receive().await?;
        if let Some(text) = message.metadata_context.as_ref().and_then(shaping_metadata)
            && let Some(Request::ResponseHeaders(headers)) = message.request
        {
            return Ok((ShapingContext::from_text(text)?, read_head(headers)));
        }
        tracing::error!(
            "an ext_proc stream did not begin with response headers and ext_authz's metadata; \
             check the Envoy config"
        );
        Err(StreamError::UnexpectedMessage)
    }

    /// The next piece of the upstream's body. It can be cancelled without losing one.
    pub async fn receive_chunk(&mut self) -> Result<Vec<u8>, StreamError> {
        match self.receive().await?.request {
            Some(Request::ResponseBody(chunk)) if !self.body_ended => {
                self.body_ended = chunk.end_of_stream;
                Ok(chunk.body)
            }
            Some(Request::ResponseTrailers(message)) if !self.body_ended => {
                let trailers = message.trailers.into_iter().flat_map(|map| map.headers);
                self.trailers = Some(trailers.map(|trailer| trailer.key).collect());
                self.body_ended = true;
                Ok(Vec::new())
            }
            _ => Err(StreamError::UnexpectedMessage),
        }
    }

    async fn send(&mut self, response: Response) -> Result<(), StreamError> {
        let message = ProcessingResponse {
            response: Some(response),
            ..ProcessingResponse::default()
        };
        self.responses
            .send(message)
            .await
            .map_err(|_| StreamError::Closed)
    }

    /// Lets the upstream's status and headers through to the client. It is too late for
    /// [`Self::send_local_reply`] after this.
    pub async fn send_head(&mut self, edits: HeaderEdits) -> Result<(), StreamError> {
        let mut set_headers = Vec::new();
        for (name, value) in edits.set {
            set_headers.push(header_option(
                name,
                value,
                HeaderAppendAction::OverwriteIfExistsOrAdd,
            ));
        }
        for (name, value) in edits.append {
            set_headers.push(header_option(
                name,
                value,
                HeaderAppendAction::AppendIfExistsOrAdd,
            ));
        }
        let response = CommonResponse {
            header_mutation: Some(HeaderMutation {
                set_headers,
                remove_headers: edits.remove,
            }),
            ..CommonResponse::default()
        };
        self.send(Response::ResponseHeaders(HeadersResponse {
            response: Some(response),
        }))
        .await
    }

    pub async fn send_body(&mut self, body: &[u8]) -> Result<(), StreamError> {
        for chunk in body.chunks(CHUNK_BYTES) {
            self.send_chunk(StreamedBodyResponse {
                body: chunk.into(),
                ..Default::default()
            })
            .await?;
        }
        Ok(())
    }

    /// Ends the client's response, also while the upstream is still sending.
    pub async fn end_body(&mut self, trailers: Trailers) -> Result<(), StreamError> {
        let Some(names) = self.trailers.take() else {
            let end = StreamedBodyResponse {
                end_of_stream: true,
                ..Default::default()
            };
            return self.send_chunk(end).await;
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

    async fn send_chunk(&mut self, chunk: StreamedBodyResponse) -> Result<(), StreamError> {
        let mutation = body_mutation::Mutation::StreamedResponse(chunk);
        let response = CommonResponse {
            body_mutation: Some(BodyMutation {
                mutation: Some(mutation),
            }),
            ..CommonResponse::default()
        };
        self.send(Response::ResponseBody(BodyResponse {
            response: Some(response),
        }))
        .await
    }

    /// Answers in the upstream's place.
    pub async fn send_local_reply(&mut self, reply: LocalReply) -> Result<(), StreamError> {
        let mut headers = HeaderMutation::default();
        for (name, value) in &reply.headers {
            let header = header_option(name, value, HeaderAppendAction::OverwriteIfExistsOrAdd);
            headers.set_headers.push(header);
        }
        self.send(Response::ImmediateResponse(ImmediateResponse {
            status: Some(HttpStatus {
                code: reply.status.into(),
            }),
            headers: Some(headers),
            body: reply.body.into(),
            details: reply.refusal.map_or_else(String::new, refusal_details),
            ..ImmediateResponse::default()
        }))
        .await
    }

    /// Gives Envoy the time to hang up first, so that it does not take the end of this stream for a
    /// failure.
    pub async fn wait_for_close(mut self) {
        let closed = async { while self.receive().await.is_ok() {} };
        let _ = tokio::time::timeout(Duration::from_secs(5), closed).await;
    }
}

fn shaping_metadata(context: &Metadata) -> Option<&str> {
    let value = context
        .filter_metadata
        .get(metadata::NAMESPACE)?
        .fields
        .get(metadata::SHAPING)?;
    match value.kind.as_ref()? {
        Kind::StringValue(text) => Some(text),
        _ => None,
    }
}

fn read_head(message: HttpHeaders) -> ResponseHead {
    let headers = message
        .headers
        .into_iter()
        .flat_map(|map| map.headers)
        .map(|header| {
            // Envoy fills one of the two.
            let value = header.value + &String::from_utf8_lossy(&header.raw_value);
            (header.key, value)
        });
    ResponseHead::new(headers, !message.end_of_stream)
}

fn header_option(name: &str, value: &str, action: HeaderAppendAction) -> HeaderValueOption {
    HeaderValueOption {
        header: Some(HeaderValue {
            key: name.into(),
            value: String::new(),
            raw_value: value.into(),
        }),
        append_action: action.into(),
        ..HeaderValueOption::default()
    }
}
