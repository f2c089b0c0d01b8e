//! Sees one response through, and follows its key for as long as it lasts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ExtProc;
use super::wire::{Broken, Wire};
use crate::gateway::Caller;
use crate::model::problem::{Code, Problem};
use crate::model::profile::ProfileKind;
use crate::model::time::Timestamp;
use crate::policy::Policy;
use crate::policy::principal::Tenant;
use crate::shaping::{
    EventShaper, Head, MAX_BYTES, Overflow, Pseudonyms, Reservation, Shaper, ShapingContext,
    Withheld,
};
use crate::telemetry::{METRICS, Throttle};

/// How often an idle stream looks at its key. A busy one looks before it sends anything.
const FOLLOW_EVERY: Duration = Duration::from_millis(400);
/// More than this is shaped on another thread, so that key checks on this one do not wait.
const INLINE_BYTES: usize = 32 << 10;

/// Why a response is not sent on as it is being shaped.
enum Stop {
    /// The key is no longer good, or cannot be checked.
    Unconfirmed(Problem),
    Withheld(Withheld),
    Broken,
}

impl From<Problem> for Stop {
    fn from(problem: Problem) -> Self {
        Self::Unconfirmed(problem)
    }
}

impl From<Broken> for Stop {
    fn from(_: Broken) -> Self {
        Self::Broken
    }
}

fn unshapeable(cause: &'static str) -> Stop {
    Stop::Withheld(Withheld::Unshapeable(cause))
}

fn refusal(cause: Withheld) -> Problem {
    match cause {
        Withheld::Hidden => Problem::not_found(),
        Withheld::Unshapeable(cause) => Code::UnshapeableResponse.because(format!(
            "The upstream's response cannot be shaped for this key: {cause}."
        )),
        Withheld::Unavailable => {
            Code::Unavailable.because("Too many responses are being shaped. Try again shortly.")
        }
    }
}

/// The caller and the config at one moment.
struct Moment {
    shaping: Arc<ShapingContext>,
    policy: Arc<Policy>,
    caller: Caller,
    visited: Option<Arc<Tenant>>,
    pseudonyms: Pseudonyms,
}

impl Moment {
    fn shaper(&self) -> Shaper<'_> {
        let kind = if self.shaping.data_type.is_some() {
            ProfileKind::Historical
        } else {
            ProfileKind::Live
        };
        let viewer = self
            .shaping
            .viewer
            .as_ref()
            .filter(|viewer| viewer.expires_at > Timestamp::now().0);
        Shaper {
            profile: self
                .caller
                .profile(&self.policy, kind, self.visited.as_deref()),
            viewer,
            pseudonyms: &self.pseudonyms,
            nested: &self.shaping.nested,
        }
    }
}

async fn work<T: Send + 'static>(
    bytes: usize,
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Broken> {
    if bytes <= INLINE_BYTES {
        Ok(job())
    } else {
        tokio::task::spawn_blocking(job).await.map_err(|_| Broken)
    }
}

pub struct Exchange {
    service: ExtProc,
    wire: Wire,
    shaping: Arc<ShapingContext>,
}

impl Exchange {
    pub async fn run(service: ExtProc, mut wire: Wire) {
        let Ok((shaping, head)) = wire.open().await else {
            return;
        };
        let mut exchange = Self {
            service,
            wire,
            shaping: Arc::new(shaping),
        };
        let head = Arc::new(head);
        let answered = match exchange.answer(&head).await {
            Ok(()) => Ok(()),
            Err(stop) => exchange.answer_without_body(&head, stop).await,
        };
        if answered.is_ok() {
            exchange.wire.linger().await;
        }
    }

    async fn answer_without_body(&mut self, head: &Head, stop: Stop) -> Result<(), Broken> {
        let (cause, problem) = match stop {
            Stop::Broken => return Err(Broken),
            Stop::Unconfirmed(problem) => (Withheld::Unavailable, problem),
            Stop::Withheld(cause) => (cause, refusal(cause)),
        };
        if cause.refuses(&self.shaping, head) {
            self.wire.refuse(&self.shaping, &problem).await
        } else {
            self.wire.omit_body(&self.shaping, head, cause).await
        }
    }

    async fn moment(&self) -> Result<Moment, Problem> {
        let gateway = &self.service.gateway;
        let policy = gateway.policy.load_full();
        let caller = gateway
            .follow(&policy, &self.shaping, Timestamp::now())
            .await?;
        let visited = gateway.follow_visited(&self.shaping, &caller).await?;
        let pseudonyms = gateway.pseudonyms(visited.as_ref().unwrap_or(&caller.tenant));
        Ok(Moment {
            shaping: self.shaping.clone(),
            policy,
            caller,
            visited,
            pseudonyms,
        })
    }

