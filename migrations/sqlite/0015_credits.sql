-- `holder` is `workspace`, `subscriber:<id>` or `key:<id>`. A balance outlives its key or its subscriber.
CREATE TABLE credit_balances (
    id           INTEGER PRIMARY KEY,
    workspace_id INTEGER NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    holder       TEXT NOT NULL,
    meter        TEXT NOT NULL,
    balance      INTEGER NOT NULL,
    -- The next expiry or refill.
    due_at       INTEGER,
    -- JSON: see src/model/credits/balance.rs.
    state        TEXT NOT NULL,
    UNIQUE (workspace_id, holder, meter)
) STRICT;
CREATE INDEX credit_balances_due ON credit_balances (due_at) WHERE due_at IS NOT NULL;

-- A balance's entries sum to it, and those of one that was removed sum to 0. Ids sort by the time they were made.
CREATE TABLE credit_ledger (
    workspace_id INTEGER NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    id           TEXT NOT NULL,
    balance_id   INTEGER NOT NULL,
    holder       TEXT NOT NULL,
    meter        TEXT NOT NULL,
    type         TEXT NOT NULL,
    amount       INTEGER NOT NULL,
    at           INTEGER NOT NULL,
    grant_id     TEXT,
    note         TEXT,
    PRIMARY KEY (workspace_id, id)
) STRICT;
CREATE INDEX credit_ledger_by_holder ON credit_ledger (workspace_id, holder, id);
CREATE INDEX credit_ledger_grants ON credit_ledger (grant_id) WHERE type = 'grant';
CREATE UNIQUE INDEX credit_ledger_use ON credit_ledger (balance_id, at) WHERE type = 'use';

-- What makes a grant safe to repeat. The admin token has keys of its own, so a tenant cannot take one from it.
CREATE TABLE credit_grants (
    workspace_id    INTEGER NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    by_admin_token  INTEGER NOT NULL,
    idempotency_key TEXT NOT NULL,
    -- Both are JSON.
    request         TEXT NOT NULL,
    answer          TEXT NOT NULL,
    PRIMARY KEY (workspace_id, by_admin_token, idempotency_key)
) STRICT;
