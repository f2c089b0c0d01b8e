//! The deliveries of webhooks, for the admin token alone.

use serde_json::Map;

use super::transaction::Mode;
use super::{Call, Result, or_no_such};
use crate::model::form::Input;
use crate::model::page::Page;
use crate::model::problem::Code;
use crate::model::webhook::{Delivery, DeliveryQuery};

impl Call {
    pub async fn deliveries(&self, query: Input<DeliveryQuery>) -> Result<Page<Delivery>> {
        let mut tx = self.begin_on_platform(Mode::Read).await?;
        Ok(tx.db.deliveries(&query.into_result()?).await?)
    }

    /// Has it sent again with the same id, whatever its status.
    pub async fn retry_delivery(&self, id: &str) -> Result<Delivery> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        let delivery = or_no_such("delivery", tx.db.retry_delivery(id, self.now).await?)?;
        let mut webhooks = self.policy.webhooks.all.iter();
        if !webhooks.any(|webhook| webhook.url_without_query() == delivery.url) {
            return Err(Code::NotFound.because("This delivery's URL is no longer in the config."));
        }
        tx.audit_action("webhook.retried", id, Map::new());
        tx.commit().await?;
        Ok(delivery)
    }
}
