//! The messages of one ext_proc stream.

use std::time::Duration;

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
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
use tonic::Streaming;

use crate::grpc::AUTHZ_NAMESPACE;
use crate::model::grpc;
use crate::model::problem::{CHALLENGE, CONTENT_TYPE, Problem, RequestId};
use crate::shaping::{Head, OMITTED_HEADER, ShapingContext, Withheld, removed_headers};
use crate::telemetry::{METRICS, Throttle, log_refusal};

const CHUNK_BYTES: usize = 256 << 10;

/// Envoy has hung up, or is not speaking the protocol that the shipped config sets up.
pub struct Broken;

pub struct Wire {
    requests: Streaming<ProcessingRequest>,
    replies: mpsc::Sender<ProcessingResponse>,
    /// The upstream's body has ended.
    pub ended: bool,
    /// The names of the trailers that it ended in, which are waiting for an answer.
    trailers: Option<Vec<String>>,
}

fn head(message: HttpHeaders) -> Head {
    let headers = message.headers.into_iter().flat_map(|map| map.headers);
    let headers = headers.map(|header| {
        (
            header.key,
            header.value + &String::from_utf8_lossy(&header.raw_value),
        )
    });
    Head::new(headers, !message.end_of_stream)
}

fn request_id(shaping: &ShapingContext) -> RequestId {
    RequestId(
        shaping
            .request_id
            .first_chunk()
            .map_or(0, |bytes| u128::from_be_bytes(*bytes)),
    )
}

fn setting<'a>(headers: impl IntoIterator<Item = (&'a str, &'a str)>) -> Vec<HeaderValueOption> {
    let option = |(name, value): (&str, &str)| HeaderValueOption {
        header: Some(HeaderValue {
            key: name.into(),
            value: String::new(),
            raw_value: value.into(),
        }),
        append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..HeaderValueOption::default()
    };
    headers.into_iter().map(option).collect()
}

impl Wire {
    pub fn new(
        requests: Streaming<ProcessingRequest>,
    ) -> (Self, mpsc::Receiver<ProcessingResponse>) {
        let (replies, sent) = mpsc::channel(1);
        (
            Self {
                requests,
                replies,
                ended: false,
                trailers: None,
            },
            sent,
        )
    }

    pub async fn open(&mut self) -> Result<(ShapingContext, Head), Broken> {
        let message = self.requests.message().await.ok().flatten().ok_or(Broken)?;
        let metadata = message
            .metadata_context
            .and_then(|mut context| context.filter_metadata.remove(AUTHZ_NAMESPACE));
        match (
            metadata.and_then(|mut ours| ours.fields.remove("shaping")?.kind),
            message.request,
        ) {
            (Some(Kind::StringValue(shaping)), Some(Request::ResponseHeaders(headers))) => Ok((
                ShapingContext::from_text(&shaping).ok_or(Broken)?,
                head(headers),
            )),
            _ => {
                tracing::error!(
                    "an ext_proc stream did not begin with response headers and ext_authz's metadata; check the Envoy config"
                );
                Err(Broken)
            }
        }
    }

    /// The next piece of the upstream's body. It can be cancelled without losing one.
    pub async fn chunk(&mut self) -> Result<Vec<u8>, Broken> {
        match self
            .requests
            .message()
            .await
            .ok()
            .flatten()
            .and_then(|message| message.request)
        {
            Some(Request::ResponseBody(piece)) if !self.ended => {
                self.ended = piece.end_of_stream;
                Ok(piece.body)
            }
            Some(Request::ResponseTrailers(message)) if !self.ended => {
                let trailers = message.trailers.into_iter().flat_map(|map| map.headers);
                self.trailers = Some(trailers.map(|trailer| trailer.key).collect());
                self.ended = true;
                Ok(Vec::new())
            }
            _ => Err(Broken),
        }
    }

    async fn send(&mut self, response: Response) -> Result<(), Broken> {
        self.replies
            .send(ProcessingResponse {
                response: Some(response),
                ..ProcessingResponse::default()
            })
            .await
            .map_err(|_| Broken)
    }

    /// `hides_read` is [`crate::shaping::Shaper::hides_read`].
    pub async fn send_head(&mut self, head: &Head, hides_read: bool) -> Result<(), Broken> {
        self.mutate_head(head, Vec::new(), removed_headers(head, None, hides_read))
            .await
    }

