//! Verifies JWTs against an issuer's published keys.

mod keys;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use serde_json::{Map, Value};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use self::keys::KeySet;
use crate::model::problem::{Code, Problem};
use crate::model::time::{MINUTE, SECOND, Timestamp};
use crate::policy::issuer::{Issuer, KeySource};

const MAX_TOKEN_BYTES: usize = 16 << 10;
/// However many unknown keys are presented, the issuer is asked no more often than this.
const FETCH_SPACING: Duration = Duration::from_millis(500);
/// After a failed fetch, tokens that the old keys verify do not wait for another for this long.
const FAILURE_PAUSE: Duration = Duration::from_secs(30);
const OPTIONAL_PATIENCE: Duration = Duration::from_millis(500);
/// How long the old keys serve while the issuer is away.
const MAX_STALE: Duration = Duration::from_secs(24 * 3600);

pub struct Claims {
    fields: Map<String, Value>,
    pub expires_at: Timestamp,
}

impl Claims {
    /// A name is tried whole, since namespaced claims hold dots, and then as a path.
    pub fn get(&self, name: &str) -> Option<&Value> {
        let nested = || {
            let (first, rest) = name.split_once('.')?;
            rest.split('.')
                .try_fold(self.fields.get(first)?, |object, part| object.get(part))
        };
        self.fields
            .get(name)
            .or_else(nested)
            .filter(|value| !value.is_null())
    }
}

fn invalid(reason: &str) -> Problem {
    Code::KeyInvalid.because(format!("This token is not valid: {reason}."))
}

/// Whether the token is a JWT at all.
pub fn is_jwt(token: &[u8]) -> bool {
    token.len() <= MAX_TOKEN_BYTES
        && token.starts_with(b"e")
        && token.split(|byte| *byte == b'.').count() == 3
}

/// The cached keys of one issuer.
#[derive(Default)]
pub struct Verifier(Arc<Keys>);

#[derive(Default)]
struct Keys {
    current: ArcSwapOption<KeySet>,
    /// When the last fetch began, and whether it worked. Fetches take turns by this lock.
    last_fetch: Mutex<Option<(Instant, bool)>>,
    /// A fetch is under way that no request has to wait for.
    renewing: AtomicBool,
}

impl Verifier {
    pub async fn verify(
        &self,
        issuer: &Issuer,
        token: &[u8],
        now: Timestamp,
    ) -> Result<Claims, Problem> {
        let header = jsonwebtoken::decode_header(token)
            .ok()
            .filter(|_| is_jwt(token));
        let header = header.ok_or_else(|| invalid("it is not a signed JWT"))?;
        let arrived = Instant::now();
        let cached = self
            .0
            .current
            .load_full()
            .filter(|keys| keys.source == issuer.keys && keys.fetched.elapsed() < MAX_STALE);
        let known = cached.and_then(|keys| Some((keys.verify(&header, token)?, keys.is_fresh())));
        let fields = match known {
            Some((fields, true)) => fields,
            stale => match (
                self.renewed(&issuer.keys, arrived, stale.is_some()).await,
                stale,
            ) {
                (Some(keys), _) => keys
                    .verify(&header, token)
                    .ok_or_else(|| invalid("no key of the issuer signed it"))?,
                (None, Some((fields, _))) => fields,
                (None, None) => {
                    return Err(Code::Unavailable
                        .because("The token issuer's keys cannot be fetched. Try again shortly."));
                }
            },
        };
        check_claims(fields, issuer, now)
    }

    /// The fetch is a task of its own, since Envoy gives up on a request sooner than a slow issuer answers. If it is
    /// `optional`, one request waits briefly for it, and the rest not at all.
    async fn renewed(
        &self,
        source: &KeySource,
        since: Instant,
        optional: bool,
    ) -> Option<Arc<KeySet>> {
        if optional && self.0.renewing.swap(true, Relaxed) {
            return None;
        }
        let (keys, source) = (self.0.clone(), source.clone());
        let fetching = tokio::spawn(async move {
            let fetched = keys.refresh(&source, since, optional).await;
            keys.renewing.fetch_and(!optional, Relaxed);
            fetched
        });
        if optional {
            timeout(OPTIONAL_PATIENCE, fetching).await.ok()?
        } else {
            fetching.await
        }
        .ok()?
    }
}

impl Keys {
    /// Keys that were fetched after `since`, so that a token from a key just published is never refused.
    async fn refresh(
        &self,
        source: &KeySource,
        since: Instant,
        optional: bool,
    ) -> Option<Arc<KeySet>> {
        let mut last_fetch = self.last_fetch.lock().await;
        match *last_fetch {
            Some((began, worked)) if began >= since => {
                return self
                    .current
                    .load_full()
                    .filter(|keys| worked && keys.source == *source);
            }
            Some((began, false)) if optional && began.elapsed() < FAILURE_PAUSE => return None,
            Some((began, _)) => tokio::time::sleep_until(began + FETCH_SPACING).await,
            None => {}
        }
        let began = Instant::now();
        let fetched = KeySet::fetch(source)
            .await
            .inspect_err(|error| tracing::error!(%error, "a JWKS could not be read"));
        *last_fetch = Some((began, fetched.is_ok()));
        fetched
            .ok()
            .map(Arc::new)
            .inspect(|keys| self.current.store(Some(keys.clone())))
    }
}

fn check_claims(
    fields: Map<String, Value>,
    issuer: &Issuer,
    now: Timestamp,
) -> Result<Claims, Problem> {
    let time = |name: &str| {
        fields
            .get(name)?
            .as_f64()
            .map(|seconds| Timestamp((seconds * SECOND as f64) as i64))
    };
    let is_audience = |value: &Value| *value == *issuer.audience;
    if fields
        .get("iss")
        .is_none_or(|found| *found != *issuer.issuer)
    {
        return Err(invalid("it is from another issuer"));
    }
    if !fields.get("aud").is_some_and(|found| {
        is_audience(found)
            || found
                .as_array()
                .is_some_and(|all| all.iter().any(is_audience))
    }) {
        return Err(invalid("it is meant for another audience"));
    }
    // The issuer's clock may be ahead, and a token is often used the moment it is made.
    if fields.contains_key("nbf") && time("nbf").is_none_or(|start| start > now.plus(MINUTE)) {
        return Err(invalid("its time has not begun"));
    }
    match time("exp") {
        None => Err(invalid("it has no expiry")),
        Some(expiry) if expiry <= now => Err(Code::KeyExpired.because("This token has expired.")),
        Some(expires_at) => Ok(Claims { fields, expires_at }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_fetch_that_hangs_outlives_its_request_and_holds_up_no_other() {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let source = KeySource::Url(
            format!("http://{}/", silent.local_addr().unwrap())
                .parse()
                .unwrap(),
        );
        let verifier = Verifier::default();

        assert!(
            verifier
                .renewed(&source, Instant::now(), true)
                .await
                .is_none()
        );
        assert!(
            verifier.0.last_fetch.try_lock().is_err(),
            "the fetch goes on"
        );
        assert!(matches!(
            futures_util::FutureExt::now_or_never(verifier.renewed(&source, Instant::now(), true)),
            Some(None)
        ));
        assert!(
            matches!(*verifier.0.last_fetch.lock().await, Some((_, false))),
            "its failure is remembered"
        );
    }
}
