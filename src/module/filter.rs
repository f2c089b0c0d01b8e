//! One request, from its headers to its end.
//!
//! A decision is a future that Envoy's worker polls. With its caller cached and its counters in this
//! process, the first poll finishes it. Otherwise the request is held, and the worker is woken to
//! poll again. Only [`Filter::carry_out`] can let a request go on.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;

use super::instance::Instance;
use super::report::Moment;
use super::request::CopiedRequest;
use super::stream::{Event, HeaderMap, Step, Stream};
use super::watcher::{TICK, Watch};
use super::{edits, report};
use crate::gateway::Decision;
use crate::model::time::Timestamp;
use crate::policy::overrides::is_body_worth_reading;
use crate::policy::request::{ProxyFeatures, Request};
use crate::telemetry::{METRICS, log_refusal};

/// As long as the Envoy config for ext_authz waits.
const DECISION_DEADLINE: Duration = Duration::from_secs(2);
/// As often as the Envoy config for ext_authz logs an open request.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

enum Phase {
    /// Before the request's headers, after its end, and after a failure.
    Closed,
    ReadingBody(CopiedRequest),
    Deciding {
        decision: BoxFuture<'static, Decision>,
        began: Instant,
    },
    /// It was refused for want of the decision, which is still to come.
    TimedOut(BoxFuture<'static, Decision>),
    Admitted(Decision),
    /// Its reply goes out at the next wake. Sent while Envoy is still parsing, it would close an
    /// HTTP/1 connection on which a body or another request follows.
    Refusing(Decision),
    Refused(Decision),
    /// It was admitted, and then reset.
    CutOff(Decision),
}

pub struct Filter {
    instance: &'static Instance,
    proxy: ProxyFeatures,
    phase: Phase,
    watch: Option<Arc<Watch>>,
    began: Instant,
    is_request_whole: bool,
    response_began: Option<Instant>,
}

impl Filter {
    pub fn new(instance: &'static Instance, proxy: ProxyFeatures) -> Self {
        Self {
            instance,
            proxy,
            phase: Phase::Closed,
            watch: None,
            began: Instant::now(),
            is_request_whole: false,
            response_began: None,
        }
    }

    pub fn handle(&mut self, event: Event, stream: &mut impl Stream) -> Step {
        match (event, &self.phase) {
            (Event::RequestHeaders { is_last }, _) => self.begin(stream, is_last),
            (Event::RequestBody { is_last }, _) => self.receive_body(stream, is_last),
            (Event::Wake, Phase::Deciding { .. }) => self.poll_decision(stream),
            (Event::Wake, Phase::Refusing(_)) => self.send_reply(),
            (Event::Wake, Phase::Admitted(_)) => self.attend(stream),
            (Event::ResponseHeaders, phase) => {
                if let Phase::Admitted(decision) = phase {
                    edits::edit_response(decision, stream);
                }
                self.response_began = Some(Instant::now());
                Step::Continue
            }
            (Event::LocalReply, Phase::Admitted(decision)) => {
                edits::name_request(decision, stream);
                Step::Hold
            }
            (Event::Complete, _) => {
                self.complete(stream);
                Step::Hold
            }
            (Event::Wake | Event::LocalReply, _) => Step::Hold,
        }
    }

    /// After a panic. What was decided before it is still reported at the request's end.
    pub fn fail(&mut self, stream: &impl Stream) -> Step {
        tracing::error!("a request has failed on a fault in the module");
        if let Phase::Admitted(_) = self.phase {
            return self.cut_off();
        }
        self.phase = match self.take_phase() {
            Phase::ReadingBody(_) | Phase::Deciding { .. } => Phase::Closed,
            Phase::Refusing(decision) => Phase::Refused(decision),
            other => other,
        };
        self.refuse_as_unavailable(stream)
    }

    fn begin(&mut self, stream: &mut impl Stream, is_last: bool) -> Step {
        self.is_request_whole = is_last;
        let request = CopiedRequest::new(stream, self.proxy, !is_last);
        if !is_last {
            let honoured = &self.instance.gateway.policy.load().body_overrides;
            if is_body_worth_reading(&request.borrow(Timestamp::now()), honoured) {
                self.phase = Phase::ReadingBody(request);
                return Step::ReadBody;
            }
        }
        self.decide(request, stream)
    }

    fn receive_body(&mut self, stream: &mut impl Stream, is_last: bool) -> Step {
        self.is_request_whole = is_last;
        if let Phase::Admitted(_) = self.phase {
            return Step::Continue;
        }
        let Phase::ReadingBody(request) = &mut self.phase else {
            return Step::Hold;
        };
        let has_room = request.add_body(stream, is_last);
        if has_room && !is_last {
            return Step::Hold;
        }
        let request = std::mem::take(request);
        self.decide(request, stream)
    }

    fn complete(&mut self, stream: &impl Stream) {
        self.watch = None;
        let elapsed = self.began.elapsed();
        match self.take_phase() {
            Phase::Closed | Phase::ReadingBody(_) => {}
            Phase::Deciding { decision, .. } | Phase::TimedOut(decision) => {
                report::report_abandoned(self.instance, decision, stream, elapsed);
            }
            Phase::Admitted(decision) | Phase::Refusing(decision) | Phase::Refused(decision) => {
                report::report_end(self.instance, decision, stream, elapsed, Moment::Ended);
            }
            Phase::CutOff(decision) => {
                report::report_end(self.instance, decision, stream, elapsed, Moment::CutOff);
            }
        }
    }

