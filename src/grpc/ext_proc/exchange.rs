//! Moves one response through shaping, and re-checks its caller for as long as it lasts.
//!
//! Nothing of the upstream's body reaches the client unless a re-check made after it arrived
//! allows it. A JSON body is held until it is whole, so a refusal can still take its place. A
//! stream's headers go out at once, so a stream can only be ended.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep_until;

use super::ExtProc;
use super::stream::{ProcessingStream, StreamError, Trailers};
use crate::gateway::ShapingGrant;
use crate::model::problem::Problem;
use crate::model::time::Timestamp;
use crate::shaping::{
    BodyMode, EventShaper, HeaderEdits, MAX_BYTES, Overflow, Reservation, ResponseHead,
    ShapingContext, Unshapeable, Withheld,
};
use crate::telemetry::{METRICS, Throttle};

/// How often an idle stream is re-checked. A busy one is re-checked before it sends anything.
const RECHECK_INTERVAL: Duration = Duration::from_millis(400);
/// More than this is shaped on another thread, so that key checks on this one do not wait.
const INLINE_BYTES: usize = 32 << 10;

/// Why a response is not sent on. Except for `Stream`, none of it has been sent yet.
enum Abort {
    /// The caller is no longer allowed, or cannot be checked.
    RecheckFailed(Problem),
    Withheld(Withheld),
    Stream(StreamError),
}

impl From<Problem> for Abort {
    fn from(problem: Problem) -> Self {
        Self::RecheckFailed(problem)
    }
}

impl From<Withheld> for Abort {
    fn from(cause: Withheld) -> Self {
        Self::Withheld(cause)
    }
}

impl From<Unshapeable> for Abort {
    fn from(cause: Unshapeable) -> Self {
        Self::Withheld(cause.into())
    }
}

impl From<StreamError> for Abort {
    fn from(error: StreamError) -> Self {
        Self::Stream(error)
    }
}

pub struct Exchange {
    service: ExtProc,
    stream: ProcessingStream,
    shaping: Arc<ShapingContext>,
    head: Arc<ResponseHead>,
}

impl Exchange {
    pub async fn run(service: ExtProc, mut stream: ProcessingStream) -> Result<(), StreamError> {
        let (shaping, head) = stream.receive_head(&service.gateway).await?;
        let Some(shaping) = shaping else {
            let has_body = head.has_body;
            drop(head);
            stream.pass_through(has_body).await?;
            stream.wait_for_close().await;
            return Ok(());
        };
        let mut exchange = Self {
            service,
            stream,
            shaping: Arc::new(shaping),
            head: Arc::new(head),
        };
        match exchange.respond().await {
            Ok(()) => {}
            Err(Abort::RecheckFailed(problem)) => {
                exchange.withhold(Withheld::Unavailable, &problem).await?
            }
            Err(Abort::Withheld(cause)) => exchange.withhold(cause, &cause.problem()).await?,
            Err(Abort::Stream(error)) => return Err(error),
        }
        exchange.stream.wait_for_close().await;
        Ok(())
    }

    async fn recheck(&self) -> Result<ShapingGrant, Problem> {
        self.service
            .gateway
            .recheck(&self.shaping, Timestamp::now())
            .await
    }

    async fn respond(&mut self) -> Result<(), Abort> {
        let grant = self.recheck().await?;
        if !self.head.has_body {
            let edits = grant.shaper().header_edits(&self.shaping, &self.head);
            return Ok(self.stream.send_head(edits).await?);
        }
        let mode = grant.shaper().body_mode(&self.shaping, &self.head)?;
        let reservation = self.service.budget.reservation(grant.workspace());
        // A stream may last for days, and must not keep an old config alive.
        drop(grant);
        match mode {
            BodyMode::Buffered => self.send_buffered(reservation).await?,
            BodyMode::Events => {
                self.send_streamed(Some(EventShaper::new(reservation)))
                    .await?
            }
            BodyMode::PassThrough => self.send_streamed(None).await?,
        }
        Ok(())
    }

    /// Sends a refusal in the response's place, or the upstream's status without its body.
    async fn withhold(&mut self, cause: Withheld, problem: &Problem) -> Result<(), StreamError> {
        if cause.refuses(&self.shaping, &self.head) {
            let reply = self.service.gateway.refuse_response(&self.shaping, problem);
            return self.stream.send_local_reply(reply).await;
        }
        report_omitted_body(&self.shaping, cause);
        let edits = HeaderEdits::for_omitted_body(&self.shaping, &self.head, cause);
        self.stream.send_head(edits).await?;
        if self.head.has_body {
            self.stream.end_body(Trailers::Remove).await?;
        }
        Ok(())
    }

