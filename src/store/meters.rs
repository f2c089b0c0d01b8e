//! Each day's use of each meter.

use std::collections::BTreeMap;

use super::bulk::row;
use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::meter::{MAX_SUM, MeterUse, REQUESTS};
use crate::model::names::WorkspaceId;
use crate::model::time::Timestamp;
use crate::model::usage::{Days, MeterItem};

/// Rows are locked in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct MeterDayId<'a> {
    pub workspace: WorkspaceId,
    pub credential: &'a str,
    pub day: Timestamp,
    pub meter: &'a str,
}

fn read_item(row: &Row) -> Result<MeterItem> {
    Ok(MeterItem {
        date: row.get::<Timestamp>("day")?.date().to_string(),
        meter: row.get("meter")?,
        quantity: row.get("quantity")?,
        estimated: row.get("estimated")?,
    })
}

impl Tx {
    /// Replicas share these rows, so call it as late in the transaction as can be.
    pub async fn add_to_meters(&mut self, days: &BTreeMap<MeterDayId<'_>, MeterUse>) -> Result<()> {
        let rows = days.iter().map(|(id, used)| {
            row! {
                "workspace_id" => id.workspace,
                "key_id" => id.credential,
                "day" => id.day,
                "meter" => id.meter,
                "quantity" => used.quantity,
                "estimated" => used.estimated,
                "prepaid" => used.prepaid,
            }
        });
        let least = if self.is_postgres() { "least" } else { "min" };
        let sums = ["quantity", "estimated", "prepaid"]
            .map(|name| format!("{name} = {least}(meter_days.{name} + excluded.{name}, {MAX_SUM})"))
            .join(", ");
        let add = format!("ON CONFLICT (workspace_id, key_id, day, meter) DO UPDATE SET {sums}");
        self.upsert("meter_days", rows.collect(), &add).await
    }

    /// The days on which the credential used a meter of the config, from the earliest.
    pub async fn meter_days(
        &mut self,
        workspace: WorkspaceId,
        credential: &str,
        days: Days,
    ) -> Result<Vec<MeterItem>> {
        let query = sql("SELECT day, meter, quantity, estimated FROM meter_days \
             WHERE workspace_id = ? AND key_id = ? AND day BETWEEN ? AND ? AND meter <> ? \
             ORDER BY day, meter")
        .bind(workspace)
        .bind(credential)
        .bind(days.first)
        .bind(days.last)
        .bind(REQUESTS);
        self.fetch_all(query, read_item).await
    }

    /// Deletes some of the days before `cutoff`, and returns how many.
    pub async fn expire_meter_days(&mut self, cutoff: Timestamp) -> Result<u64> {
        let query = sql(
            "DELETE FROM meter_days WHERE (workspace_id, key_id, day, meter) IN \
             (SELECT workspace_id, key_id, day, meter FROM meter_days WHERE day < ? LIMIT 1000)",
        );
        self.execute_and_count(query.bind(cutoff)).await
    }
}
