//! The console's forms that have made a write, so that sending one again makes no second.

use super::sql::sql;
use super::{Result, Tx};
use crate::model::time::{DAY, Timestamp};

impl Tx {
    /// Returns whether the number is new. A form is good only within its session, which is far shorter than a day.
    pub async fn claim_submission(&mut self, number: u128, now: Timestamp) -> Result<bool> {
        self.run(sql("DELETE FROM submissions WHERE at < ?").bind(now.plus(-DAY)))
            .await?;
        Ok(self
            .run(
                sql("INSERT INTO submissions VALUES (?, ?) ON CONFLICT DO NOTHING")
                    .bind(number)
                    .bind(now),
            )
            .await?
            == 1)
    }
}
