//! What Envoy is told to do with a request.

use std::borrow::Cow;

use percent_encoding::{CONTROLS, percent_encode};
use smallvec::SmallVec;

use super::authorize::{Admission, RequestContext};
use crate::model::grpc;
use crate::model::problem::{CONTENT_TYPE, Code, Problem, RequestId};
use crate::policy::Policy;
use crate::policy::overrides::{OverrideSource, method_parameters};
use crate::policy::request::{Request, is_spelling_of};
use crate::policy::schemes;
use crate::shaping::ShapingContext;
use crate::telemetry::log_refusal;

/// How a response header meets the upstream's own of that name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    Replace,
    Append,
    ReplaceIfPresent,
}

#[derive(Debug)]
pub struct Decision {
    pub id: RequestId,
    /// In shadow mode too, where it is not acted on.
    pub refusal: Option<Code>,
    /// The status and body with which Envoy answers, in place of calling the upstream.
    pub answer: Option<(u16, String)>,
    /// Set on the request, replacing the client's.
    pub set_headers: Vec<(Cow<'static, str>, String)>,
    /// Never one that is also set, since Envoy would then remove it.
    pub remove_headers: Vec<String>,
    pub response_headers: Vec<(Cow<'static, str>, Cow<'static, str>, Merge)>,
    /// For Envoy's later filters and its access log.
    pub metadata: SmallVec<[(&'static str, String); 3]>,
}

impl Decision {
    pub(super) fn new(policy: &Policy) -> Self {
        let id = RequestId::generate();
        let mut response_headers = Vec::with_capacity(16);
        response_headers.push((
            policy.request_id_header.clone(),
            id.to_string().into(),
            Merge::Replace,
        ));
        Self {
            id,
            refusal: None,
            answer: None,
            set_headers: Vec::new(),
            remove_headers: Vec::new(),
            response_headers,
            metadata: SmallVec::new(),
        }
    }

    /// For a request that there is no time to look at.
    pub fn overloaded(policy: &Policy) -> Self {
        let problem = Code::Unavailable.because("Keyward is overloaded. Try again shortly.");
        let decision = Self {
            refusal: Some(problem.code),
            ..Self::new(policy)
        };
        super::count(None, decision.refusal);
        log_refusal(
            decision.id,
            &problem,
            true,
            format_args!("a request: too many are waiting"),
        );
        decision.refuse_http(problem)
    }

    pub(super) fn refuse(mut self, context: &RequestContext<'_>, problem: Problem) -> Self {
        if problem.code.status() == 401 {
            let challenge = schemes::challenge(&context.policy.key_sources.schemes);
            self.add_header("www-authenticate", challenge, Merge::Replace);
        }
        if context.is_grpc {
            self.refuse_grpc(problem)
        } else {
            self.refuse_http(problem)
        }
    }

    fn refuse_http(mut self, problem: Problem) -> Self {
        self.add_header("content-type", CONTENT_TYPE, Merge::Replace);
        self.add_refusal_headers(problem.code);
        Self {
            answer: Some((problem.code.status(), problem.to_json(self.id))),
            ..self
        }
    }

    fn refuse_grpc(mut self, problem: Problem) -> Self {
        for (name, value) in grpc::refusal_headers(&problem) {
            self.add_header(name, value, Merge::Replace);
        }
        self.add_refusal_headers(problem.code);
        Self {
            answer: Some((200, String::new())),
            ..self
        }
    }

    fn add_refusal_headers(&mut self, code: Code) {
        self.add_header("cache-control", "no-store", Merge::Replace);
        if matches!(code, Code::TooManyFailures | Code::Unavailable) {
            self.add_header("retry-after", "1", Merge::Replace);
        }
    }

    pub(super) fn add_header(
        &mut self,
        name: &'static str,
        value: impl Into<Cow<'static, str>>,
        merge: Merge,
    ) {
        self.response_headers
            .push((name.into(), value.into(), merge));
    }

    /// Adds to the one `Vary` of ours, since some caches read only the last.
    pub(super) fn vary_on(&mut self, mut names: String) {
        match self
            .response_headers
            .iter_mut()
            .find(|(name, ..)| *name == "vary")
        {
            Some((_, known, _)) => {
                names.push_str(", ");
                names.push_str(known);
                *known = names.into();
            }
            None => self.add_header("vary", names, Merge::Append),
        }
    }

    pub(super) fn answer_preflight(self) -> Self {
        Self {
            answer: Some((204, String::new())),
            ..self
        }
    }

    pub(super) fn identify(
        &mut self,
        context: &RequestContext<'_>,
        Admission {
            binding,
            permissions,
            ..
        }: Admission,
    ) {
        let Some(caller) = &context.caller else {
            return;
        };
        let (tenant, key) = (
            binding.other.as_ref().unwrap_or(&caller.tenant),
            caller.key(),
        );
        let identity = [
            ("x-keyward-org", Some(&*tenant.org)),
            ("x-keyward-workspace", Some(&*tenant.slug)),
            (
                "x-keyward-auth",
                Some(if key.is_some() { "key" } else { "site" }),
            ),
            ("x-keyward-key-id", key.map(|key| &*key.id)),
            ("x-keyward-role", key.and_then(|key| key.role.as_deref())),
            ("x-keyward-site", binding.site.as_deref()),
            (
                "x-keyward-subscriber",
                key.and_then(|key| key.subscriber.as_deref()),
            ),
        ];
        let metadata = key
            .iter()
            .flat_map(|key| &key.metadata)
            .map(|(name, value)| (String::from(&**name).into(), String::from(&**value)));
        self.set_headers.reserve(8);
        self.set_headers.extend(
            identity
                .into_iter()
                .filter_map(|(name, value)| Some((name.into(), value?.to_owned())))
                .chain(metadata),
        );
        self.set_headers
            .push(("x-keyward-permissions".into(), permissions));
    }

    /// Sends the response through the shaping service, and asks the upstream for one that can be shaped.
    pub(super) fn shape(&mut self, mut shaping: ShapingContext, context: &RequestContext<'_>) {
        let added = self
            .response_headers
            .iter()
            .filter(|(.., merge)| *merge != Merge::ReplaceIfPresent);
        shaping.response_headers = added
            .map(|(name, value, _)| (name.to_string(), value.to_string()))
            .collect();
        shaping.is_write = context.is_write;
        shaping.is_grpc = context.is_grpc;
        self.metadata.push(("shaping", shaping.to_text()));
        self.remove_headers
            .extend(["accept-encoding", "range", "if-range"].map(Into::into));
        // The upstream's validators are for a body that this client never sees, and would tell it of a withheld one.
        if !context.is_write {
            let conditions = [
                "if-none-match",
                "if-modified-since",
                "if-match",
                "if-unmodified-since",
            ];
            self.remove_headers.extend(conditions.map(Into::into));
        }
        // Only the body says whether a record is withheld.
        if shaping.is_head {
            self.set_headers.push((":method".into(), "GET".into()));
        }
    }

    /// Takes a key out of every place that is meant for one, whether or not it was the one used.
    pub(super) fn remove_credential(&mut self, context: &RequestContext<'_>) {
        let RequestContext {
            request, policy, ..
        } = context;
        let sources = &policy.key_sources;
        self.remove_headers.extend(
            sources
                .headers
                .iter()
                .filter(|name| request.headers.get(name).is_some())
                .cloned(),
        );
        if sources.owns_authorization(request, context.source) {
            self.remove_headers.push("authorization".into());
        }
        match sources.other_cookies(request) {
            Some(others) if others.is_empty() => self.remove_headers.push("cookie".into()),
            Some(others) => self
                .set_headers
                .push(("cookie".into(), header_text(others))),
            None => {}
        }
        // Envoy's own `query_parameters_to_remove` would sort and respell the rest of the query.
        if let Some(target) = sources
            .query_param
            .as_deref()
            .and_then(|name| request.target_without(name))
        {
            self.set_target(target);
        }
    }

    /// Takes out the overrides that did not pass. It follows [`Self::remove_credential`], which may have set the path.
    pub(super) fn remove_overrides(&mut self, context: &RequestContext<'_>) {
        for source in &context.dropped_overrides {
            match source {
                OverrideSource::Header(name) => self.remove_headers.push(name.clone()),
                OverrideSource::Query => {
                    let set = self.set_headers.iter().find(|(name, _)| name == ":path");
                    let target =
                        set.map_or(context.request.target, |(_, target)| target.as_bytes());
                    let request = Request {
                        target,
                        ..Request::default()
                    };
                    self.set_target(
                        request.target_keeping(|pair| method_parameters(pair).next().is_none()),
                    );
                }
                // Only a preflight's method is dropped, and only a POST's body is searched.
                OverrideSource::Body => {}
            }
        }
    }

    fn set_target(&mut self, target: Vec<u8>) {
        self.set_headers.retain(|(name, _)| name != ":path");
        self.set_headers.push((":path".into(), header_text(target)));
    }

    /// Removes each `x-keyward-*` header of the client's that is not being replaced. Some upstreams read `_` as `-`.
    pub(super) fn remove_forged_headers(&mut self, request: &Request<'_>) {
        const PREFIX: &str = "x-keyward-";
        let is_ours = |name: &&[u8]| {
            name.get(..PREFIX.len())
                .is_some_and(|start| is_spelling_of(start, PREFIX))
        };
        let forged = request.headers.names().filter(is_ours);
        let replaced = |name: &[u8]| {
            self.set_headers
                .iter()
                .any(|(set, _)| set.as_bytes().eq_ignore_ascii_case(name))
        };
        self.remove_headers.extend(
            forged
                .filter(|name| !replaced(name))
                .map(|name| String::from_utf8_lossy(name).into_owned()),
        );
    }
}

/// Envoy takes only UTF-8 from ext_authz.
fn header_text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|raw| percent_encode(raw.as_bytes(), CONTROLS).to_string())
}
