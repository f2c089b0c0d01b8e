//! An HTTP client, mostly of the REST API.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use axum::body::{Body, to_bytes};
use bytes::Bytes;
use hyper::http::response::Parts;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde_json::Value;

use super::process::HANG_TIMEOUT;

/// The one workspace that the benchmarks use.
pub const WORKSPACE: &str = "/v1/workspaces/acme";

#[derive(Clone)]
pub struct RestClient {
    pool: Client<HttpConnector, Body>,
    addr: SocketAddr,
    token: String,
    cookie: Option<String>,
    may_be_down: bool,
}

impl RestClient {
    pub fn new(addr: SocketAddr, token: &str) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        // Well before the server closes an idle connection, which could cross with a request. An
        // Envoy that is short of memory does so after 2 s.
        let pool = Client::builder(TokioExecutor::new())
            .pool_idle_timeout(std::time::Duration::from_millis(900))
            .build(connector);
        Self {
            pool,
            addr,
            token: token.into(),
            cookie: None,
            may_be_down: false,
        }
    }

    /// For an Envoy with the module, which a fault takes down whole. No answer then counts as 503.
    pub fn of_module(addr: SocketAddr) -> Self {
        Self {
            may_be_down: true,
            ..Self::new(addr, "")
        }
    }

    /// Any answer but a 2xx is an error.
    pub async fn call(&self, method: &str, path: &str, body: String) -> Result<Bytes> {
        let credential = match &self.cookie {
            Some(cookie) => ("cookie", cookie.clone()),
            None => ("authorization", format!("Bearer {}", self.token)),
        };
        let (head, body) = self.exchange(method, path, credential, body).await?;
        ensure!(
            head.status.is_success(),
            "{method} {path}: {}: {:.400}",
            head.status,
            String::from_utf8_lossy(&body)
        );
        Ok(body)
    }

    /// The same caller, signed in to the console.
    pub async fn signed_in(&self) -> Result<Self> {
        let form = ("content-type", "application/x-www-form-urlencoded".into());
        let (head, _) = self
            .exchange(
                "POST",
                "/console/sign-in",
                form,
                format!("token={}", self.token),
            )
            .await?;
        let cookie = head
            .headers
            .get("set-cookie")
            .context("the sign-in was refused")?
            .to_str()?;
        Ok(Self {
            cookie: cookie.split(';').next().map(Into::into),
            ..self.clone()
        })
    }

    /// For a client of Envoy: the status that this key gets.
    pub async fn status(&self, path: &str, key: &str) -> Result<u16> {
        Ok(self.answer(path, key).await?.0)
    }

    /// The same, with the body.
    pub async fn answer(&self, path: &str, key: &str) -> Result<(u16, Bytes)> {
        let exchange = self.exchange("GET", path, ("x-api-key", key.into()), String::new());
        match exchange.await {
            Ok((head, body)) => Ok((head.status.as_u16(), body)),
            Err(_) if self.may_be_down => Ok((503, Bytes::new())),
            Err(error) => Err(error),
        }
    }

    async fn exchange(
        &self,
        method: &str,
        path: &str,
        (name, value): (&str, String),
        body: String,
    ) -> Result<(Parts, Bytes)> {
        let request = hyper::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.addr));
        let request = request.header(name, value).body(Body::from(body))?;
        let exchange = async {
            let (head, body) = self.pool.request(request).await?.into_parts();
            anyhow::Ok((head, to_bytes(Body::new(body), usize::MAX).await?))
        };
        async { tokio::time::timeout(HANG_TIMEOUT, exchange).await? }
            .await
            .with_context(|| format!("{method} {path}"))
    }

    /// Returns the new key's id and secret.
    pub async fn create_key(&self, fields: Value) -> Result<(String, String)> {
        let made = self
            .send("POST", &format!("{WORKSPACE}/keys"), fields)
            .await?;
        Ok((text(&made, "id")?.into(), text(&made, "key")?.into()))
    }

    pub async fn send(&self, method: &str, path: &str, body: impl ToString) -> Result<Value> {
        Ok(serde_json::from_slice(
            &self.call(method, path, body.to_string()).await?,
        )?)
    }

    /// The items of every page. `path` has no query.
    pub async fn items(&self, path: &str) -> Result<Vec<Value>> {
        let mut items = Vec::new();
        let mut cursor = String::new();
        loop {
            let page = self.get(&format!("{path}?limit=500{cursor}")).await?;
            items.extend_from_slice(list(&page, "items")?);
            match page["next_cursor"].as_str() {
                Some(next) => cursor = format!("&cursor={next}"),
                None => return Ok(items),
            }
        }
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.send("GET", path, "").await
    }
}

/// The list under `name`.
pub fn list<'a>(answer: &'a Value, name: &str) -> Result<&'a [Value]> {
    answer[name]
        .as_array()
        .map(Vec::as_slice)
        .with_context(|| format!("no list `{name}` in {answer}"))
}

pub fn text<'a>(answer: &'a Value, name: &str) -> Result<&'a str> {
    answer[name]
        .as_str()
        .with_context(|| format!("no text `{name}` in {answer}"))
}

pub fn number(answer: &Value, name: &str) -> Result<usize> {
    answer[name]
        .as_u64()
        .map(|number| number as usize)
        .with_context(|| format!("no number `{name}` in {answer}"))
}
