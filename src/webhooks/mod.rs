//! Webhooks, through an outbox in the database.
//!
//! An event becomes a row for each receiver that wants it: in the transaction of the write that it
//! tells of, or else through a short queue. `sender` posts the rows that are due. So no receiver
//! can delay a request or a write. `expiring` looks for the keys that are about to expire.

mod expiring;
mod sender;

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use tokio::sync::{Mutex, Notify, mpsc, watch};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::model::webhook::{Event, EventId};
use crate::policy::webhook::Webhooks;
use crate::store::{NewDelivery, Result, Store, Tx};

const MAX_QUEUED: usize = 10_000;
const MAX_BATCH: usize = 500;
const MAX_REMEMBERED: u64 = 200_000;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Outbox {
    store: Store,
    webhooks: watch::Sender<Arc<Webhooks>>,
    has_news: Notify,
    queue: mpsc::Sender<Event>,
    queued: Mutex<mpsc::Receiver<Event>>,
    /// Events that this process has noticed before. It only spares the database.
    noticed: Cache<EventId, ()>,
}

impl Outbox {
    pub fn new(store: Store, webhooks: Arc<Webhooks>) -> Self {
        let (queue, queued) = mpsc::channel(MAX_QUEUED);
        Self {
            store,
            webhooks: watch::Sender::new(webhooks),
            has_news: Notify::new(),
            queue,
            queued: Mutex::new(queued),
            noticed: Cache::new(MAX_REMEMBERED),
        }
    }

    /// After a reload.
    pub fn replace_webhooks(&self, webhooks: Arc<Webhooks>) {
        if **self.webhooks.borrow() != *webhooks {
            self.webhooks.send_replace(webhooks);
        }
    }

    /// They are sent if the transaction commits, and at once if [`Self::wake`] is called after that.
    pub async fn add(&self, tx: &mut Tx, events: &[Event]) -> Result<()> {
        let webhooks = self.webhooks.borrow().clone();
        let mut deliveries = Vec::new();
        for webhook in &webhooks.all {
            let receiver = webhook.id();
            for event in events.iter().filter(|event| webhook.wants(&event.r#type)) {
                deliveries.push(NewDelivery {
                    id: webhook.delivery_id(event.id),
                    receiver: receiver.clone(),
                    url: webhook.url_without_query(),
                    event_type: &event.r#type,
                    body: serde_json::to_string(event).unwrap_or_default(),
                    created_at: event.timestamp,
                });
            }
        }
        tx.add_deliveries(deliveries).await
    }

    pub fn wake(&self) {
        self.has_news.notify_waiters();
    }

    /// For an event that lasts, such as a window that is nearly used up. It never waits. If the
    /// queue is full, the event is left to whoever notices it next.
    pub fn notice(&self, id: EventId, describe: impl FnOnce() -> Event) {
        if !self.noticed.contains_key(&id) && self.queue.try_send(describe()).is_ok() {
            self.noticed.insert(id, ());
        }
    }

    /// Stores the queued events until `stop`, and then those that are left.
    pub async fn keep_storing(&self, stop: &CancellationToken) {
        let mut queued = self.queued.lock().await;
        let mut batch = Vec::new();
        loop {
            let received = stop.run_until_cancelled(queued.recv_many(&mut batch, MAX_BATCH));
            if received.await.is_none() {
                queued.close();
                if queued.recv_many(&mut batch, MAX_QUEUED).await == 0 {
                    return;
                }
            }
            while let Err(error) = self.store(&batch).await {
                tracing::debug!(%error, "events could not be stored for webhooks");
                if stop
                    .run_until_cancelled(sleep(RETRY_INTERVAL))
                    .await
                    .is_none()
                {
                    return;
                }
            }
            batch.clear();
        }
    }

    async fn store(&self, events: &[Event]) -> Result<()> {
        let mut tx = self.store.write().await?;
        self.add(&mut tx, events).await?;
        tx.commit().await?;
        self.wake();
        Ok(())
    }

    /// Runs `work` anew for each config, for as long as it is polled.
    async fn for_each_config<F: Future>(&self, work: impl Fn(Arc<Webhooks>) -> F) {
        let mut configs = self.webhooks.subscribe();
        loop {
            let webhooks = configs.borrow_and_update().clone();
            let work_then_wait = async {
                work(webhooks).await;
                std::future::pending::<()>().await;
            };
            tokio::select! {
                () = work_then_wait => {}
                _ = configs.changed() => {}
            }
        }
    }
}
