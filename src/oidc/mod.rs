//! Signs a person in at an OpenID provider, by the authorization code flow with PKCE.
//!
//! [`RelyingParty::begin`] gives the URL to send the browser to, and a [`PendingSignIn`] that the
//! browser must bring back. [`RelyingParty::finish`] takes that with the provider's answer, on any
//! replica. The `oauth2` crate makes the flow's requests, and `jwt/` verifies the ID token.

mod discovery;
mod error;
mod identity;
mod provider;
mod tokens;

use oauth2::{CsrfToken, PkceCodeChallenge};
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, SemaphorePermit};
use url::Url;

use self::discovery::DiscoveryCache;
use self::error::SignInError;
pub use self::identity::VerifiedIdentity;
use self::identity::{check_id_token, merge_userinfo};
use crate::jwt::Verifier;
use crate::model::problem::Problem;
use crate::model::secret::KeyDigest;
use crate::model::time::Timestamp;
use crate::policy::issuer::OidcClient;

/// Anybody can begin a sign-in, so those that wait for a slow provider must not fill the admin port.
const MAX_CONCURRENT_SIGN_INS: usize = 32;

/// What ties the provider's answer to the browser that asked. Only that browser may hold it, and it
/// must not be able to change it.
#[derive(Serialize, Deserialize)]
pub struct PendingSignIn {
    issuer: String,
    client_id: String,
    state: String,
    nonce: String,
    pkce_verifier: String,
}

impl PendingSignIn {
    /// It compares digests, so the time that it takes says nothing about the state.
    pub fn has_state(&self, state: &str) -> bool {
        KeyDigest::of(self.state.as_bytes()) == KeyDigest::of(state.as_bytes())
    }
}

/// The query with which the provider sends the browser back. What it lacks is empty.
pub struct AuthorizationResponse<'a> {
    pub code: &'a str,
    pub iss: &'a str,
    pub error: &'a str,
    pub error_description: &'a str,
}

pub struct RelyingParty {
    discovery: DiscoveryCache,
    verifier: Verifier,
    permits: Semaphore,
}

impl RelyingParty {
    pub fn new() -> Self {
        Self {
            discovery: DiscoveryCache::default(),
            verifier: Verifier::default(),
            permits: Semaphore::new(MAX_CONCURRENT_SIGN_INS),
        }
    }

    pub async fn begin(&self, client: &OidcClient) -> Result<(Url, PendingSignIn), Problem> {
        let _permit = self.acquire_permit()?;
        let provider = self.discovery.get(client).await?;
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let pending = PendingSignIn {
            issuer: client.issuer.clone(),
            client_id: client.client_id.clone(),
            state: CsrfToken::new_random().into_secret(),
            nonce: CsrfToken::new_random().into_secret(),
            pkce_verifier: verifier.into_secret(),
        };
        let url = provider.authorization_url(client, &pending, challenge);
        Ok((url, pending))
    }

    /// The caller must have checked the response's `state` with [`PendingSignIn::has_state`].
    pub async fn finish(
        &self,
        client: &OidcClient,
        pending: &PendingSignIn,
        response: &AuthorizationResponse<'_>,
    ) -> Result<VerifiedIdentity, Problem> {
        // One provider's code must never be sent to another.
        if pending.issuer != client.issuer || pending.client_id != client.client_id {
            return Err(SignInError::ConfigChanged.into());
        }
        let _permit = self.acquire_permit()?;
        let provider = self.discovery.get(client).await?;
        provider.check_response(client, response)?;
        let tokens = provider.redeem_code(client, pending, response.code).await?;

        let issuer = provider.id_token_issuer(client);
        let id_token = tokens.id_token.as_bytes();
        let claims = self
            .verifier
            .verify(&issuer, id_token, Timestamp::now())
            .await?;
        check_id_token(&claims, pending)?;
        let mut claims = claims.into_fields();
        // A failure is not passed over: the missing claim may be one that limits the person.
        if client.reads_userinfo
            && let Some(userinfo) = provider.userinfo(&tokens.access_token).await?
        {
            merge_userinfo(&mut claims, userinfo)?;
        }
        Ok(VerifiedIdentity::new(client, claims))
    }

    fn acquire_permit(&self) -> Result<SemaphorePermit<'_>, SignInError> {
        self.permits.try_acquire().map_err(|_| SignInError::Busy)
    }
}
