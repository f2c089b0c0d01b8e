//! The keys and routes of a benchmark, which key is next, and what each key has been sent.

use std::borrow::Cow;
use std::cell::Cell;
use std::ops::Range;

use anyhow::{Context, Result};
use serde_json::json;
use sha2::{Digest, Sha256, Sha512};

use super::template::Template;

/// Where a key and a route go in a request.
pub const KEY: &str = "<the key, which is as long as this, goes in this place>";
pub const ROUTE: &str = "<route>";
/// As long as [`ROUTE`].
pub const PUBLIC_ROUTE: &str = "visitor";
pub const HOST: &str = "api.example.com";
pub const PATH: &str = "/<route>/orders/1234567?expand=items";
/// What a client sends besides its key.
pub const HEADERS: [(&str, &str); 4] = [
    ("accept", "application/json"),
    ("accept-encoding", "gzip, deflate, br"),
    ("origin", "https://app.example.com"),
    (
        "user-agent",
        "Mozilla/5.0 (X11; Linux x86_64; rv:133.0) Gecko/20100101 Firefox/133.0",
    ),
];

const BASE62: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
/// A prime, so it visits every key in turn, and not in the order in which they lie in memory or on
/// disk.
const STRIDE: usize = 2_654_435_761;

pub struct Traffic {
    secrets: Vec<[u8; KEY.len()]>,
    routes: Vec<String>,
    last: Cell<usize>,
    /// Every request goes to one key.
    pub hot: bool,
    /// For each key, the requests that should have used its quota.
    charged: Vec<Cell<u32>>,
    checks: Cell<usize>,
}

impl Traffic {
    pub fn new(keys: usize, routes: usize) -> Self {
        let secrets = (0..keys).map(secret).collect();
        let routes = (0..routes).map(route).collect();
        Self {
            secrets,
            routes,
            last: Cell::new(0),
            hot: false,
            charged: vec![Cell::new(0); keys],
            checks: Cell::new(0),
        }
    }

    pub fn keys(&self) -> usize {
        self.secrets.len()
    }

    pub fn secrets(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.secrets.iter().map(|key| String::from_utf8_lossy(key))
    }

    /// The body that imports these keys.
    pub fn import_body(&self, keys: Range<usize>) -> String {
        let things = ["carts", "invoices", "orders", "products", "users"];
        let permissions =
            things.map(|thing| ["read", "write"].map(|verb| format!("shop:{thing}.{verb}")));
        let rules = json!({
            "permissions": permissions.as_flattened(),
            "allowed_origins": [
                "https://admin.example.com",
                "https://*.example.org",
                "https://app.example.com",
            ],
            "allowed_ips": ["198.51.100.0/24", "203.0.113.7", "2001:db8::/32", "127.0.0.0/8"],
        });
        let rules = rules.to_string();
        let row = |key: usize| {
            format!(
                r#"{{"name":"key-{key}","sha256":"{}",{}"#,
                hex::encode(Sha256::digest(self.secrets[key])),
                &rules[1..]
            )
        };
        format!(
            r#"{{"keys":[{}]}}"#,
            keys.map(row).collect::<Vec<_>>().join(",")
        )
    }

    /// The next key, whose quota the caller is about to use.
    pub fn next_key(&self) -> usize {
        if !self.hot {
            self.last.set((self.last.get() + STRIDE) % self.keys());
        }
        self.charged[self.last.get()].update(|count| count + 1);
        self.last.get()
    }

    /// A request with this key to any route, from a template with the markers [`KEY`] and
    /// [`ROUTE`].
    pub fn request(&self, template: &Template, key: usize) -> Vec<u8> {
        self.checks.update(|count| count + 1);
        template.with(&[
            &self.secrets[key],
            self.routes[rand::random_range(0..self.routes.len())].as_bytes(),
        ])
    }

    /// Notes a use of a key's quota that did not come from [`Self::next_key`].
    pub fn charge(&self, key: usize) {
        self.charged[key].update(|count| count + 1);
    }

    pub fn charged_to(&self, name: &str) -> Result<usize> {
        let count = name
            .strip_prefix("key-")
            .and_then(|key| self.charged.get(key.parse::<usize>().ok()?));
        Ok(count
            .with_context(|| format!("{name} is not one of the benchmark's keys"))?
            .get() as usize)
    }

    /// The requests made so far. Each leads to one Check.
    pub fn checks(&self) -> usize {
        self.checks.get()
    }
}

pub fn routes_section(routes: usize, fields: &str) -> String {
    let line = |index| {
        format!(
            "- {{path: '/{}/orders/{{id}}', methods: [GET], permission: 'shop:orders.read', \
             {fields}}}\n",
            route(index)
        )
    };
    if routes == 0 {
        String::new()
    } else {
        format!("routes:\n{}", (0..routes).map(line).collect::<String>())
    }
}

/// A further line for [`routes_section`].
pub fn public_route(fields: &str) -> String {
    format!("- {{path: '/{PUBLIC_ROUTE}/{{*rest}}', access: public, {fields}}}\n")
}

fn route(index: usize) -> String {
    format!("r{index:06}")
}

/// In the shape of a generated key, so that its checksum is verified as well.
fn secret(index: usize) -> [u8; KEY.len()] {
    let mut key = [0; KEY.len()];
    let (body, checksum) = key.split_at_mut(KEY.len() - 6);
    let digits = Sha512::digest(index.to_be_bytes())
        .into_iter()
        .map(|byte| BASE62[usize::from(byte) % 62]);
    let characters = b"kw_sk_".iter().copied().chain(digits);
    for (place, byte) in body.iter_mut().zip(characters) {
        *place = byte;
    }
    let mut sum = crc32fast::hash(body) as usize;
    for digit in checksum.iter_mut().rev() {
        *digit = BASE62[sum % 62];
        sum /= 62;
    }
    key
}
