//! Posts the deliveries that are due. Each receiver has a loop of its own, and replicas share the
//! work by claiming rows.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Client;
use reqwest::redirect::Policy;
use tokio::time::timeout;

use super::Outbox;
use crate::model::time::{HOUR, SECOND, Timestamp};
use crate::model::webhook::DeliveryStatus;
use crate::policy::webhook::Webhook;
use crate::store::{Attempt, DueDelivery, Result};
use crate::telemetry::{METRICS, Throttle, with_causes};

const TIMEOUT: Duration = Duration::from_secs(15);
/// After this, the attempt of a replica that has died is made again.
const CLAIM: i64 = 20 * SECOND;
const AT_ONCE: u64 = 32;
/// For retries, and for what other replicas have added.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const FIRST_BACK_OFF: i64 = 2 * SECOND;

impl Outbox {
    /// Runs for as long as it is polled. Without webhooks it only waits.
    pub async fn keep_sending(&self) {
        self.for_each_config(|webhooks| async move {
            join_all(
                webhooks
                    .all
                    .iter()
                    .map(|webhook| self.keep_sending_to(webhook)),
            )
            .await
        })
        .await;
    }

    async fn keep_sending_to(&self, webhook: &Webhook) {
        let client = Client::builder()
            .timeout(TIMEOUT)
            .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::none())
            .build();
        let client = match client {
            Ok(client) => client,
            Err(error) => {
                return tracing::error!("webhooks cannot be sent: {}", with_causes(&error));
            }
        };
        for outcome in ["delivered", "failed", "given_up"] {
            METRICS
                .webhook_attempts
                .with_label_values(&[webhook.authority(), outcome]);
        }
        loop {
            let news = self.has_news.notified();
            match self.send_due(&client, webhook).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => tracing::debug!(%error, "the outbox of webhooks is out of reach"),
            }
            let _ = timeout(POLL_INTERVAL, news).await;
        }
    }

    /// Returns whether there were any.
    async fn send_due(&self, client: &Client, webhook: &Webhook) -> Result<bool> {
        let receiver = webhook.id();
        // A read first, so that an idle outbox takes no turn as the writer.
        if !self
            .store
            .read()
            .await?
            .has_due_delivery(&receiver, Timestamp::now())
            .await?
        {
            return Ok(false);
        }
        let mut tx = self.store.write().await?;
        let now = Timestamp::now();
        let due = tx
            .claim_deliveries(&receiver, AT_ONCE, now, now.plus(CLAIM))
            .await?;
        tx.commit().await?;

        let attempts = join_all(due.into_iter().map(|one| attempt(client, webhook, one))).await;
        let mut tx = self.store.write().await?;
        tx.record_attempts(&attempts).await?;
        tx.commit().await?;
        Ok(!attempts.is_empty())
    }
}

async fn attempt(client: &Client, webhook: &Webhook, delivery: DueDelivery) -> Attempt {
    static LINES: Throttle = Throttle::per_second(1);
    let error = post(client, webhook, &delivery).await.err();
    let retry_at = next_attempt(&delivery, Timestamp::now());
    let (status, outcome, next_attempt_at) = match (&error, retry_at) {
        (None, _) => (DeliveryStatus::Delivered, "delivered", None),
        (Some(_), Some(_)) => (DeliveryStatus::Pending, "failed", retry_at),
        (Some(_), None) => (DeliveryStatus::Failed, "given_up", None),
    };
    let receiver = webhook.authority();
    METRICS
        .webhook_attempts
        .with_label_values(&[receiver, outcome])
        .inc();
    if let Some(error) = &error
        && LINES.allows()
    {
        tracing::warn!(receiver, id = delivery.id, %status, "a webhook was not delivered: {error}");
    }
    Attempt {
        id: delivery.id,
        status,
        error,
        next_attempt_at,
    }
}

/// An error is the sentence that the admin is shown. The response's body is never read.
async fn post(
    client: &Client,
    webhook: &Webhook,
    delivery: &DueDelivery,
) -> std::result::Result<(), String> {
    let (timestamp, signature) = webhook.sign(&delivery.id, &delivery.body, Timestamp::now());
    let request = client
        .post(webhook.url.clone())
        .header("content-type", "application/json")
        .header("webhook-id", &delivery.id)
        .header("webhook-timestamp", timestamp)
        .header("webhook-signature", signature)
        .body(delivery.body.clone());
    let response = request
        .send()
        .await
        .map_err(|error| with_causes(&error.without_url()))?;
    match response.status() {
        status if status.is_success() => Ok(()),
        status if status.is_redirection() => Err(format!(
            "the receiver answered {status}, and redirects are not followed"
        )),
        status => Err(format!("the receiver answered {status}")),
    }
}

/// The wait doubles up to an hour, and is spread so that a receiver that is back is not swamped.
/// `None` once the delivery's time is up.
fn next_attempt(delivery: &DueDelivery, now: Timestamp) -> Option<Timestamp> {
    let doublings = delivery.attempts.saturating_sub(1).min(20);
    let wait = (FIRST_BACK_OFF << doublings).min(HOUR);
    let next = now.plus(rand::random_range(wait * 3 / 4..=wait));
    (now < delivery.give_up_at).then_some(next.min(delivery.give_up_at))
}

#[cfg(test)]
mod tests {
    use super::next_attempt;
    use crate::model::time::{DAY, HOUR, SECOND, Timestamp};
    use crate::store::DueDelivery;

    #[test]
    fn a_delivery_is_tried_ever_less_often_until_its_time_is_up() {
        let mut delivery = DueDelivery {
            id: String::new(),
            body: String::new(),
            attempts: 1,
            give_up_at: Timestamp(3 * DAY),
        };
        let mut now = Timestamp(0);
        let mut waits = Vec::new();
        while let Some(next) = next_attempt(&delivery, now) {
            waits.push(next.0 - now.0);
            now = next;
            delivery.attempts += 1;
        }
        assert_eq!(now, delivery.give_up_at);
        assert!(waits[0] <= 2 * SECOND && waits[20] > HOUR / 2, "{waits:?}");
        assert!(waits.iter().all(|wait| *wait <= HOUR), "{waits:?}");
    }
}
