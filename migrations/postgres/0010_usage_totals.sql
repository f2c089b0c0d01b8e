-- One credential's day. It replaces `usage_days`, whose rows are moved here in the background. The day leads, so that a
-- day's writes stay on few pages.
CREATE TABLE usage_totals (
    day                BIGINT NOT NULL,
    workspace_id       BIGINT NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    key_id             TEXT COLLATE "C" NOT NULL,
    subscriber         TEXT COLLATE "C" NOT NULL,
    requests           BIGINT NOT NULL,
    successes          BIGINT NOT NULL,
    writes             BIGINT NOT NULL,
    response_ms        BIGINT NOT NULL,
    read_bytes         BIGINT NOT NULL,
    write_bytes        BIGINT NOT NULL,
    read_request_bytes BIGINT NOT NULL,
    expected           BIGINT NOT NULL,
    -- JSON: see src/model/summary.rs.
    hours              TEXT NOT NULL,
    endpoints          TEXT NOT NULL,
    statuses           TEXT NOT NULL,
    addresses          TEXT NOT NULL,
    PRIMARY KEY (day, workspace_id, key_id)
) WITH (fillfactor = 70);
CREATE INDEX usage_totals_by_key ON usage_totals (workspace_id, key_id, day);

-- Replicas only append to these two, so none waits for another's rows. Their rows are folded into `usage_totals`,
-- `key_activity` and `billing` about twice a minute. Truncating would make readers wait, and the room is soon used again.
CREATE TABLE usage_deltas (
    LIKE usage_totals,
    first_used_at BIGINT NOT NULL,
    last_used_at  BIGINT NOT NULL
) WITH (vacuum_truncate = false);
CREATE INDEX usage_deltas_by_key ON usage_deltas (workspace_id, key_id);
-- It is analysed every minute, and queries look only at these two columns.
ALTER TABLE usage_deltas ALTER workspace_id SET STATISTICS 10, ALTER key_id SET STATISTICS 10;
DO $$
DECLARE
    other name;
BEGIN
    FOR other IN SELECT attname FROM pg_attribute
        WHERE attrelid = 'usage_deltas'::regclass AND attnum > 0 AND attname NOT IN ('workspace_id', 'key_id')
    LOOP
        EXECUTE format('ALTER TABLE usage_deltas ALTER %I SET STATISTICS 0', other);
    END LOOP;
END $$;
CREATE TRIGGER delete_usage_deltas AFTER DELETE ON workspaces
FOR EACH ROW EXECUTE FUNCTION delete_workspace_rows('usage_deltas');

CREATE TABLE billing_deltas (LIKE billing) WITH (vacuum_truncate = false);
CREATE INDEX billing_deltas_by_subscriber ON billing_deltas (workspace_id, subscriber);

-- Or rows could not be deleted once the tables are in a publication for logical replication.
ALTER TABLE usage_deltas REPLICA IDENTITY FULL;
ALTER TABLE billing_deltas REPLICA IDENTITY FULL;
SELECT confine_to_scope(name) FROM unnest('{usage_totals,usage_deltas,billing_deltas}'::regclass[]) AS name;

-- How far the sweep over each table of deltas has been handed out to replicas.
CREATE TABLE delta_sweeps (
    deltas          TEXT PRIMARY KEY,
    -- Null before the first range.
    after_workspace BIGINT,
    after_name      TEXT COLLATE "C",
    due_at          TIMESTAMPTZ NOT NULL DEFAULT now()
);
INSERT INTO delta_sweeps (deltas) VALUES ('usage_deltas'), ('billing_deltas');

-- Replicas of 0.1.0 leave this as it is. `usage_days` is not emptied while one of them still reads it.
ALTER TABLE replicas ADD COLUMN reads_usage_totals BOOLEAN NOT NULL DEFAULT false;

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
