//! Finds the credential and the client's address in a request, and authenticates it.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::request::Parts;

use crate::manage::{Call, Manager, Result};
use crate::model::problem::Code;
use crate::model::time::Timestamp;
use crate::policy::request::Request;

/// The address at the other end of the connection. The listener adds it to each request.
#[derive(Debug, Clone, Copy)]
pub struct Peer(pub IpAddr);

/// The headers and peer address of an HTTP request, in the form that the gateway's policy reads.
pub fn headers_and_peer(head: &Parts) -> Request<'_> {
    let headers = head
        .headers
        .iter()
        .map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()))
        .collect();
    Request {
        headers,
        peer: head.extensions.get::<Peer>().map(|peer| peer.0),
        ..Request::default()
    }
}

pub async fn authenticate(manager: &Arc<Manager>, head: &Parts) -> Result<Call> {
    let request = headers_and_peer(head);
    let policy = manager.gateway.policy.load_full();
    let sources = &policy.key_sources;
    let credential = sources
        .in_header(&request)
        .or_else(|| sources.in_authorization_or_bearer(&request));
    let Some(credential) = credential else {
        return Err(Code::KeyMissing
            .because("Send the admin token, a JWT or a secret key as a bearer token."));
    };
    let client_ip = policy.trusted_proxies.client_address(&request);
    manager
        .authenticate(credential.text(), client_ip, Timestamp::now())
        .await
}
