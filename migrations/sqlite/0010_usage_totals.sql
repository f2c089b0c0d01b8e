-- One credential's day. It replaces `usage_days`, whose rows are moved here in the background. The day leads, so that a
-- day's writes stay on few pages.
CREATE TABLE usage_totals (
    day                INTEGER NOT NULL,
    workspace_id       INTEGER NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    key_id             TEXT NOT NULL,
    subscriber         TEXT NOT NULL,
    requests           INTEGER NOT NULL,
    successes          INTEGER NOT NULL,
    writes             INTEGER NOT NULL,
    response_ms        INTEGER NOT NULL,
    read_bytes         INTEGER NOT NULL,
    write_bytes        INTEGER NOT NULL,
    read_request_bytes INTEGER NOT NULL,
    expected           INTEGER NOT NULL,
    -- JSON: see src/model/summary.rs.
    hours              TEXT NOT NULL,
    endpoints          TEXT NOT NULL,
    statuses           TEXT NOT NULL,
    addresses          TEXT NOT NULL,
    PRIMARY KEY (day, workspace_id, key_id)
) STRICT;
CREATE INDEX usage_totals_by_key ON usage_totals (workspace_id, key_id, day);

-- These two stay empty, since a single writer adds to the totals at once. They let both databases have the same queries.
CREATE TABLE usage_deltas (
    day                INTEGER NOT NULL,
    workspace_id       INTEGER NOT NULL,
    key_id             TEXT NOT NULL,
    subscriber         TEXT NOT NULL,
    requests           INTEGER NOT NULL,
    successes          INTEGER NOT NULL,
    writes             INTEGER NOT NULL,
    response_ms        INTEGER NOT NULL,
    read_bytes         INTEGER NOT NULL,
    write_bytes        INTEGER NOT NULL,
    read_request_bytes INTEGER NOT NULL,
    expected           INTEGER NOT NULL,
    -- JSON: see src/model/summary.rs.
    hours              TEXT NOT NULL,
    endpoints          TEXT NOT NULL,
    statuses           TEXT NOT NULL,
    addresses          TEXT NOT NULL,
    first_used_at      INTEGER NOT NULL,
    last_used_at       INTEGER NOT NULL
) STRICT;

CREATE TABLE billing_deltas (
    month           INTEGER NOT NULL,
    workspace_id    INTEGER NOT NULL,
    subscriber      TEXT NOT NULL,
    quota_bucket    TEXT NOT NULL,
    billing_outcome TEXT NOT NULL,
    workspace       TEXT NOT NULL,
    requests        INTEGER NOT NULL,
    billable_units  INTEGER NOT NULL,
    period_end      INTEGER
) STRICT;

-- For reports, bills and an operator's own queries. In both, the rows add up.
CREATE VIEW usage_sums AS
SELECT day, workspace_id, key_id, subscriber, requests, successes, writes, response_ms, read_bytes, write_bytes, read_request_bytes, expected,
    hours, endpoints, statuses, addresses FROM usage_totals
UNION ALL
SELECT day, workspace_id, key_id, subscriber, requests, successes, writes, response_ms, read_bytes, write_bytes, read_request_bytes, expected,
    hours, endpoints, statuses, addresses FROM usage_deltas;

CREATE VIEW billing_sums AS
SELECT month, period_end, workspace_id, workspace, subscriber, quota_bucket, billing_outcome, requests, billable_units FROM billing
UNION ALL
SELECT month, period_end, workspace_id, workspace, subscriber, quota_bucket, billing_outcome, requests, billable_units FROM billing_deltas;
