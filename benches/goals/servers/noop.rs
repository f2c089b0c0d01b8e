//! The stock no-op, which the goals are ratios of: `tonic` over `envoy-types`, on the default
//! runtime and allocator. It decodes every message and decides nothing. Do not tune it.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::Result;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::service::accesslog::v3::access_log_service_server::{
    AccessLogService, AccessLogServiceServer,
};
use envoy_types::pb::envoy::service::accesslog::v3::{
    StreamAccessLogsMessage, StreamAccessLogsResponse,
};
use envoy_types::pb::envoy::service::auth::v3::authorization_server::{
    Authorization, AuthorizationServer,
};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse, OkHttpResponse};
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_response::Code;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_service_server::{
    RateLimitService, RateLimitServiceServer,
};
use envoy_types::pb::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use envoy_types::pb::google::rpc;
use tonic::{Request, Response, Status, Streaming};

use super::port::Port;
use super::process::Process;
use crate::bench::Bench;
use crate::load::calls::metadata;
use crate::load::traffic::Traffic;

const ID: &str = "01940000-0000-7000-8000-000000000000";

/// This program again, in a process of its own.
pub struct Noop {
    pub process: Process,
    pub traffic: Traffic,
    port: Port,
}

impl Noop {
    pub async fn start(bench: &Bench<'_>, two_calls: bool) -> Result<Self> {
        let port = Port::reserve()?;
        let mut command = Command::new("/proc/self/exe");
        command.args(["noop", &port.addr.to_string()]);
        if two_calls {
            command.arg("--two-calls");
        }
        let process = Process::spawn(bench, "noop", &mut command)?
            .listening(port.addr)
            .await?;
        Ok(Self {
            process,
            traffic: Traffic::new(1_000, 10),
            port,
        })
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr
    }
}

pub async fn serve(addr: SocketAddr, two_calls: bool) -> Result<()> {
    // The shipped Envoy config checks health.
    let (_reporter, health) = tonic_health::server::health_reporter();
    let services = Services { two_calls };
    let server = tonic::transport::Server::builder()
        .add_service(health)
        .add_service(AuthorizationServer::new(services))
        .add_service(RateLimitServiceServer::new(services))
        .add_service(AccessLogServiceServer::new(services));
    Ok(server.serve(addr).await?)
}

#[derive(Clone, Copy)]
struct Services {
    two_calls: bool,
}

fn header((name, value): (&str, &str)) -> HeaderValue {
    HeaderValue {
        key: name.into(),
        value: value.into(),
        ..HeaderValue::default()
    }
}

#[tonic::async_trait]
impl Authorization for Services {
    async fn check(&self, _: Request<CheckRequest>) -> Result<Response<CheckResponse>, Status> {
        let identity = [
            ("x-keyward-org", "default"),
            ("x-keyward-workspace", "acme"),
            ("x-keyward-auth", "key"),
            ("x-keyward-key-id", ID),
            ("x-keyward-permissions", "shop:orders.read"),
        ];
        let option = |pair| HeaderValueOption {
            header: Some(header(pair)),
            ..HeaderValueOption::default()
        };
        let ok = OkHttpResponse {
            headers: identity.map(option).into(),
            ..OkHttpResponse::default()
        };
        // Envoy makes the second call only if it finds `quota`.
        let second = if self.two_calls {
            "quota"
        } else {
            "request_id"
        };
        Ok(Response::new(CheckResponse {
            status: Some(rpc::Status::default()),
            dynamic_metadata: Some(metadata([("usage", ID), (second, ID)])),
            http_response: Some(HttpResponse::OkResponse(ok)),
        }))
    }
}

#[tonic::async_trait]
impl RateLimitService for Services {
    async fn should_rate_limit(
        &self,
        _: Request<RateLimitRequest>,
    ) -> Result<Response<RateLimitResponse>, Status> {
        let headers = [
            ("x-ratelimit-limit", "1000"),
            ("x-ratelimit-remaining", "999"),
            ("x-ratelimit-reset", "60"),
        ];
        Ok(Response::new(RateLimitResponse {
            overall_code: Code::Ok.into(),
            response_headers_to_add: headers.map(header).into(),
            ..RateLimitResponse::default()
        }))
    }
}

#[tonic::async_trait]
impl AccessLogService for Services {
    async fn stream_access_logs(
        &self,
        call: Request<Streaming<StreamAccessLogsMessage>>,
    ) -> Result<Response<StreamAccessLogsResponse>, Status> {
        let mut stream = call.into_inner();
        while stream.message().await?.is_some() {}
        Ok(Response::new(StreamAccessLogsResponse::default()))
    }
}
