//! What shaping costs, over ext_proc streams as Envoy would open them.

use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use envoy_types::pb::envoy::config::core::v3::{HeaderMap, HeaderValue, Metadata};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{
    HttpRequest, Request as Attributes,
};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest};
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_client::ExternalProcessorClient;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    HttpBody, HttpHeaders, ProcessingRequest, ProcessingResponse, body_mutation,
};
use envoy_types::pb::google::protobuf::Struct;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tonic::Streaming;
use tonic::transport::Channel;

use crate::bench::Bench;
use crate::report::{Goal, Row, percentile};
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::process::cpu_per_request;
use crate::servers::rest::{WORKSPACE, text};

const ROUTES: &str = "routes: [{path: /stats, data_type: playerStats}, \
    {path: /live, live: true, use_case: data_api}]";

/// A server, and a key whose profiles remove one field and hash another.
struct ShapingClient {
    keyward: Keyward,
    key: String,
    /// Envoy has a connection for checks, and another for shaping.
    checks: Channel,
    shaping: Channel,
}

impl ShapingClient {
    async fn start(bench: &Bench<'_>) -> Result<Self> {
        let setup = Setup {
            config: ROUTES,
            routes: 0,
            ..Setup::default()
        };
        let keyward = Keyward::empty(bench, setup).await?;
        let mut fields = json!({"name": "partner"});
        for kind in ["historical", "live"] {
            let profile = json!({
                "version": 1,
                "enabled": true,
                "identity_redaction": {"playerId": "hash", "teamLabel": true},
            });
            let made = keyward
                .admin
                .send(
                    "POST",
                    &format!("{WORKSPACE}/profiles/{kind}"),
                    json!({"name": "p", "profile": profile}),
                )
                .await?;
            fields[format!("{kind}_profile")] = made["id"].clone();
        }
        let key = text(
            &keyward
                .admin
                .send("POST", &format!("{WORKSPACE}/keys"), fields)
                .await?,
            "key",
        )?
        .into();
        let endpoint = Channel::from_shared(format!("http://{}", keyward.addr()))?;
        Ok(Self {
            key,
            checks: endpoint.connect().await?,
            shaping: endpoint.connect().await?,
            keyward,
        })
    }

    /// Returns the metadata that Envoy would pass on.
    async fn check(&self, path: &str) -> Result<Struct> {
        let headers = [("x-api-key".into(), self.key.clone())].into();
        let http = Some(HttpRequest {
            method: "GET".into(),
            path: path.into(),
            headers,
            ..HttpRequest::default()
        });
        let context_extensions = [("keyward_shaping".into(), "true".into())].into();
        let attributes = Some(AttributeContext {
            request: Some(Attributes { http, time: None }),
            context_extensions,
            ..AttributeContext::default()
        });
        let answer = AuthorizationClient::new(self.checks.clone())
            .check(CheckRequest { attributes })
            .await?
            .into_inner();
        answer
            .dynamic_metadata
            .filter(|metadata| metadata.fields.contains_key("shaping"))
            .context("the request was not marked for shaping")
    }

    /// Sends the response's headers and its body, if there is one, and leaves the stream open.
    async fn open(
        &self,
        path: &str,
        content_type: &str,
        body: &[u8],
    ) -> Result<Streaming<ProcessingResponse>> {
        let filter_metadata = [(
            "envoy.filters.http.ext_authz".into(),
            self.check(path).await?,
        )]
        .into();
        let header = |(name, value): (&str, &str)| HeaderValue {
            key: name.into(),
            value: String::new(),
            raw_value: value.into(),
        };
        let headers = Some(HeaderMap {
            headers: [(":status", "200"), ("content-type", content_type)]
                .map(header)
                .into(),
        });
        let message = |request| ProcessingRequest {
            request: Some(request),
            ..ProcessingRequest::default()
        };
        let head = message(Request::ResponseHeaders(HttpHeaders {
            headers,
            ..HttpHeaders::default()
        }));
        let mut messages = vec![ProcessingRequest {
            metadata_context: Some(Metadata {
                filter_metadata,
                ..Metadata::default()
            }),
            ..head
        }];
        let chunks = body.chunks(1 << 18);
        let count = chunks.len();
        messages.extend((1..).zip(chunks).map(|(number, chunk)| {
            message(Request::ResponseBody(HttpBody {
                body: chunk.into(),
                end_of_stream: number == count,
                ..HttpBody::default()
            }))
        }));
        Ok(ExternalProcessorClient::new(self.shaping.clone())
            .process(stream::iter(messages).chain(stream::pending()))
            .await?
            .into_inner())
    }

