//! Reads raw usage rows for the request log. Each filter has an index that keeps the rows in the
//! order of time.

use super::query::{SqlQuery, sql};
use super::values::Row;
use super::{Result, Tx};
use crate::model::names::WorkspaceId;
use crate::model::page::Page;
use crate::model::usage::{LogPosition, LoggedRequest, RequestQuery};

fn read_request(row: &Row) -> Result<LoggedRequest> {
    Ok(LoggedRequest {
        instance: hex::encode(row.get::<Vec<u8>>("request_id")?),
        occurred_at: row.get("occurred_at")?,
        key_id: row.get("key_id")?,
        subscriber: row.get("subscriber")?,
        site: row.get("site")?,
        method: row.get("method")?,
        endpoint: row.get("endpoint")?,
        path: row.get("path")?,
        status_code: row.get("status_code")?,
        refusal: row.get("refusal")?,
        response_time_ms: row.get("response_time_ms")?,
        request_bytes: row.get("request_bytes")?,
        response_bytes: row.get("response_bytes")?,
        rows_returned: row.get("rows_returned")?,
        ip_address: row.get("ip_address")?,
        user_agent: row.get("user_agent")?,
        quota_bucket: row.get("quota_bucket")?,
        billing_outcome: row.get("billing_outcome")?,
        billable_units: row.get("billable_units")?,
        meter: row.get("meter")?,
        quantity: row.get("quantity")?,
        estimated: row.get("estimated")?,
    })
}

/// Applies every filter but `instance`.
fn select_requests(
    workspace: WorkspaceId,
    filter: &RequestQuery,
    after: Option<LogPosition>,
) -> SqlQuery {
    let status = filter.status.map(|status| status.0);
    let mut query = sql(
        "SELECT request_id, occurred_at, key_id, subscriber, site, method, endpoint, path, \
         status_code, refusal, response_time_ms, request_bytes, response_bytes, rows_returned, \
         ip_address, user_agent, quota_bucket, billing_outcome, billable_units, meter, quantity, \
         estimated FROM usage_requests WHERE workspace_id = ?",
    )
    .bind(workspace)
    .push_if_some(" AND key_id = ?", filter.key_id.as_ref())
    .push_if_some(" AND status_code = ?", status)
    .push_if_some(" AND refusal = ?", filter.refusal.map(|code| code.as_str()))
    .push_if_some(" AND occurred_at >= ?", filter.from.map(|from| from.first));
    // SQLite uses a partial index only if the query repeats its condition.
    if status.is_some_and(|status| status != 200) {
        query = query.push(" AND status_code <> 200");
    }
    // One bound, since SQLite starts from only one.
    let ends = [filter.to.map(|to| to.last), after.map(|after| after.at)];
    query = query.push_if_some(" AND occurred_at <= ?", ends.into_iter().flatten().min());
    if let Some(after) = after {
        query = query
            .push(" AND NOT (occurred_at = ? AND request_id >= ?)")
            .bind(after.at)
            .bind(after.id.0);
    }
    query
}

impl Tx {
    /// Newest first.
    pub async fn requests(
        &mut self,
        workspace: WorkspaceId,
        filter: &RequestQuery,
        after: Option<LogPosition>,
    ) -> Result<Page<LoggedRequest>> {
        let select = || select_requests(workspace, filter, after);
        let mut requests;
        if let Some(id) = filter.instance {
            let with_id = || select().push(" AND request_id = ?").bind(id.0);
            let by_time = with_id().push(" AND occurred_at = ?").bind(id.time());
            requests = self.fetch_all(by_time, read_request).await?;
            if requests.is_empty() {
                let by_index = with_id().push(" AND has_random_id");
                requests = self.fetch_all(by_index, read_request).await?;
            }
        } else {
            let query = select()
                .push(" ORDER BY occurred_at DESC, request_id DESC LIMIT ?")
                .bind(filter.page.fetch_limit());
            requests = self.fetch_all(query, read_request).await?;
        }
        Ok(filter.page.paginate(requests, LoggedRequest::sort_key))
    }
}
