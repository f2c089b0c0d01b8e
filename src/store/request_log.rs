//! Reads raw usage rows for the request log.
//!
//! Each index of the rows begins with the workspace and ends with the time, and another would slow
//! ingest. So a page that spans workspaces or statuses is merged from a range of an index for each,
//! and a filter that has no index reads a bounded number of rows.

use std::cmp::Reverse;

use super::query::{SqlQuery, sql};
use super::values::Row;
use super::{Result, TenantFilter, Tx};
use crate::model::names::{Slug, WorkspaceId};
use crate::model::page::{Cursor, Page};
use crate::model::problem::RequestId;
use crate::model::tenant::Workspace;
use crate::model::time::Timestamp;
use crate::model::usage::{LogPosition, LoggedRequest, RequestQuery, WorkspaceRequestQuery};

/// How many rows of a source one page reads for a filter that has no index.
const MAX_SCANNED_ROWS: u64 = 50_000;

/// Rows that one range of an index has in the order of time.
pub struct LogSource {
    pub workspace: WorkspaceId,
    slug: Slug,
    status: Option<u64>,
    /// None of its rows that match is later.
    newest: Timestamp,
}

fn read_request(row: &Row, workspace: &Slug) -> Result<LoggedRequest> {
    Ok(LoggedRequest {
        instance: hex::encode(row.get::<Vec<u8>>("request_id")?),
        occurred_at: row.get("occurred_at")?,
        workspace: workspace.clone(),
        key_id: row.get("key_id")?,
        key_name: row.get("key_name")?,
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

/// The conditions that an index serves.
#[derive(Clone, Copy)]
struct IndexRange<'a> {
    filter: &'a RequestQuery,
    status: Option<u64>,
    earliest: Option<Timestamp>,
    after: Option<LogPosition>,
    /// The `instance` does not begin with its time.
    has_random_id: bool,
}

impl<'a> IndexRange<'a> {
    fn new(filter: &'a RequestQuery, after: Option<LogPosition>) -> Self {
        Self {
            filter,
            status: filter.status.map(|status| status.0),
            earliest: filter.from.map(|from| from.first),
            after,
            has_random_id: false,
        }
    }

    /// Where to look next if the range has no row.
    fn fallback(self) -> Option<Self> {
        self.filter.instance.map(|_| Self {
            has_random_id: true,
            ..self
        })
    }

    fn restrict(self, query: SqlQuery) -> SqlQuery {
        let filter = self.filter;
        let mut query = query
            .push_if_some(" AND key_id = ?", filter.key_id.as_ref())
            .push_if_some(" AND status_code = ?", self.status)
            .push_if_some(" AND refusal = ?", filter.refusal.map(|code| code.as_str()))
            .push_if_some(" AND request_id = ?", filter.instance.map(|id| id.0))
            .push_if_some(" AND occurred_at >= ?", self.earliest);
        // SQLite uses a partial index only if the query repeats its condition.
        if self.status.is_some_and(|status| status != 200) {
            query = query.push(" AND status_code <> 200");
        }
        if self.has_random_id {
            query = query.push(" AND has_random_id");
        } else {
            query =
                query.push_if_some(" AND occurred_at = ?", filter.instance.map(RequestId::time));
        }
        // One bound, since SQLite starts from only one.
        let ends = [filter.to.map(|to| to.last), self.after.map(|row| row.at)];
        query = query.push_if_some(" AND occurred_at <= ?", ends.into_iter().flatten().min());
        if let Some(after) = self.after {
            query = query
                .push(" AND NOT (occurred_at = ? AND request_id >= ?)")
                .bind(after.at)
                .bind(after.id.0);
        }
        query
    }

    /// An `instance` is in one row, and asking for an order could lead away from its index.
    fn unless_instance(self, order: &'static str) -> &'static str {
        match self.filter.instance {
            Some(_) => "",
            None => order,
        }
    }
}

fn needs_scan(filter: &WorkspaceRequestQuery) -> bool {
    let has_no_index =
        filter.endpoint.is_some() || filter.ip.is_some() || filter.failed == Some(false);
    has_no_index && filter.common.instance.is_none()
}

impl Tx {
    /// The workspace's rows, or for its failed requests those of each status that they have.
    pub async fn log_sources_of(
        &mut self,
        workspace: &Workspace,
        filter: &WorkspaceRequestQuery,
    ) -> Result<Vec<LogSource>> {
        self.prefer_indexes().await?;
        let source = |status| LogSource {
            workspace: workspace.id,
            slug: workspace.slug.clone(),
            status,
            newest: Timestamp(i64::MAX),
        };
        let common = &filter.common;
        let is_narrow =
            common.status.is_some() || common.refusal.is_some() || common.instance.is_some();
        if filter.failed != Some(true) || is_narrow {
            return Ok(vec![source(common.status.map(|status| status.0))]);
        }
        let mut sources = Vec::new();
        let mut lowest = 0;
        while let Some(status) = self.next_status(workspace.id, lowest).await? {
            if !matches!(status, 101 | 200..400) {
                sources.push(source(Some(status)));
            }
            lowest = status + 1;
        }
        Ok(sources)
    }

    /// The first status from `lowest` on, other than 200, that the workspace's rows have.
    async fn next_status(&mut self, workspace: WorkspaceId, lowest: u64) -> Result<Option<u64>> {
        let query = sql(
            "SELECT status_code FROM usage_requests WHERE workspace_id = ? \
             AND status_code <> 200 AND status_code >= ? ORDER BY status_code LIMIT 1",
        )
        .bind(workspace)
        .bind(lowest);
        self.fetch_optional(query, |row| row.get("status_code"))
            .await
    }

    /// The workspaces that have a row for the page, starting with the one that has the newest.
    pub async fn log_sources_among(
        &mut self,
        tenants: TenantFilter<'_>,
        filter: &WorkspaceRequestQuery,
        after: Option<LogPosition>,
    ) -> Result<Vec<LogSource>> {
        self.prefer_indexes().await?;
        let range = IndexRange::new(&filter.common, after);
        let mut sources = self.workspaces_with_rows(tenants, range).await?;
        if sources.is_empty()
            && let Some(fallback) = range.fallback()
        {
            sources = self.workspaces_with_rows(tenants, fallback).await?;
        }
        sources.sort_by_key(|source| Reverse(source.newest));
        Ok(sources)
    }

    async fn workspaces_with_rows(
        &mut self,
        tenants: TenantFilter<'_>,
        range: IndexRange<'_>,
    ) -> Result<Vec<LogSource>> {
        let query = sql("WITH found AS MATERIALIZED (SELECT w.id, w.slug, \
             (SELECT occurred_at FROM usage_requests WHERE workspace_id = w.id");
        let query = range
            .restrict(query)
            .push(range.unless_instance(" ORDER BY occurred_at DESC"))
            .push(" LIMIT 1) AS newest FROM workspaces w WHERE TRUE")
            .push_if_some(" AND w.org = ?", tenants.org)
            .push_if_some(" AND w.slug = ?", tenants.workspace)
            .push(") SELECT id, slug, newest FROM found WHERE newest IS NOT NULL");
        let read_source = |row: &Row| {
            Ok(LogSource {
                workspace: row.get("id")?,
                slug: row.get("slug")?,
                status: range.status,
                newest: row.get("newest")?,
            })
        };
        self.fetch_all(query, read_source).await
    }

    /// One page of these sources' rows, newest first.
    pub async fn requests(
        &mut self,
        sources: &[LogSource],
        filter: &WorkspaceRequestQuery,
        after: Option<LogPosition>,
    ) -> Result<Page<LoggedRequest>> {
        let page = &filter.common.page;
        let wanted = page.fetch_limit() as usize;
        let mut range = IndexRange::new(&filter.common, after);
        let mut requests = Vec::new();
        // Some source has rows before this time that were not read.
        let mut scanned_to = None;
        for source in sources {
            if Some(source.newest) < range.earliest {
                break;
            }
            range.status = source.status;
            if needs_scan(filter) {
                scanned_to = scanned_to.max(self.scan_limit(source, range).await?);
                range.earliest = range.earliest.max(scanned_to);
            }
            requests.extend(self.read_source(source, filter, range).await?);
            requests.sort_by(|one: &LoggedRequest, other| {
                (other.occurred_at, &other.instance).cmp(&(one.occurred_at, &one.instance))
            });
            requests.truncate(wanted);
            if let Some(last) = requests.get(wanted - 1) {
                range.earliest = range.earliest.max(Some(last.occurred_at));
            }
        }
        requests.retain(|request| Some(request.occurred_at) >= scanned_to);

        let mut page = page.paginate(requests, |request| request.position().sort_key());
        if page.next_cursor.is_none()
            && let Some(at) = scanned_to
        {
            let id = RequestId(0);
            page.next_cursor = Some(Cursor::encode(&LogPosition { at, id }.sort_key()));
        }
        Ok(page)
    }

    /// The time of the last row that a scan may read, unless the range ends before it.
    async fn scan_limit(
        &mut self,
        source: &LogSource,
        range: IndexRange<'_>,
    ) -> Result<Option<Timestamp>> {
        let query = sql("SELECT occurred_at FROM usage_requests WHERE workspace_id = ?");
        let query = range
            .restrict(query.bind(source.workspace))
            .push(" ORDER BY occurred_at DESC LIMIT 1 OFFSET ?")
            .bind(MAX_SCANNED_ROWS);
        self.fetch_optional(query, |row| row.get("occurred_at"))
            .await
    }

    async fn read_source(
        &mut self,
        source: &LogSource,
        filter: &WorkspaceRequestQuery,
        range: IndexRange<'_>,
    ) -> Result<Vec<LoggedRequest>> {
        let read = |row: &Row| read_request(row, &source.slug);
        let select = |range| select_requests(source.workspace, filter, range);
        let requests = self.fetch_all(select(range), read).await?;
        if requests.is_empty()
            && let Some(fallback) = range.fallback()
        {
            return self.fetch_all(select(fallback), read).await;
        }
        Ok(requests)
    }
}

fn select_requests(
    workspace: WorkspaceId,
    filter: &WorkspaceRequestQuery,
    range: IndexRange<'_>,
) -> SqlQuery {
    let query = sql(
        "SELECT request_id, occurred_at, key_id, subscriber, site, method, endpoint, path, \
         status_code, refusal, response_time_ms, request_bytes, response_bytes, rows_returned, \
         ip_address, user_agent, quota_bucket, billing_outcome, billable_units, meter, quantity, \
         estimated, \
         (SELECT name FROM keys WHERE workspace_id = r.workspace_id AND id = r.key_id) AS key_name \
         FROM usage_requests r WHERE workspace_id = ?",
    );
    range
        .restrict(query.bind(workspace))
        .push_if_some(" AND endpoint = ?", filter.endpoint.as_deref())
        .push_if_some(" AND ip_address = ?", filter.ip.map(|ip| ip.to_string()))
        .push_if_some(
            " AND (status_code <> 101 AND status_code NOT BETWEEN 200 AND 399) = ?",
            filter.failed,
        )
        .push(range.unless_instance(" ORDER BY occurred_at DESC, request_id DESC"))
        .push(" LIMIT ?")
        .bind(filter.common.page.fetch_limit())
}