    async fn shape(&self, body: &[u8]) -> Result<Vec<u8>> {
        let mut replies = self.open("/stats", "application/json", body).await?;
        let mut shaped = Vec::new();
        loop {
            match replies.message().await?.and_then(|reply| reply.response) {
                Some(Response::ResponseHeaders(_)) => {}
                Some(Response::ResponseBody(reply)) => {
                    let mutation = reply
                        .response
                        .and_then(|common| common.body_mutation?.mutation);
                    let Some(body_mutation::Mutation::StreamedResponse(piece)) = mutation else {
                        bail!("a reply has no body")
                    };
                    shaped.extend(piece.body);
                    if piece.end_of_stream {
                        return Ok(shaped);
                    }
                }
                other => bail!("the body was not shaped: {other:?}"),
            }
        }
    }
}

/// About this many bytes of records.
fn records(bytes: usize) -> Vec<u8> {
    let record = |n: usize| {
        json!({
            "playerId": format!("player-{n:08}"),
            "teamId": n % 7,
            "teamLabel": "The Reds",
            "matchId": format!("match-{n:08}"),
            "score": n,
            "accuracy": 0.5,
            "tags": ["ranked", "solo"],
            "position": {"x": n % 100, "y": n % 50},
            "matchCompleted": true,
        })
    };
    (0..bytes / 200)
        .map(record)
        .collect::<Value>()
        .to_string()
        .into()
}

pub async fn bodies(bench: &Bench<'_>) -> Result<()> {
    let client = ShapingClient::start(bench).await?;
    for mebibytes in [1, 10] {
        let body = records(mebibytes << 20);
        let expected = client.shape(&body).await?;
        let sample = String::from_utf8_lossy(&expected);
        ensure!(
            sample.matches("playerId").count() == (mebibytes << 20) / 200
                && !sample.contains("player-")
                && !sample.contains("Reds")
        );
        let times = 30 / mebibytes;
        let shaping = async || {
            let work = async {
                for _ in 0..times {
                    ensure!(
                        client.shape(&body).await? == expected,
                        "the same body came out differently"
                    );
                }
                Ok(times)
            };
            Ok(cpu_per_request(&[&client.keyward.process], work).await?[0] / 1e3)
        };
        let plain = async || {
            let began = Instant::now();
            for _ in 0..times {
                std::hint::black_box(serde_json::from_slice::<Value>(&body)?.to_string());
            }
            Ok(began.elapsed().as_secs_f64() * 1e3 / times as f64)
        };
        let work = format!(
            "Shaping {mebibytes} MiB with its transport, against a `serde_json` parse and print"
        );
        bench.add(Row::ratio(
            work,
            Goal::AtMost(2.0),
            &bench.interleave(shaping, plain).await?,
            "ms",
        ));
    }

    let p99 = async || {
        let began = Instant::now();
        let mut times = Vec::new();
        while began.elapsed() < bench.round() / 3 {
            let asked = Instant::now();
            client.check("/stats").await?;
            times.push(asked.elapsed().as_secs_f64() * 1e6);
        }
        anyhow::Ok(percentile(times, 99))
    };
    let large = records(15 << 20);
    let shape_until_error = async || loop {
        if let Err(error) = client.shape(&large).await {
            return error;
        }
    };
    let beside_shaping = async || {
        tokio::select! {
            measured = p99() => measured,
            error = shape_until_error() => Err(error),
        }
    };
    let pairs = bench
        .interleave(beside_shaping, async || p99().await)
        .await?;
    bench.add(Row::ratio(
        "p99 of a Check while 15 MiB bodies are shaped, against none",
        Goal::None,
        &pairs,
        "µs",
    ));
    Ok(())
}

pub async fn idle_streams(bench: &Bench<'_>) -> Result<()> {
    let client = ShapingClient::start(bench).await?;
    let mut streams = Vec::new();
    let mut before = None;
    // Memory is first read after one stream, so what is set up only once does not count.
    for _ in 0..=1_000 {
        let mut replies = client.open("/live", "text/event-stream", b"").await?;
        ensure!(
            matches!(
                replies.message().await?.and_then(|reply| reply.response),
                Some(Response::ResponseHeaders(_))
            ),
            "a stream was refused"
        );
        streams.push(replies);
        before.get_or_insert(client.keyward.process.resident_mib()?);
    }
    tokio::time::sleep(bench.round()).await;
    let process = &client.keyward.process;
    let before = before.unwrap_or_default();
    bench.add(Row::memory(
        "Resident memory added by 1,000 idle streams",
        Goal::AtMost(64.0),
        process.resident_mib()? - before,
        process.peak_mib()?,
    ));
    Ok(())
}
