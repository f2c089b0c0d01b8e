//! An OpenID provider's endpoints, and the requests that a sign-in makes to them.

use std::time::Duration;

use futures_util::future::BoxFuture;
use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse,
};
use oauth2::{
    AccessToken, AsyncHttpClient, AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret,
    CsrfToken, HttpRequest, HttpResponse, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl,
    RequestTokenError, Scope, StandardRevocableToken, TokenUrl,
};
use reqwest::RequestBuilder;
use reqwest::header::ACCEPT;
use reqwest::redirect::Policy as RedirectPolicy;
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use url::Url;

use super::error::SignInError;
use super::tokens::TokenAnswer;
use super::{AuthorizationResponse, PendingSignIn};
use crate::config::read_client_secret;
use crate::jwt::http::{self, HttpError};
use crate::policy::issuer::{
    ClientAuth, ClientSecretSource, GOOGLE_ISSUER, Issuer, JwksSource, OidcClient,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: usize = 128 << 10;

const DISCOVERY: &str = "discovery document";
const TOKEN: &str = "token endpoint";
const USERINFO: &str = "userinfo endpoint";

type Result<T> = std::result::Result<T, SignInError>;
type OAuthClient = oauth2::Client<
    BasicErrorResponse,
    TokenAnswer,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
>;

pub struct Tokens {
    pub id_token: String,
    pub access_token: AccessToken,
}

/// The discovery document. Its list of PKCE methods is not read, since Entra ID takes S256 without
/// listing it.
#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: Url,
    token_endpoint: Url,
    jwks_uri: Url,
    userinfo_endpoint: Option<Url>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    authorization_response_iss_parameter_supported: Option<bool>,
}

pub struct Provider {
    metadata: Metadata,
    /// It follows no redirect, so a secret goes only where the discovery document says.
    http: reqwest::Client,
}

impl Provider {
    pub async fn discover(client: &OidcClient) -> Result<Self> {
        let http = http::client_for(&client.discovery_url)
            .timeout(REQUEST_TIMEOUT)
            .redirect(RedirectPolicy::none())
            .build()
            .map_err(|error| unreachable(DISCOVERY, error.into()))?;
        let request = http.get(client.discovery_url.clone());
        let metadata: Metadata = fetch_json(DISCOVERY, request).await?;
        if metadata.issuer != client.issuer {
            return Err(SignInError::IssuerMisnamed(metadata.issuer));
        }
        // The client above guards the other endpoints, but it does not call these two.
        for url in [&metadata.authorization_endpoint, &metadata.jwks_uri] {
            if url.scheme() != "https" && url.scheme() != client.discovery_url.scheme() {
                return Err(unusable(DISCOVERY, "it names an endpoint without TLS"));
            }
        }
        Ok(Self { metadata, http })
    }

    pub fn authorization_url(
        &self,
        client: &OidcClient,
        pending: &PendingSignIn,
        challenge: PkceCodeChallenge,
    ) -> Url {
        let endpoint = AuthUrl::from_url(self.metadata.authorization_endpoint.clone());
        let oauth = oauth_client(client).set_auth_uri(endpoint);
        let mut request = oauth
            .authorize_url(|| CsrfToken::new(pending.state.clone()))
            .add_scopes(client.scopes.iter().cloned().map(Scope::new))
            .add_extra_param("nonce", pending.nonce.as_str())
            .set_pkce_challenge(challenge);
        for (name, value) in &client.parameters {
            request = request.add_extra_param(name.as_str(), value.as_str());
        }
        request.url().0
    }

    /// Fails unless the response holds a code, and is this provider's by RFC 9207.
    pub fn check_response(
        &self,
        client: &OidcClient,
        response: &AuthorizationResponse<'_>,
    ) -> Result<()> {
        if !response.iss.is_empty() && response.iss != client.issuer {
            return Err(SignInError::OtherIssuer);
        }
        // Nothing is redeemed after an error, so it is shown even if it lacks `iss`.
        if !response.error.is_empty() {
            let mut refusal = response.error.to_owned();
            if !response.error_description.is_empty() {
                refusal = format!("{refusal}: {}", response.error_description);
            }
            return Err(SignInError::Refused(refusal));
        }
        let sends_iss = self.metadata.authorization_response_iss_parameter_supported;
        if response.iss.is_empty() && sends_iss == Some(true) {
            return Err(SignInError::OtherIssuer);
        }
        if response.code.is_empty() {
            return Err(SignInError::NoCode);
        }
        Ok(())
    }

