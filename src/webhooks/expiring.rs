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
/// The pause is so many times as long as the search was, within these bounds.
const PAUSE_FACTOR: u32 = 200;
const MIN_PAUSE: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(3_600);

impl Outbox {
    /// Runs for as long as it is polled. Unless a webhook wants the event, it only waits.
    pub async fn keep_watching_expiries(&self) {
        self.for_each_config(|webhooks| async move {
            while webhooks.wants(KEY_EXPIRING) {
                let began = Instant::now();
                let pause = match self.tell_of_expiries(Timestamp::now()).await {
                    Ok(()) => began.elapsed() * PAUSE_FACTOR,
                    Err(error) => {
                        tracing::debug!(%error, "the keys could not be searched for expiries");
                        MIN_PAUSE
                    }
                };
                sleep(pause.clamp(MIN_PAUSE, MAX_PAUSE)).await;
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
