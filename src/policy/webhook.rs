//! The config's webhooks: which events each receiver wants, and how they are signed.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};
use url::Url;

use crate::model::time::{SECOND, Timestamp};
use crate::model::webhook::{EventId, QUOTA_THRESHOLD};

/// A secret, and the name of the variable that it came from.
#[derive(Clone)]
pub struct SigningKey {
    pub variable: String,
    pub signer: Hmac<Sha256>,
}

impl std::fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.variable)
    }
}

/// A process's variables never change.
impl PartialEq for SigningKey {
    fn eq(&self, other: &Self) -> bool {
        self.variable == other.variable
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Webhook {
    pub url: Url,
    /// Two during a rotation.
    pub keys: Vec<SigningKey>,
    pub event_types: Vec<&'static str>,
}

impl Webhook {
    pub fn wants(&self, event_type: &str) -> bool {
        self.event_types.contains(&event_type)
    }

    /// Its deliveries are stored under this, since the URL may hold a token.
    pub fn id(&self) -> String {
        hex::encode(&Sha256::digest(self.url.as_str())[..16])
    }

    pub fn delivery_id(&self, event: EventId) -> String {
        let hash = Sha256::new().chain_update(event.0.to_be_bytes());
        let digest = hash.chain_update(self.url.as_str()).finalize();
        format!("msg_{}", hex::encode(&digest[..16]))
    }

    /// For logs and metrics.
    pub fn authority(&self) -> &str {
        self.url.authority()
    }

    pub fn url_without_query(&self) -> &str {
        &self.url[..url::Position::AfterPath]
    }

    /// The values of `webhook-timestamp` and `webhook-signature`, as Standard Webhooks has them.
    pub fn sign(&self, id: &str, body: &str, now: Timestamp) -> (String, String) {
        let timestamp = (now.0 / SECOND).to_string();
        let sign = |key: &SigningKey| {
            let signer = key
                .signer
                .clone()
                .chain_update(format!("{id}.{timestamp}."));
            let signature = signer.chain_update(body).finalize().into_bytes();
            format!("v1,{}", STANDARD.encode(signature))
        };
        let signatures: Vec<String> = self.keys.iter().map(sign).collect();
        (timestamp, signatures.join(" "))
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Webhooks {
    pub all: Vec<Webhook>,
    /// Each request asks.
    pub wants_thresholds: bool,
}

impl Webhooks {
    pub fn new(all: Vec<Webhook>) -> Self {
        Self {
            wants_thresholds: all.iter().any(|webhook| webhook.wants(QUOTA_THRESHOLD)),
            all,
        }
    }

    pub fn wants(&self, event_type: &str) -> bool {
        self.all.iter().any(|webhook| webhook.wants(event_type))
    }
}