    pub async fn redeem_code(
        &self,
        client: &OidcClient,
        pending: &PendingSignIn,
        code: &str,
    ) -> Result<Tokens> {
        let mut oauth = oauth_client(client)
            .set_token_uri(TokenUrl::from_url(self.metadata.token_endpoint.clone()))
            .set_auth_type(self.auth_type(client));
        if let Some(source) = &client.secret {
            oauth = oauth.set_client_secret(load_secret(source)?);
        }
        let response = oauth
            .exchange_code(AuthorizationCode::new(code.into()))
            .set_pkce_verifier(PkceCodeVerifier::new(pending.pkce_verifier.clone()))
            .request_async(self)
            .await
            .map_err(token_error)?;
        let Some(id_token) = response.id_token else {
            return Err(unusable(TOKEN, "it sent no ID token"));
        };
        Ok(Tokens {
            id_token,
            access_token: response.access_token,
        })
    }

    fn auth_type(&self, client: &OidcClient) -> AuthType {
        let methods = &self.metadata.token_endpoint_auth_methods_supported;
        let offers = |method: ClientAuth| {
            let mut names = methods.iter().flatten();
            names.any(|name| name == method.as_str())
        };
        let offers_only_post = offers(ClientAuth::Post) && !offers(ClientAuth::Basic);
        match client.client_auth {
            Some(ClientAuth::Post) => AuthType::RequestBody,
            None if offers_only_post => AuthType::RequestBody,
            Some(ClientAuth::Basic) | None => AuthType::BasicAuth,
        }
    }

    pub fn id_token_issuer(&self, client: &OidcClient) -> Issuer {
        let mut names = vec![client.issuer.clone()];
        // Google documents that its tokens may have either spelling.
        if client.issuer == GOOGLE_ISSUER {
            names.push("accounts.google.com".into());
        }
        Issuer {
            keys: JwksSource::Url(self.metadata.jwks_uri.clone()),
            names,
            audiences: vec![client.client_id.clone()],
            audience_claim: "aud".into(),
        }
    }

    /// `None` if the provider has no such endpoint.
    pub async fn userinfo(&self, token: &AccessToken) -> Result<Option<Map<String, Value>>> {
        let Some(url) = &self.metadata.userinfo_endpoint else {
            return Ok(None);
        };
        let request = self.http.get(url.clone()).bearer_auth(token.secret());
        fetch_json(USERINFO, request).await.map(Some)
    }
}

/// `oauth2` has this only for an older `reqwest`, and without a bound on the body.
impl<'c> AsyncHttpClient<'c> for Provider {
    type Error = HttpError;
    type Future = BoxFuture<'c, std::result::Result<HttpResponse, HttpError>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(async move {
            let mut response = self.http.execute(request.try_into()?).await?;
            let mut answer = HttpResponse::default();
            *answer.status_mut() = response.status();
            *answer.headers_mut() = std::mem::take(response.headers_mut());
            *answer.body_mut() = http::read_body(response, MAX_RESPONSE_BYTES).await?;
            Ok(answer)
        })
    }
}

fn oauth_client(client: &OidcClient) -> OAuthClient {
    OAuthClient::new(ClientId::new(client.client_id.clone()))
        .set_redirect_uri(RedirectUrl::from_url(client.redirect_url.clone()))
}

fn load_secret(source: &ClientSecretSource) -> Result<ClientSecret> {
    let secret = match source {
        ClientSecretSource::Value(secret) => secret.clone(),
        ClientSecretSource::File(file) => {
            read_client_secret(file).map_err(|_| SignInError::SecretUnreadable)?
        }
    };
    Ok(ClientSecret::new(secret.expose_secret().into()))
}

async fn fetch_json<T: DeserializeOwned>(
    endpoint: &'static str,
    request: RequestBuilder,
) -> Result<T> {
    let response = request.header(ACCEPT, "application/json").send().await;
    let response = response.map_err(|error| unreachable(endpoint, error.into()))?;
    if !response.status().is_success() {
        let fault = format!("it answers {}", response.status());
        return Err(unusable(endpoint, fault));
    }
    let body = http::read_body(response, MAX_RESPONSE_BYTES).await;
    let body = body.map_err(|error| unreachable(endpoint, error))?;
    // The parser's own message is dropped, since it may quote the body.
    serde_json::from_slice(&body)
        .map_err(|_| unusable(endpoint, "it is not the JSON that OpenID Connect defines"))
}

fn token_error(error: RequestTokenError<HttpError, BasicErrorResponse>) -> SignInError {
    match error {
        RequestTokenError::ServerResponse(refusal) => SignInError::Refused(refusal.to_string()),
        RequestTokenError::Request(source) => unreachable(TOKEN, source),
        // The parser's own message is dropped, since it may quote a token.
        RequestTokenError::Parse(..) => unusable(TOKEN, "it is not the JSON that OAuth defines"),
        RequestTokenError::Other(fault) => unusable(TOKEN, fault),
    }
}

fn unreachable(endpoint: &'static str, source: HttpError) -> SignInError {
    SignInError::Unreachable { endpoint, source }
}

fn unusable(endpoint: &'static str, fault: impl Into<String>) -> SignInError {
    let fault = fault.into();
    SignInError::Unusable { endpoint, fault }
}