    async fn answer(&mut self, head: &Arc<Head>) -> Result<(), Stop> {
        let moment = self.moment().await?;
        if !head.has_body {
            return Ok(self
                .wire
                .send_head(head, moment.shaper().hides_read(&self.shaping))
                .await?);
        }
        let restricted = moment.shaper().profile.restricts_anything();
        let reservation = self.service.budget.reservation(moment.caller.tenant.id);
        // A stream may last for days, and must not keep an old config alive.
        drop(moment);
        if self.shaping.data_type.is_some() || restricted && head.is_error() {
            return self.whole_body(head, reservation).await;
        }
        match head.check_events() {
            Ok(()) if head.is_success() => Ok(self
                .stream(head, Some(EventShaper::new(reservation)))
                .await?),
            events if restricted => Err(unshapeable(events.err().unwrap_or("it is not a success"))),
            _ => Ok(self.stream(head, None).await?),
        }
    }

    /// The headers wait for the body, so that a refusal can still take their place.
    async fn whole_body(
        &mut self,
        head: &Arc<Head>,
        mut reservation: Reservation,
    ) -> Result<(), Stop> {
        let mut body = Vec::new();
        while !self.wire.ended {
            body.extend(self.wire.chunk().await?);
            if !body.is_empty() {
                head.check_json().map_err(unshapeable)?;
            }
            if body.len() > MAX_BYTES {
                return Err(unshapeable("it is larger than 16 MiB"));
            }
            // The shaped copy takes as much again.
            if !reservation.resize(2 * body.len()) {
                return Err(Stop::Withheld(Withheld::Unavailable));
            }
        }
        let moment = self.moment().await?;
        let hides_read = moment.shaper().hides_read(&self.shaping);
        let shaping = work(body.len(), {
            let head = head.clone();
            move || moment.shaper().shape_body(&moment.shaping, &head, &body)
        });
        let shaped = shaping.await?.map_err(Stop::Withheld)?;
        let sent = if self.shaping.is_head { "" } else { &shaped };
        if let Some(turn) = reservation.turn_to_send(sent.len(), Instant::now()) {
            reservation.resize(sent.len());
            tokio::time::sleep_until(turn.into()).await;
        }
        self.wire.send_head(head, hides_read).await?;
        self.wire.send_body(sent.as_bytes()).await?;
        Ok(self.wire.end_body(false).await?)
    }

    /// Without `events` the body is not ours to read, and passes for as long as nothing is restricted.
    async fn stream(&mut self, head: &Head, mut events: Option<EventShaper>) -> Result<(), Broken> {
        self.wire.send_head(head, false).await?;
        if self.shaping.is_head {
            return self.wire.end_body(false).await;
        }
        let mut due = None;
        while !self.wire.ended || due.is_some() {
            let wake = due
                .into_iter()
                .fold(Instant::now() + FOLLOW_EVERY, Instant::min);
            let chunk = tokio::select! {
                chunk = self.wire.chunk() => chunk?,
                () = tokio::time::sleep_until(wake.into()) => Vec::new(),
                () = self.service.draining.cancelled() => break,
            };
            let Ok(moment) = self.moment().await else {
                break;
            };
            let Some(mut shaper) = events.take() else {
                if moment.shaper().profile.restricts_anything() {
                    break;
                }
                self.wire.send_body(&chunk).await?;
                continue;
            };
            let shaping = work(chunk.len() + shaper.unsent_bytes(), move || {
                let out = shaper.push(&chunk, &moment.shaper(), Instant::now());
                (out, shaper.next_due(&moment.shaper()), shaper)
            });
            let (out, next_due, mut shaper) = shaping.await?;
            note_dropped(std::mem::take(&mut shaper.dropped));
            (due, events) = (next_due, Some(shaper));
            match out {
                Ok(out) => self.wire.send_body(&out).await?,
                Err(Overflow) => {
                    tracing::warn!(
                        "a stream was ended because it held back too many delayed events"
                    );
                    break;
                }
            }
        }
        self.wire.end_body(events.is_none()).await
    }
}

fn note_dropped(events: u64) {
    static DROPS: Throttle = Throttle::per_second(1);
    METRICS.dropped_events.inc_by(events);
    if events > 0 && DROPS.allows() {
        tracing::warn!(
            events,
            "events were dropped: each needs a known name, and JSON as its data"
        );
    }
}
