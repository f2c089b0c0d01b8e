//! Tells of each key that is about to expire. A key that is made with less time left is told of at
//! once.

use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep};

use super::Outbox;
use crate::model::time::{DAY, Timestamp};
use crate::model::webhook::{Event, EventId, KEY_EXPIRING};
use crate::store::{ExpiringKey, Result};

const FIRST_NOTICE_DAYS: i64 = 14;
const LAST_NOTICE_DAYS: i64 = 1;
const PAUSE_FACTOR: u32 = 200;
const MIN_PAUSE: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(3_600);

impl Outbox {
    /// Runs for as long as it is polled. Unless a webhook wants the event, it only waits.
    pub async fn keep_watching_expiries(&self) {
        self.for_each_config(|webhooks| async move {
            let mut pause = Duration::ZERO;
            while webhooks.wants(KEY_EXPIRING) {
                let began = Instant::now();
                pause = match self.tell_of_expiries(Timestamp::now()).await {
                    Ok(()) => next_pause(pause, began.elapsed()),
                    Err(error) => {
                        tracing::debug!(%error, "the keys could not be searched for expiries");
                        MIN_PAUSE
                    }
                };
                sleep(pause).await;
            }
        })
        .await;
    }

    async fn tell_of_expiries(&self, now: Timestamp) -> Result<()> {
        let until = now.plus(FIRST_NOTICE_DAYS * DAY);
        let mut after = None;
        loop {
            let mut tx = self.store.read().await?;
            let mut keys = tx.expiring_keys(now, until, after.as_ref()).await?;
            drop(tx);
            let mut events: Vec<Event> = keys.iter().map(|key| to_event(key, now)).collect();
            events.retain(|event| !self.noticed.contains_key(&event.id));
            if !events.is_empty() {
                self.store(&events).await?;
            }
            for event in events {
                self.noticed.insert(event.id, ());
            }
            after = keys.pop();
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

/// Many times as long as the search was, so that searching costs little however many keys there
/// are. It at most doubles, since one search may merely have waited for the database.
fn next_pause(last_pause: Duration, search: Duration) -> Duration {
    (search * PAUSE_FACTOR)
        .min(last_pause * 2)
        .clamp(MIN_PAUSE, MAX_PAUSE)
}

fn to_event(key: &ExpiringKey, now: Timestamp) -> Event {
    let days = if key.expires_at <= now.plus(LAST_NOTICE_DAYS * DAY) {
        LAST_NOTICE_DAYS
    } else {
        FIRST_NOTICE_DAYS
    };
    Event {
        id: EventId::of(&format!(
            "{KEY_EXPIRING} {} {} {days}",
            key.id, key.expires_at.0
        )),
        r#type: KEY_EXPIRING.into(),
        timestamp: now,
        data: json!({
            "workspace": key.workspace,
            "key_id": key.id,
            "name": key.name,
            "subscriber": key.subscriber,
            "expires_at": key.expires_at,
            "within_days": days,
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses_after(searches_ms: &[u64]) -> Vec<u64> {
        let mut pause = Duration::ZERO;
        let mut pauses = Vec::new();
        for search in searches_ms {
            pause = next_pause(pause, Duration::from_millis(*search));
            pauses.push(pause.as_secs());
        }
        pauses
    }

    #[test]
    fn one_slow_search_does_not_put_off_the_next_for_long() {
        assert_eq!(pauses_after(&[20_000, 1, 20_000, 1]), [5, 5, 10, 5]);
    }

    #[test]
    fn searches_that_stay_slow_become_rare() {
        assert_eq!(pauses_after(&[300; 6]), [5, 10, 20, 40, 60, 60]);
        assert_eq!(pauses_after(&[60_000; 12]).last(), Some(&3_600));
    }
}
