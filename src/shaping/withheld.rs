//! The reasons for which a client does not get a response's body.

use crate::model::problem::{Code, Problem};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Withheld {
    /// The body is one record, and the caller may not see it.
    #[error("the profile hides its record")]
    Hidden,
    #[error(transparent)]
    Unshapeable(#[from] Unshapeable),
    #[error("there is no room for it, or its key could not be confirmed")]
    Unavailable,
}

/// What is wrong with the upstream's response. Clients are sent these messages.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unshapeable {
    #[error("it is compressed")]
    Compressed,
    #[error("it is partial")]
    Partial,
    #[error("it is not UTF-8")]
    Charset,
    #[error("it is not JSON")]
    NotJsonType,
    #[error("it is not JSON, or is nested too deep")]
    InvalidJson,
    #[error("it has no records where they were expected")]
    NoRecords,
    #[error("it is larger than 16 MiB")]
    TooLarge,
    #[error("it is not an event stream")]
    NotEventStream,
    #[error("it is not a success")]
    NotSuccess,
}

impl Withheld {
    /// The value of `x-keyward-body-omitted`, and of the metric's label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Hidden => "withheld",
            Self::Unshapeable(_) => "unshapeable",
            Self::Unavailable => "unavailable",
        }
    }

    /// The refusal, where one takes the response's place.
    pub fn problem(self) -> Problem {
        match self {
            Self::Hidden => Problem::not_found(),
            Self::Unshapeable(cause) => Code::UnshapeableResponse.because(format!(
                "The upstream's response cannot be shaped for this key: {cause}."
            )),
            Self::Unavailable => {
                Code::Unavailable.because("Too many responses are being shaped. Try again shortly.")
            }
        }
    }
}
