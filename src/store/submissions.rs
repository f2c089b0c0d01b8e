//! The console's forms that have made a write, so that sending one again makes no second write.

use super::query::sql;
use super::{Result, Tx};
use crate::model::time::{DAY, Timestamp};

impl Tx {
    /// Records a form's number, and returns whether it is new.
    pub async fn claim_submission(&mut self, number: u128, now: Timestamp) -> Result<bool> {
        // A form is good only within its session, which is far shorter than a day.
        let expire = sql("DELETE FROM submissions WHERE at < ?").bind(now.plus(-DAY));
        self.execute(expire).await?;
        let claim =
            sql("INSERT INTO submissions (number, at) VALUES (?, ?) ON CONFLICT DO NOTHING")
                .bind(number)
                .bind(now);
        Ok(self.execute_and_count(claim).await? == 1)
    }
}