    fn take_phase(&mut self) -> Phase {
        std::mem::replace(&mut self.phase, Phase::Closed)
    }

    fn cut_off(&mut self) -> Step {
        if let Phase::Admitted(decision) = self.take_phase() {
            self.phase = Phase::CutOff(decision);
        }
        Step::Reset
    }

    fn decide(&mut self, request: CopiedRequest, stream: &mut impl Stream) -> Step {
        let instance = self.instance;
        let decision = Box::pin(async move {
            let now = Timestamp::now();
            instance.gateway.decide(&request.borrow(now), now).await
        });
        let began = Instant::now();
        self.phase = Phase::Deciding { decision, began };
        self.watch = Some(instance.watcher.watch(stream.waker()));
        self.poll_decision(stream)
    }

    fn poll_decision(&mut self, stream: &mut impl Stream) -> Step {
        let (
            Phase::Deciding {
                mut decision,
                began,
            },
            Some(watch),
        ) = (self.take_phase(), &self.watch)
        else {
            return Step::Reset;
        };
        let polled = {
            let _runtime = self.instance.runtime.enter();
            decision
                .as_mut()
                .poll(&mut Context::from_waker(&watch.waker))
        };
        let waited = began.elapsed();
        match polled {
            Poll::Ready(decision) => {
                METRICS.decision_seconds.observe(waited.as_secs_f64());
                self.carry_out(decision, stream)
            }
            Poll::Pending if waited >= DECISION_DEADLINE => {
                self.phase = Phase::TimedOut(decision);
                self.refuse_as_unavailable(stream)
            }
            Poll::Pending => {
                watch.state.lock().due_at = Some(began + DECISION_DEADLINE);
                self.phase = Phase::Deciding { decision, began };
                Step::Hold
            }
        }
    }

    fn carry_out(&mut self, mut decision: Decision, stream: &mut impl Stream) -> Step {
        if !edits::has_only_valid_headers(&decision) {
            tracing::error!(instance = %decision.id, "a decision had a header that cannot be sent");
            self.phase = Phase::Refused(decision);
            return self.refuse_as_unavailable(stream);
        }
        if decision.local_reply.is_some() {
            self.phase = Phase::Refusing(decision);
            stream.waker().wake();
            return Step::Hold;
        }
        edits::edit_request(&decision, stream);
        self.watch_admitted(&mut decision);
        self.phase = Phase::Admitted(decision);
        Step::Continue
    }

    fn send_reply(&mut self) -> Step {
        let Phase::Refusing(mut decision) = self.take_phase() else {
            return Step::Reset;
        };
        let reply = decision.local_reply.take();
        let reply = reply.map(|reply| edits::reply(&decision, reply));
        self.phase = Phase::Refused(decision);
        reply.map_or(Step::Reset, Step::Reply)
    }

    fn watch_admitted(&self, decision: &mut Decision) {
        let Some(watch) = &self.watch else {
            return;
        };
        let is_live = decision.usage.as_ref().is_some_and(|usage| usage.live);
        let needs_reports = is_live || decision.slots.is_some();
        let mut state = watch.state.lock();
        state.due_at = needs_reports.then(|| self.began + REPORT_INTERVAL);
        state.admission = decision.admission.take();
    }

    /// Does what the watcher has woken an admitted request for.
    fn attend(&mut self, stream: &mut impl Stream) -> Step {
        let (Phase::Admitted(decision), Some(watch)) = (&self.phase, &self.watch) else {
            return Step::Hold;
        };
        let now = Instant::now();
        let mut state = watch.state.lock();
        if let Some(problem) = state.refusal.take()
            && self.is_streaming(now)
            && !self.is_ended_by_shaping(decision)
        {
            drop(state);
            let details = format_args!("the rest of an open stream");
            log_refusal(decision.id, &problem, true, details);
            return self.cut_off();
        }
        if let Some(due_at) = state.due_at
            && due_at <= now
        {
            state.due_at = Some(due_at + REPORT_INTERVAL);
            drop(state);
            report::report_progress(self.instance, decision, stream, now - self.began);
        }
        Step::Hold
    }

    /// A request that only waits for its answer is no stream, and still gets it. That may be the
    /// very request that has rotated its key.
    fn is_streaming(&self, now: Instant) -> bool {
        !self.is_request_whole || self.response_began.is_some_and(|began| now - began >= TICK)
    }

    /// Once a `live` route's response has begun, ext_proc re-checks its caller too, and ends it
    /// cleanly.
    fn is_ended_by_shaping(&self, decision: &Decision) -> bool {
        let shaping = decision.shaping.as_ref();
        self.response_began.is_some() && shaping.is_some_and(|live| live.data_type.is_none())
    }

    fn refuse_as_unavailable(&self, stream: &impl Stream) -> Step {
        let request = Request {
            headers: stream.headers(HeaderMap::Request).into_iter().collect(),
            ..Request::default()
        };
        let mut refusal = self.instance.gateway.shed_load(request.is_grpc());
        match refusal.local_reply.take() {
            Some(reply) => Step::Reply(edits::reply(&refusal, reply)),
            None => Step::Reset,
        }
    }
}
