//! An identity provider: it signs tokens, and publishes its keys on loopback.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};
use axum::{Json, Router};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::clock::since_epoch;
use super::{RUNTIME, block_on};

pub struct Issuer {
    addr: SocketAddr,
    key: EncodingKey,
    kid: String,
    endpoint: Arc<Mutex<JwksEndpoint>>,
    server: JoinHandle<()>,
}

#[derive(Default)]
struct JwksEndpoint {
    /// `None` while the endpoint is down.
    jwks: Option<Value>,
    fetches: usize,
}

impl Issuer {
    pub fn start() -> Self {
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let addr = listener.local_addr().unwrap();
        let endpoint = Arc::new(Mutex::new(JwksEndpoint::default()));
        let served = endpoint.clone();
        let router = Router::new().fallback(async move |headers: HeaderMap| {
            assert!(headers.contains_key("user-agent"));
            let mut served = served.lock().unwrap();
            served.fetches += 1;
            served.jwks.clone().map(Json).ok_or(StatusCode::BAD_GATEWAY)
        });
        let server = RUNTIME.spawn(async { axum::serve(listener, router).await.unwrap() });
        let mut issuer = Self {
            addr,
            key: new_key(),
            kid: String::new(),
            endpoint,
            server,
        };
        issuer.rotate();
        issuer
    }

    /// Signs with a new key from now on, and publishes only that one.
    pub fn rotate(&mut self) {
        self.key = new_key();
        self.kid = rand::random::<u64>().to_string();
        self.publish(Some(self.jwks()));
    }

    pub fn jwks(&self) -> Value {
        let mut jwk = Jwk::from_encoding_key(&self.key, Algorithm::ES256).unwrap();
        jwk.common.key_id = Some(self.kid.clone());
        json!({"keys": [{"kty": "from-the-future"}, jwk]})
    }

    /// Serves this key set, or with `None` answers 502.
    pub fn publish(&self, jwks: Option<Value>) {
        self.endpoint.lock().unwrap().jwks = jwks;
    }

    pub fn fetches(&self) -> usize {
        self.endpoint.lock().unwrap().fetches
    }

    /// The fields of a config section that trusts this issuer.
    pub fn trust(&self) -> String {
        format!(
            "jwks_url: 'http://{}/jwks', issuer: 'https://id.test', audience: keyward",
            self.addr
        )
    }

    /// Good standard claims, overlaid with these. A null leaves a claim out.
    pub fn claims(mut claims: Value) -> Value {
        let standard = json!({
            "iss": "https://id.test",
            "aud": "keyward",
            "sub": "u1",
            "exp": since_epoch().as_secs() + 600,
        });
        let fields = claims.as_object_mut().unwrap();
        for (name, value) in standard.as_object().unwrap() {
            fields.entry(name).or_insert(value.clone());
        }
        fields.retain(|_, value| !value.is_null());
        claims
    }

    pub fn sign(&self, claims: Value) -> String {
        let header = Header {
            kid: Some(self.kid.clone()),
            ..Header::new(Algorithm::ES256)
        };
        jsonwebtoken::encode(&header, &Self::claims(claims), &self.key).unwrap()
    }
}

fn new_key() -> EncodingKey {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    EncodingKey::from_ec_der(&pair.serialize_der())
}

impl Drop for Issuer {
    fn drop(&mut self) {
        self.server.abort();
    }
}
