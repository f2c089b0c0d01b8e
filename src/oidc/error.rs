//! Why a sign-in failed, in words for the person who tried.

use crate::jwt::http::HttpError;
use crate::model::problem::{Code, Problem};

/// Of what a provider says, a page shows this many characters.
const MAX_QUOTED_CHARS: usize = 400;

#[derive(Debug, thiserror::Error)]
pub enum SignInError {
    #[error("The identity provider's {endpoint} cannot be read. Keyward's log has the cause.")]
    Unreachable {
        endpoint: &'static str,
        source: HttpError,
    },
    #[error("The identity provider's {endpoint} cannot be used: {fault}.")]
    Unusable {
        endpoint: &'static str,
        fault: String,
    },
    #[error(
        "The identity provider calls itself `{}`. Keyward's `admin.oidc.issuer` must say exactly \
         that, and must name a single tenant.",
        quote(.0)
    )]
    IssuerMisnamed(String),
    #[error("The file in `admin.oidc.client_secret_file` is empty or cannot be read.")]
    SecretUnreadable,
    #[error("Too many people are signing in at once. Try again shortly.")]
    Busy,
    /// The provider's error code and its description.
    #[error("The identity provider refused the sign-in: {}", quote(.0))]
    Refused(String),
    #[error("This answer is not from the identity provider that was asked.")]
    OtherIssuer,
    #[error("The identity provider's answer has no code.")]
    NoCode,
    #[error("The identity provider's userinfo is about another person than its ID token.")]
    OtherSubject,
    #[error("Keyward's identity provider was changed during this sign-in. Try again.")]
    ConfigChanged,
}

fn quote(text: &str) -> String {
    text.chars().take(MAX_QUOTED_CHARS).collect()
}

/// Logs what the operator must mend. A refusal is not logged, since a client may have worded it.
impl From<SignInError> for Problem {
    fn from(error: SignInError) -> Self {
        let code = match &error {
            SignInError::Unreachable { endpoint, source } => {
                tracing::error!(error = %source, "the identity provider's {endpoint} failed");
                Code::Unavailable
            }
            SignInError::Unusable { .. }
            | SignInError::IssuerMisnamed(_)
            | SignInError::SecretUnreadable => {
                tracing::error!(error = ?error.to_string(), "single sign-on cannot work");
                Code::Unavailable
            }
            SignInError::Busy => Code::Unavailable,
            SignInError::Refused(_)
            | SignInError::OtherIssuer
            | SignInError::NoCode
            | SignInError::OtherSubject
            | SignInError::ConfigChanged => Code::KeyInvalid,
        };
        code.because(error.to_string())
    }
}
