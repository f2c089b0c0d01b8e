//! An API key as its holder knows it.

use std::fmt;

use serde_json::Value;
use sha2::{Digest, Sha256};

/// An issued key. It displays as its secret.
pub struct Key {
    pub id: String,
    pub secret: String,
    /// Its path in the REST API.
    pub path: String,
}

impl Key {
    /// Reads the answer to a create or a rotate.
    pub fn issued(workspace: &str, answer: &Value) -> Self {
        let id = answer["id"].as_str().unwrap().to_owned();
        let secret = answer["key"].as_str().unwrap().to_owned();
        Self {
            path: format!("/v1/workspaces/{workspace}/keys/{id}"),
            id,
            secret,
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.secret)
    }
}

pub fn sha256_hex(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}
