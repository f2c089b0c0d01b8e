//! What all requests to an identity provider share.

use reqwest::{ClientBuilder, Response};
use url::Url;

use crate::telemetry::with_causes;

#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    /// It holds no URL, since that may have a password in it.
    #[error("{}", with_causes(.0))]
    Request(#[source] reqwest::Error),
    #[error("it is larger than {} KiB", .0 >> 10)]
    TooLarge(usize),
}

impl From<reqwest::Error> for HttpError {
    fn from(error: reqwest::Error) -> Self {
        Self::Request(error.without_url())
    }
}

/// If the config gave an `https` URL, the client never falls back to plain HTTP.
pub fn client_for(configured: &Url) -> ClientBuilder {
    reqwest::Client::builder()
        // Web application firewalls refuse a request without one.
        .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
        .https_only(configured.scheme() == "https")
}

pub async fn read_body(mut response: Response, max_bytes: usize) -> Result<Vec<u8>, HttpError> {
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > max_bytes {
            return Err(HttpError::TooLarge(max_bytes));
        }
    }
    Ok(bytes)
}
