//! What the proxy is to do with a request, in terms of HTTP alone.

use std::borrow::Cow;

use super::local_reply::LocalReply;
use super::metering::MeteringMode;
use super::recheck::Admission;
use crate::model::entry::UsageContext;
use crate::model::problem::{Code, Problem, RequestId};
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::quota::{Descriptor, HoldTicket, SlotTicket};
use crate::shaping::ShapingContext;

/// A transport must act on every field, or say in [`ProxyFeatures`] that it cannot.
///
/// [`ProxyFeatures`]: crate::policy::request::ProxyFeatures
#[derive(Debug)]
pub struct Decision {
    pub id: RequestId,
    /// False with `auth.mode: off`.
    pub is_checked: bool,
    /// Why the request is refused. In shadow mode it is set too, but `local_reply` is not.
    pub refusal: Option<Code>,
    /// If set, the proxy answers with it and does not call the upstream.
    pub local_reply: Option<LocalReply>,
    /// Set on the request, replacing the client's.
    pub set_headers: Vec<(Cow<'static, str>, String)>,
    /// Removed from the request. Never one that is also set, since Envoy removes last.
    pub remove_headers: Vec<String>,
    /// For the upstream's response, or for the local reply.
    pub response_headers: Vec<ResponseHeader>,
    /// If set, the request is recorded once its response has ended.
    pub usage: Option<UsageContext>,
    /// If set, the quota is not spent yet, and must be before the upstream is called.
    pub quota: Option<Descriptor>,
    /// If set, the request holds slots, which must be released when it ends.
    pub slots: Option<SlotTicket>,
    /// If set, the request has holds, which must be settled when it ends.
    pub holds: Option<HoldTicket>,
    /// If set, the response must go through metering, before any shaping.
    pub metering: Option<MeteringMode>,
    /// If set, the response must go through shaping before the client sees any of it.
    pub shaping: Option<Box<ShapingContext>>,
    /// If set, a transport that can end an open stream does so once this fails its re-check.
    pub admission: Option<Admission>,
}

#[derive(Debug)]
pub struct ResponseHeader {
    pub name: Cow<'static, str>,
    pub value: Cow<'static, str>,
    pub merge: Merge,
}

/// What happens when the upstream's response has a header of the same name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    Replace,
    Append,
    /// As `Replace`, but the header is left out if the upstream sent none.
    ReplaceIfPresent,
}

impl Decision {
    /// Lets a request pass with nothing but its id added.
    pub fn new(policy: &Policy, now: Timestamp) -> Self {
        let id = RequestId::decided_at(now);
        let mut response_headers = Vec::with_capacity(16);
        response_headers.push(ResponseHeader {
            name: policy.request_id_header.clone(),
            value: id.to_string().into(),
            merge: Merge::Replace,
        });
        Self {
            id,
            is_checked: true,
            refusal: None,
            local_reply: None,
            set_headers: Vec::new(),
            remove_headers: Vec::new(),
            response_headers,
            usage: None,
            quota: None,
            slots: None,
            holds: None,
            metering: None,
            shaping: None,
            admission: None,
        }
    }

    /// The response headers that also belong on a reply that no upstream wrote.
    pub fn unconditional_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.response_headers
            .iter()
            .filter(|header| header.merge != Merge::ReplaceIfPresent)
            .map(|header| (&*header.name, &*header.value))
    }

    pub(super) fn refuse(&mut self, policy: &Policy, problem: &Problem, is_grpc: bool) {
        let mut reply = LocalReply::refusal(problem, self.id, is_grpc);
        reply.add_challenge(policy, problem.code);
        if matches!(problem.code, Code::TooManyFailures | Code::Unavailable) {
            reply.set_header("retry-after", "1");
        }
        self.refusal = Some(problem.code);
        self.local_reply = Some(reply);
    }

    pub(super) fn add_response_header(
        &mut self,
        name: &'static str,
        value: impl Into<Cow<'static, str>>,
        merge: Merge,
    ) {
        self.response_headers.push(ResponseHeader {
            name: name.into(),
            value: value.into(),
            merge,
        });
    }

    /// Keeps Keyward to one `Vary` header, since some caches read only the last.
    pub(super) fn add_vary(&mut self, mut names: String) {
        match self
            .response_headers
            .iter_mut()
            .find(|header| header.name == "vary")
        {
            Some(vary) => {
                names.push_str(", ");
                names.push_str(&vary.value);
                vary.value = names.into();
            }
            None => self.add_response_header("vary", names, Merge::Append),
        }
    }
}
