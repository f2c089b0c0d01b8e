//! Generates the lean views in `proto/`, and the servers that take them. It needs no `protoc`.

use tonic_build::manual::{Builder, Method, MethodBuilder, Service};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let views = protox::compile(["check.proto", "access_log.proto"], ["proto"])?;
    prost_build::Config::new().bytes(["."]).compile_fds(views)?;

    let check = method(
        "check",
        "Check",
        "CheckRequest",
        "crate::grpc::views::CheckResponse",
    );
    let logs = method(
        "stream_access_logs",
        "StreamAccessLogs",
        "AccessLogs",
        "envoy_types::pb::envoy::service::accesslog::v3::StreamAccessLogsResponse",
    );
    Builder::new().build_client(false).compile(&[
        Service::builder()
            .package("envoy.service.auth.v3")
            .name("Authorization")
            .method(check.build())
            .build(),
        Service::builder()
            .package("envoy.service.accesslog.v3")
            .name("AccessLogService")
            .method(logs.client_streaming().build())
            .build(),
    ]);
    Ok(())
}

fn method(name: &str, route: &str, view: &str, response: &str) -> MethodBuilder {
    Method::builder()
        .name(name)
        .route_name(route)
        .input_type(format!("crate::grpc::views::{view}"))
        .output_type(response)
        .codec_path("tonic_prost::ProstCodec")
}
