//! Calls to the gRPC port that the shipped Envoy config never makes.

use envoy_types::pb::envoy::extensions::common::ratelimit::v3::{
    RateLimitDescriptor, rate_limit_descriptor::Entry,
};
use envoy_types::pb::envoy::service::auth::v3::{
    CheckRequest, authorization_client::AuthorizationClient,
};
use envoy_types::pb::envoy::service::ratelimit::v3::RateLimitRequest;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_service_client::RateLimitServiceClient;
use tonic::Code;
use tonic::transport::Channel;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::harness::{Keyward, block_on};

fn connect(keyward: &Keyward) -> Channel {
    let endpoint = Channel::from_shared(format!("http://{}", keyward.addr("grpc"))).unwrap();
    block_on(endpoint.connect()).unwrap()
}

#[test]
fn the_health_service_says_serving() {
    let keyward = Keyward::start(r#"routes: [{path: "/{*rest}"}]"#);
    let mut client = HealthClient::new(connect(&keyward));
    let health = block_on(client.check(HealthCheckRequest::default())).unwrap();
    assert_eq!(health.into_inner().status(), ServingStatus::Serving);
}

#[test]
fn an_empty_check_is_denied() {
    let keyward = Keyward::start(r#"routes: [{path: "/{*rest}"}]"#);
    let mut client = AuthorizationClient::new(connect(&keyward));
    // Envoy goes by this code alone, and takes its absence for a yes.
    let decision = block_on(client.check(CheckRequest::default())).unwrap();
    assert_ne!(decision.into_inner().status.unwrap().code, Code::Ok as i32);
}

#[test]
fn the_rate_limit_service_rejects_what_keyward_did_not_write() {
    let keyward = Keyward::start("routes: []");
    let mut client = RateLimitServiceClient::new(connect(&keyward));

    for (domain, value) in [
        ("elsewhere", "anything"),
        ("keyward", "not a quota"),
        ("keyward", ""),
    ] {
        let entries = vec![Entry {
            key: "quota".into(),
            value: value.into(),
        }];
        let descriptors = vec![RateLimitDescriptor {
            entries,
            ..Default::default()
        }];
        let request = RateLimitRequest {
            domain: domain.into(),
            descriptors,
            ..Default::default()
        };
        let error = block_on(client.should_rate_limit(request)).unwrap_err();
        assert_eq!(error.code(), Code::InvalidArgument);
    }
}