    /// Sends the upstream's status on, and ends the response without its body.
    pub async fn omit_body(
        &mut self,
        shaping: &ShapingContext,
        head: &Head,
        cause: Withheld,
    ) -> Result<(), Broken> {
        static LINES: Throttle = Throttle::per_second(100);
        let (word, detail) = match cause {
            Withheld::Hidden => ("withheld", "the profile hides its record"),
            Withheld::Unshapeable(detail) => ("unshapeable", detail),
            Withheld::Unavailable => (
                "unavailable",
                "there is no room for it, or its key could not be confirmed",
            ),
        };
        METRICS.omitted_bodies.with_label_values(&[word]).inc();
        if LINES.allows() {
            tracing::info!(instance = %request_id(shaping), "left out the body of a response: {detail}");
        }
        let mut added = setting([(OMITTED_HEADER, word)]);
        if shaping
            .response_headers
            .contains_key("access-control-expose-headers")
        {
            added.extend(
                setting([("access-control-expose-headers", OMITTED_HEADER)])
                    .into_iter()
                    .map(|option| HeaderValueOption {
                        append_action: HeaderAppendAction::AppendIfExistsOrAdd.into(),
                        ..option
                    }),
            );
        }
        self.mutate_head(head, added, removed_headers(head, Some(cause), false))
            .await?;
        if head.has_body {
            self.end_body(false).await
        } else {
            Ok(())
        }
    }

    async fn mutate_head(
        &mut self,
        head: &Head,
        mut set_headers: Vec<HeaderValueOption>,
        remove_headers: Vec<String>,
    ) -> Result<(), Broken> {
        let caching = if head.forbids_storing() {
            "private, no-store"
        } else {
            "private"
        };
        set_headers.extend(setting([("cache-control", caching)]));
        let header_mutation = Some(HeaderMutation {
            set_headers,
            remove_headers,
        });
        let response = CommonResponse {
            header_mutation,
            ..CommonResponse::default()
        };
        self.send(Response::ResponseHeaders(HeadersResponse {
            response: Some(response),
        }))
        .await
    }

    async fn send_chunk(&mut self, body: &[u8], end_of_stream: bool) -> Result<(), Broken> {
        let piece = StreamedBodyResponse {
            body: body.into(),
            end_of_stream,
            ..StreamedBodyResponse::default()
        };
        let mutation = BodyMutation {
            mutation: Some(body_mutation::Mutation::StreamedResponse(piece)),
        };
        let response = CommonResponse {
            body_mutation: Some(mutation),
            ..CommonResponse::default()
        };
        self.send(Response::ResponseBody(BodyResponse {
            response: Some(response),
        }))
        .await
    }

    pub async fn send_body(&mut self, body: &[u8]) -> Result<(), Broken> {
        for piece in body.chunks(CHUNK_BYTES) {
            self.send_chunk(piece, false).await?;
        }
        Ok(())
    }

    /// Ends the client's response, also while the upstream is still sending.
    pub async fn end_body(&mut self, keeps_trailers: bool) -> Result<(), Broken> {
        let Some(mut remove_headers) = self.trailers.take() else {
            return self.send_chunk(&[], true).await;
        };
        remove_headers.retain(|name| !keeps_trailers && name != "grpc-status");
        let header_mutation = Some(HeaderMutation {
            set_headers: Vec::new(),
            remove_headers,
        });
        self.send(Response::ResponseTrailers(TrailersResponse {
            header_mutation,
        }))
        .await
    }

    /// Answers in the upstream's place. Its headers must not have been sent on.
    pub async fn refuse(
        &mut self,
        shaping: &ShapingContext,
        problem: &Problem,
    ) -> Result<(), Broken> {
        let id = request_id(shaping);
        log_refusal(
            id,
            problem,
            true,
            format_args!("a response: {}", problem.reason),
        );
        METRICS
            .shaping_refusals
            .with_label_values(&[problem.code.as_str()])
            .inc();
        let mut status = problem.code.status();
        let mut own = vec![("cache-control", "private, no-store".to_owned())];
        own.extend((status == 401).then(|| ("www-authenticate", CHALLENGE.into())));
        let mut body = String::new();
        if shaping.is_grpc {
            status = 200;
            own.extend(grpc::refusal_headers(problem));
        } else {
            own.push(("content-type", CONTENT_TYPE.into()));
            body = problem.to_json(id);
        }
        let added = shaping
            .response_headers
            .iter()
            .map(|(name, value)| (&**name, &**value));
        let set_headers = setting(added.chain(own.iter().map(|(name, value)| (*name, &**value))));
        self.send(Response::ImmediateResponse(ImmediateResponse {
            status: Some(HttpStatus {
                code: status.into(),
            }),
            headers: Some(HeaderMutation {
                set_headers,
                remove_headers: Vec::new(),
            }),
            body: body.into(),
            ..ImmediateResponse::default()
        }))
        .await
    }

    /// Gives Envoy the time to hang up first, so that it does not take the end of this stream for a failure.
    pub async fn linger(mut self) {
        let hung_up = async { while let Ok(Some(_)) = self.requests.message().await {} };
        let _ = tokio::time::timeout(Duration::from_secs(5), hung_up).await;
    }
}
