//! The responses that Keyward has the proxy send in the upstream's place. The check, the rate limit
//! service and shaping all write their refusals here.

use std::borrow::Cow;

use crate::model::grpc;
use crate::model::problem::{CONTENT_TYPE, Code, Problem, RequestId};
use crate::policy::{Policy, schemes};

#[derive(Debug)]
pub struct LocalReply {
    pub status: u16,
    /// No name appears twice.
    pub headers: Vec<(Cow<'static, str>, Cow<'static, str>)>,
    pub body: String,
    /// `None` for the answer to a preflight.
    pub refusal: Option<Code>,
}

impl LocalReply {
    /// A problem document, or for a gRPC call, the HTTP status 200 with the refusal in headers.
    pub fn refusal(problem: &Problem, id: RequestId, is_grpc: bool) -> Self {
        let mut reply = Self::empty(200);
        reply.refusal = Some(problem.code);
        if is_grpc {
            for (name, value) in grpc::refusal_headers(problem) {
                reply.set_header(name, value);
            }
        } else {
            reply.status = problem.code.status();
            reply.body = problem.to_json(id);
            reply.set_header("content-type", CONTENT_TYPE);
        }
        reply.set_header("cache-control", "no-store");
        reply
    }

    /// Its CORS headers are among the decision's response headers.
    pub(super) fn preflight() -> Self {
        Self::empty(204)
    }

    fn empty(status: u16) -> Self {
        Self {
            status,
            headers: Vec::new(),
            body: String::new(),
            refusal: None,
        }
    }

    /// Adds `WWW-Authenticate` if the refusal is a 401.
    pub(super) fn add_challenge(&mut self, policy: &Policy, code: Code) {
        if code.status() == 401 {
            self.set_header(
                "www-authenticate",
                schemes::challenge(&policy.key_sources.schemes),
            );
        }
    }

    pub(super) fn set_header(
        &mut self,
        name: impl Into<Cow<'static, str>>,
        value: impl Into<Cow<'static, str>>,
    ) {
        let name = name.into();
        self.headers.retain(|(present, _)| *present != name);
        self.headers.push((name, value.into()));
    }
}