    async fn send_buffered(&mut self, mut reservation: Reservation) -> Result<(), Abort> {
        let body = self.receive_whole_body(&mut reservation).await?;
        let grant = self.recheck().await?;
        let edits = grant.shaper().header_edits(&self.shaping, &self.head);

        let shaping = self.shaping.clone();
        let head = self.head.clone();
        let shaped = run_sized(body.len(), move || {
            grant.shaper().shape_body(&shaping, &head, &body)
        })
        .await??;
        let sent = if self.shaping.is_head { "" } else { &shaped };
        if let Some(send_at) = reservation.schedule_send(sent.len(), Instant::now()) {
            reservation.resize(sent.len());
            sleep_until(send_at.into()).await;
        }
        self.stream.send_head(edits).await?;
        self.stream.send_body(sent.as_bytes()).await?;
        self.stream.end_body(Trailers::Remove).await?;
        Ok(())
    }

    async fn receive_whole_body(
        &mut self,
        reservation: &mut Reservation,
    ) -> Result<Vec<u8>, Abort> {
        let mut body = Vec::new();
        while !self.stream.body_ended() {
            body.extend(self.stream.receive_chunk().await?);
            if !body.is_empty() {
                self.head.check_json()?;
            }
            if body.len() > MAX_BYTES {
                return Err(Unshapeable::TooLarge.into());
            }
            // The shaped copy takes as much again.
            if !reservation.resize(2 * body.len()) {
                return Err(Withheld::Unavailable.into());
            }
        }
        Ok(body)
    }

    /// Without `events` the body is not read, and passes for as long as nothing is restricted.
    async fn send_streamed(&mut self, mut events: Option<EventShaper>) -> Result<(), StreamError> {
        self.stream.send_head(HeaderEdits::new(&self.head)).await?;
        if self.shaping.is_head {
            return self.stream.end_body(Trailers::Remove).await;
        }
        let trailers = if events.is_some() {
            Trailers::Remove
        } else {
            Trailers::Keep
        };
        // When the next delayed event may leave.
        let mut next_due: Option<Instant> = None;
        let ending = loop {
            if self.stream.body_ended() && next_due.is_none() {
                break "the upstream ended it";
            }
            let next_recheck = Instant::now() + RECHECK_INTERVAL;
            let wake = next_due.map_or(next_recheck, |due| due.min(next_recheck));
            let chunk = tokio::select! {
                chunk = self.stream.receive_chunk() => chunk?,
                () = sleep_until(wake.into()) => Vec::new(),
                () = self.service.draining.cancelled() => break "Keyward is stopping",
            };
            let grant = match self.recheck().await {
                Ok(grant) => grant,
                Err(problem) => break problem.code.as_str(),
            };
            let Some(mut shaper) = events.take() else {
                if grant.shaper().profile.restricts_anything() {
                    break "its profile now restricts a body that cannot be shaped";
                }
                self.stream.send_body(&chunk).await?;
                continue;
            };

            // The job takes the shaper and gives it back, since it may run on another thread.
            let job_bytes = chunk.len() + shaper.unsent_bytes();
            let (output, due, mut shaper) = run_sized(job_bytes, move || {
                let output = shaper.push(&chunk, &grant.shaper(), Instant::now());
                (output, shaper.next_due(&grant.shaper()), shaper)
            })
            .await?;
            report_dropped_events(std::mem::take(&mut shaper.dropped));
            next_due = due;
            events = Some(shaper);
            match output {
                Ok(output) => self.stream.send_body(&output).await?,
                Err(Overflow) => {
                    tracing::warn!(
                        "a stream was ended because it held back too many delayed events"
                    );
                    break "it held back too many events";
                }
            }
        };
        tracing::debug!(instance = %self.shaping.id(), reason = ending, "a stream has ended");
        self.stream.end_body(trailers).await
    }
}

/// Runs a job on this thread if it is small, and otherwise on a blocking one.
async fn run_sized<T: Send + 'static>(
    bytes: usize,
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StreamError> {
    if bytes <= INLINE_BYTES {
        return Ok(job());
    }
    Ok(tokio::task::spawn_blocking(job).await?)
}

fn report_omitted_body(shaping: &ShapingContext, cause: Withheld) {
    static LINES: Throttle = Throttle::per_second(100);
    METRICS
        .omitted_bodies
        .with_label_values(&[cause.label()])
        .inc();
    if LINES.allows() {
        tracing::info!(instance = %shaping.id(), "left out the body of a response: {cause}");
    }
}

fn report_dropped_events(events: u64) {
    static LINES: Throttle = Throttle::per_second(1);
    METRICS.dropped_events.inc_by(events);
    if events > 0 && LINES.allows() {
        tracing::warn!(
            events,
            "events were dropped: each needs a known name, and JSON as its data"
        );
    }
}
